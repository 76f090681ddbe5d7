package programs_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

func TestGunicorn(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		p := newProgram(t, k, "sock", "pid")
		k.Write("run/app.py", "def app(environ, respond):\n    respond('200 OK', [])\n    return [b'hello']\n")
		p.declare(fmt.Sprintf(`command = [%q, "--bind", "unix:${socket}", "--workers", "2", "--pid", %q, "app:app"]`, testkit.Need(t, "gunicorn"), p.pidFile))
		p.serves, p.retire, p.nextPIDFile = p.saysHello, unix.SIGTERM, p.pidFile+".2"
		p.live()
	})
}

func TestNginx(t *testing.T) {
	t.Parallel()
	for _, daemonise := range []string{"on", "off"} {
		t.Run("daemon "+daemonise, func(t *testing.T) {
			testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
				p := newProgram(t, k, "sock", "pid")
				config := k.Write("run/nginx.conf", fmt.Sprintf(`daemon %s; pid %s; worker_processes 2; events {}
					http {
						access_log off;
						client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
						server { listen unix:%s; return 200 hello; }
					}`, daemonise, p.pidFile, p.socket))
				p.declare(fmt.Sprintf(`command = [%q, "-p", %q, "-e", "error.log", "-c", %q]`, testkit.Need(t, "nginx"), p.dir, config))
				p.serves = p.saysHello
				// In the foreground nginx ignores USR2 for as long as its parent lives.
				if daemonise == "on" {
					p.retire, p.nextPIDFile = unix.SIGQUIT, p.pidFile
				}
				p.live()
			})
		})
	}
}

func (p *program) saysHello() {
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return unixsock.Dial(ctx, p.socket)
	}}
	response, err := (&http.Client{Transport: transport}).Get("http://localhost/")
	check.NoError(p.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check.NoError(p.t, err)
	check.Same(p.t, "the answer", string(body), "hello")
}

func TestPostgreSQL(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		bin := testkit.PostgresBin(t)
		p := newProgram(t, k, ".s.PGSQL.5432", "data/postmaster.pid")
		// It refuses to run as root.
		owner, user := k, ""
		if os.Geteuid() == 0 && k.User == nil {
			owner, user = k.As(testkit.Nobody, testkit.Nobody), `user = "nobody"`
		}
		tool := func(name string, args ...string) string {
			reply := owner.Begin(owner.Command(filepath.Join(bin, name), args...)).Wait()
			if reply.Code != 0 {
				t.Fatalf("%s: %+v", name, reply)
			}
			return strings.TrimSpace(reply.Stdout)
		}
		tool("initdb", "--no-sync", "--auth=trust", "--username=postgres", "run/data")
		p.declare(fmt.Sprintf(`%s
			command     = ["%s/postgres", "-D", "data", "-k", %q, "-c", "listen_addresses=", "-c", "fsync=off"]
			ready       = "check:%[2]s/pg_isready -q -h %[3]s -U postgres"
			stop_mode   = "main"
			stop_signal = "INT"`, user, bin, p.dir))

		// Each look adds a row, and finds those of all the earlier ones.
		rows := 0
		p.serves = func() {
			rows++
			check.Same(t, "the number of rows", tool("psql", "-XqAt", "-h", p.dir, "-U", "postgres", "-c",
				"create table if not exists looks (); insert into looks default values; select count(*) from looks"), fmt.Sprint(rows))
		}
		p.live()
		check.Mentions(t, tool("pg_controldata", "run/data"), " shut down\n")
	})
}
