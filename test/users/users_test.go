// Package users_test holds the real binary to docs/users.md.
package users_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const accessGroup = 54321

// declare makes "app" a service with dynamic users. Its children have no journal, which only one user could write.
func declare(k *testkit.Kit, lines ...string) {
	testkit.NeedRoot(k.T)
	k.Write("config/access.hcl", fmt.Sprintf("access { group = \"%d\" }\n", accessGroup))
	command := []string{"sh", "-c", `exec "$0" -evidence "$HOME"`, k.Child()[0]}
	k.Declare("app", command, append(lines, "dynamic_user = true", fmt.Sprintf(`data_dir = "%s/${instance}"`, k.Path("srv")))...)
}

func owner(k *testkit.Kit, instance string) uint32 {
	var info unix.Stat_t
	check.NoError(k.T, unix.Stat(k.Path("srv", instance), &info))
	return info.Uid
}

func as(k *testkit.Kit, instance string) *testkit.Kit {
	return k.As(owner(k, instance), owner(k, instance))
}

func run(k *testkit.Kit, program string, args ...string) testkit.Reply {
	return k.Begin(k.Command(program, args...)).Wait()
}

func denied(t *testing.T, what string, reply testkit.Reply) {
	t.Helper()
	said := strings.ToLower(reply.Stderr)
	if reply.Code == 0 || !strings.Contains(said, "denied") && !strings.Contains(said, "not permitted") {
		t.Errorf("%s was not denied: %+v", what, reply)
	}
}

func TestAllThatAnIDRunsIsItsOwnUsers(t *testing.T) {
	k := testkit.Parallel(t)
	note := func(name string) string {
		text, err := json.Marshal(`echo $(id -u) $(id -G) $(grep NoNewPrivs /proc/self/status) $USER $HOME $HOLDFAST_DATA_DIR $(pwd) $(ulimit -n) >` + name)
		check.NoError(t, err)
		return string(text)
	}
	declare(k, "pre_start = "+note("pre_start"), `ready = "check:`+note("check")[1:], "stop_command = "+strings.TrimSuffix(note("stop"), `"`)+`; kill $MAINPID"`)
	k.Declare("plain", k.Child(), fmt.Sprintf(`pre_start = "ulimit -n >%s"`, k.Path("limit")))
	k.Expect(0, "ensure", "plain")
	check.Same(t, "the warnings", k.Expect(0, "ensure", "app@a").Stderr, "")
	k.KillDaemon() // The next one has to find the user again, for the stop command.
	k.Expect(0, "stop", "app@a")
	want := fmt.Sprintf("%[1]d %[1]d NoNewPrivs: 1 holdfast-%[1]d %[2]s %[2]s %[2]s %[3]s", owner(k, "a"), k.Path("srv/a"), k.Read("limit"))
	for _, name := range []string{"pre_start", "check", "stop"} {
		check.Same(t, name, k.Read("srv/a/"+name), want)
	}
	before := owner(k, "a")
	k.Expect(0, "prune", "app@a")
	k.Expect(0, "ensure", "app@a")
	check.Same(t, "the user after a prune", owner(k, "a"), before)
}

func TestTenantsAreKeptApart(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		declare(k)
		a, b := k.Result(0, "ensure", "app@a"), k.Result(0, "ensure", "app@b")
		tenant, child := as(k, "a"), k.Child()[0]
		check.Same(t, "its own socket", run(tenant, child, "-dial", a.Socket).Code, 0)
		check.Same(t, "the access group", run(k.As(testkit.Nobody, testkit.Nobody, accessGroup), child, "-dial", b.Socket).Code, 0)
		denied(t, "the socket", run(tenant, child, "-dial", b.Socket))
		denied(t, "the data", run(tenant, "ls", k.Path("srv/b")))
		denied(t, "the list of tenants", run(tenant, "ls", k.Path("srv")))
		denied(t, "a signal", run(tenant, "sh", "-c", fmt.Sprint("kill -0 ", b.PID)))
		denied(t, "the environment", run(tenant, "cat", fmt.Sprintf("/proc/%d/environ", b.PID)))
		denied(t, "the descriptors", run(tenant, "cat", fmt.Sprintf("/proc/%d/fd/1", b.PID)))
		denied(t, "the API", tenant.Run("stop", "app@b"))

		var files []string
		check.NoError(t, filepath.WalkDir(string(k.Dir), func(path string, _ fs.DirEntry, err error) error {
			// With an access group anyone can connect to the API, which then checks who they are.
			if !strings.HasPrefix(path, k.Dir.SocketDir("app@a")) && path != k.Dir.Control() {
				files = append(files, path)
			}
			return err
		}))
		open := run(tenant, "sh", append([]string{"-c", `for f; do if test -r "$f" || test -w "$f"; then echo "$f"; fi; done`, "sh"}, files...)...)
		check.Same(t, "what it can open in the state directory", open.Stdout, "")

		check.NoError(t, os.Remove(a.Socket))
		check.Same(t, "the link", run(tenant, "ln", "-s", b.Socket, a.Socket).Code, 0)
		_, err := unixsock.Dial(t.Context(), a.Socket)
		check.Mentions(t, fmt.Sprint(err), "leads to a server of uid")
	})
}

