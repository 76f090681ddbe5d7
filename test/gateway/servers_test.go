package gateway_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

// Python's server has an accept queue of five, and closes each connection.
func TestColdCrowdForPython(t *testing.T) {
	r := newRig(t)
	r.declare([]string{testkit.Need(t, "python3"), "-m", "http.server", "--bind", "127.0.0.1", "{port}"}, `port = "auto"`, `ready = "http:/"`)
	r.Write("page", "hello")
	r.serve(byHost)
	check.Same(t, "the number of right answers", r.crowd("/page")["hello"], 200)
	// Another test's daemon may choose the same port at the same moment, which rightly costs a generation.
	moves := strings.Count(r.Expect(0, "events", "app@alice").Stdout, "something else has taken port")
	check.Same(t, "the generation", r.Entry("app@alice").Generation, uint64(1+moves))
}

// Its one worker serves a connection at a time, and the queue fills.
func TestColdCrowdForGunicorn(t *testing.T) {
	r := newRig(t)
	r.Write("hello.py", "def app(environ, respond):\n    respond('200 OK', [])\n    return [b'hello']\n")
	r.declare([]string{testkit.Need(t, "gunicorn"), "--backlog", "8", "--bind", "unix:{socket}", "hello:app"})
	r.serve(byHost)
	check.Same(t, "the number of right answers", r.crowd("/")["hello"], 200)
	check.Same(t, "the generation", r.Entry("app@alice").Generation, 1)
}

// outlast returns once an ID with the same idle timeout, ensured now, has been stopped for it.
func (r *rig) outlast() {
	r.Expect(0, "ensure", "app@unused")
	r.Await("app@unused", ipc.StateDormant)
}

// declareWebSockets makes the service a server that uses Node's ws.
func (r *rig) declareWebSockets(lines ...string) {
	testkit.Need(r.t, "wscat") // which comes with the library
	r.declare([]string{testkit.Need(r.t, "node"), r.script()}, append(lines, `port = "auto"`)...)
}

func (r *rig) script() string {
	path, err := filepath.Abs("testdata/ws.js")
	check.NoError(r.t, err)
	return path
}

// webSocket connects to alice. Say returns the pid that echoed.
func (r *rig) webSocket() (say func(string) string, hangUp func()) {
	client, in, out := r.converse(r.Command("node", r.script(), strings.Replace(r.url, "http", "ws", 1), "alice.localhost"))
	say = func(text string) string {
		fmt.Fprintln(in, text)
		echo, pid, _ := strings.Cut(r.line(out), " ")
		check.Same(r.t, "the echo", echo, text)
		return pid
	}
	return say, func() {
		check.NoError(r.t, in.Close())
		check.Same(r.t, "the client's exit code", client.Wait().Code, 0)
	}
}

func TestAWebSocketOutlivesIdlenessTheDaemonAndSIGTERM(t *testing.T) {
	r := newRig(t)
	r.declareWebSockets(`idle_timeout = "200ms"`)
	r.serve(byHost, `drain_timeout = "1h"`)
	say, hangUp := r.webSocket()
	pid := say("hello")
	r.outlast()
	check.Same(t, "there having been a daemon", r.KillDaemon(), true)
	check.Same(t, "the pid with no daemon", say("orphan"), pid)
	r.outlast()
	r.terminate()
	check.Same(t, "the pid under the next daemon", say("adopted"), pid)
	hangUp()
	check.Same(t, "the gateway's exit code", r.gateway.Wait().Code, 0)
	r.Await("app@alice", ipc.StateDormant)
}

func TestAnEventStreamOutlivesIdlenessAndTheDaemon(t *testing.T) {
	eachAddress(t, func(t *testing.T, r *rig, address string) {
		r.app(address, `idle_timeout = "200ms"`)
		r.serve(byHost)
		response, err := r.client.Do(r.request(http.MethodGet, "alice", "/events", nil))
		check.NoError(t, err)
		events := bufio.NewReader(response.Body)
		passes := func(text string) {
			r.Write("event", text)
			check.Same(t, "the event", r.line(events)+r.line(events), "data: "+text)
		}
		r.outlast()
		passes("quiet")
		check.Same(t, "there having been a daemon", r.KillDaemon(), true)
		passes("orphan")
		r.outlast()
		passes("adopted")
		check.NoError(t, response.Body.Close())
		r.Await("app@alice", ipc.StateDormant)
	})
}

// documented returns a configuration from the guide, for this rig's addresses.
func (r *rig) documented(language, address string) string {
	guide, err := os.ReadFile("../../docs/gateway.md")
	check.NoError(r.t, err)
	_, rest, _ := strings.Cut(string(guide), "```"+language+"\n")
	config, _, _ := strings.Cut(rest, "```")
	host, port, _ := strings.Cut(address, ":")
	return strings.NewReplacer("127.0.0.1", host, "8080", port, "/var/lib/holdfast", string(r.Dir)).Replace(config)
}