func TestOnlyATenantCanUseItsNotifySocket(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	testkit.Need(t, "/usr/bin/python3")
	const send = `import socket, sys; socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"READY=1", sys.argv[1])`
	k.Declare("app", []string{"sh", "-c", `/usr/bin/python3 -c "$0" "$NOTIFY_SOCKET" && exec sleep 1000`, send},
		"dynamic_user = true", `ready = "notify"`, fmt.Sprintf(`data_dir = "%s/${instance}"`, k.Path("srv")))
	k.Expect(0, "ensure", "app@a")
	k.Expect(0, "ensure", "app@b")
	denied(t, "a neighbour", run(as(k, "a"), "/usr/bin/python3", "-c", send, k.Dir.SocketDir("app@b")+".ntfy"))
}

func TestACopiedTagGivesNoHoldOverANeighbour(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		declare(k)
		k.Expect(0, "ensure", "app@a")
		for _, adopted := range []bool{false, true} {
			tag, err := proc.TagOf(k.Result(0, "ensure", "app@b").PID)
			check.NoError(t, err)
			tenant := as(k, "a")
			copier := tenant.Begin(tenant.Command("prlimit", fmt.Sprintf("--locks=%d:", tag), "sleep", "1000"))
			testkit.Eventually(t, "the tag is copied", func() bool {
				has, err := proc.TagOf(copier.Pid)
				return err == nil && has == tag
			})
			if adopted {
				k.KillDaemon()
			}
			k.Expect(0, "stop", "app@b")
			check.Same(t, "the neighbour", k.Entry("app@b").State, ipc.StateDormant)
			testkit.IsAlive(t, copier.Pid)
		}
	})
}

func TestWhatKeepsADynamicUserFromStartingIsNamed(t *testing.T) {
	t.Run("closed parent", func(t *testing.T) {
		k := testkit.Parallel(t)
		declare(k)
		check.NoError(t, os.Mkdir(k.Path("srv"), 0o700))
		check.Mentions(t, k.Run("ensure", "app@a").Stderr, "may not pass through "+k.Path("srv"))
	})
	t.Run("not root", func(t *testing.T) {
		k := testkit.Parallel(t).Unprivileged()
		k.Declare("app", k.Child(), "dynamic_user = true", fmt.Sprintf(`data_dir = "%s/${instance}"`, k.Path("srv")))
		check.Mentions(t, k.Run("ensure", "app@a").Stderr, "dynamic_user", "root")
	})
}

func TestTheAdviceOnPasswdEntriesWorks(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	if preload := run(k, "env", "LD_PRELOAD=libnss_wrapper.so", "true"); preload.Stderr != "" {
		testkit.Skip(t, "nss_wrapper is not installed")
	}
	page, err := os.ReadFile("../../docs/users.md")
	check.NoError(t, err)
	_, block, _ := strings.Cut(string(page), "```hcl\nservice \"pg\"")
	block, _, _ = strings.Cut(block, "```")
	postgres := testkit.PostgresBin(t)
	k.Write("config/pg.hcl", `service "pg"`+strings.NewReplacer("/usr/lib/postgresql/17/bin", postgres, "/srv/pg", k.Path("srv"), "initdb", "initdb --no-sync").Replace(block))
	k.Expect(0, "ensure", "pg@a")
	query := run(k, postgres+"/psql", "-h", k.Path("srv/a"), "-U", "postgres", "-Atc", "select 6*7")
	check.Same(t, "the answer", query.Stdout+query.Stderr, "42\n")
	k.Expect(0, "stop", "pg@a")

	testkit.Need(t, "ssh")
	testkit.Need(t, "git")
	k.Expect(0, "exec", "pg@a", "--as-service", "--", "sh", "-ec", "ssh -G localhost; git init repo; EMAIL=a@example.org git -C repo commit --allow-empty -m first")
}