// front runs nginx or Caddy as the guide sets it up; under root, as a member of the access group.
func (r *rig) front(proxy string) {
	address, who := testkit.FreeAddress(r.t), r.Kit
	if os.Geteuid() == 0 {
		who = r.As(61010, 61010, 61001)
		r.Write("config/access.hcl", `access { group = "61001" }`)
	}
	r.Expect(0, "reload")
	home := r.Path("evidence") // which anyone may write to
	args := []string{"-p", home, "-e", "stderr", "-c", r.Write("nginx.conf", `daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
		`+r.documented("nginx", address)+"}")}
	if proxy == "caddy" {
		args = []string{"run", "--config", r.Write("Caddyfile", "{\n\tadmin off\n}\n"+r.documented("caddyfile", address))}
	}
	command := who.Command(testkit.Need(r.t, proxy), args...)
	log, err := os.Create(r.Path("proxy.log"))
	check.NoError(r.t, err)
	defer log.Close()
	command.Env, command.Stderr = append(command.Env, "HOME="+home), log
	r.Begin(command)
	r.awaitListener(address)
	r.url = "http://" + address
}

func TestTheGuidesProxies(t *testing.T) {
	t.Parallel()
	for _, proxy := range []string{"nginx", "caddy"} {
		t.Run(proxy, func(t *testing.T) {
			eachAddress(t, func(t *testing.T, r *rig, address string) {
				r.app(address, `idle_timeout = "1s"`)
				r.Declare("other", []string{r.appPath()}, `cwd = ".."`)
				r.front(proxy)
				for _, id := range []string{"app@alice", "app@bob", "app@broken"} {
					r.Expect(0, "ensure", id)
					r.Expect(0, "stop", id)
				}
				check.Same(t, "the status of a new key", r.get("carol", "/").status, 404)
				check.Same(t, "the status of a new key that asks", r.get("carol", "/?existing=false").status, 404)
				check.Same(t, "the class of the status for an odd host", r.get("alice_", "/").status/100, 4)
				r.Write("broken.broken", "")
				broken := r.get("broken", "/")
				check.Same(t, "the status of a failed start", broken.status, 502)
				check.Same(t, "its showing output", strings.Contains(broken.body, "secret"), false)

				check.Same(t, "the request", r.shown(r.get("alice", "/show/a%2Fb?x=1")).Get("Uri"), "/show/a%2Fb?x=1")
				post := r.request(http.MethodPost, "bob", "/note", strings.NewReader("posted"), "Holdfast-Upstream", "unix:"+r.Result(0, "ensure", "other").Socket)
				check.Same(t, "who answers", r.ok(r.send(post)), "app@bob")
				check.Same(t, "how often the body came", r.noted("app@bob posted"), 1)
				r.Await("app@bob", ipc.StateDormant)

				r.app(address, "max_instances = 1")
				r.Expect(0, "reload")
				r.Await("app@alice", ipc.StateDormant)
				r.ok(r.get("alice", "/"))
				full := r.get("bob", "/")
				check.Same(t, "the answer at capacity", fmt.Sprint(full.status, " ", full.header.Get("Retry-After")), "503 5")
			})
		})
		t.Run(proxy+" WebSocket", func(t *testing.T) {
			r := newRig(t)
			r.declareWebSockets()
			r.front(proxy)
			pid := r.Result(0, "ensure", "app@alice").PID
			say, hangUp := r.webSocket()
			check.Same(t, "the pid", say("hello"), fmt.Sprint(pid))
			hangUp()
		})
	}
}

func TestWakeAnswersInHeaders(t *testing.T) {
	r := newRig(t)
	r.app(`instance_pattern = "[a-z_]+"`)
	r.Expect(0, testkit.With("ensure adhoc", r.Child()...)...)
	r.url, r.client.Transport = "http://holdfast/v1/wake/", r.controlTransport()
	woken := r.get("any", "app@a_b")
	check.Same(t, "the answer", fmt.Sprint(woken.status, " ", woken.header.Get("Holdfast-Upstream")), "204 unix:"+r.Entry("app@a_b").Socket)
	r.refused(r.get("any", "app@a1"), 404, "invalid-instance")
	r.refused(r.get("any", "app@"), 404, "invalid-instance")
	r.refused(r.get("any", "adhoc"), 404, "unknown-id")
	r.Write("slow.slow", "")
	r.refused(r.get("any", "app@slow?timeout=50ms"), 504, "slow-start")
	r.Write("broken.broken", "")
	r.refused(r.get("any", "app@broken"), 502, "start-failed")
}

func (r *rig) controlTransport() *http.Transport {
	return &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return unixsock.Dial(ctx, r.Dir.Control()) }}
}
