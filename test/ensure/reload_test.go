package ensure_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func hasOrder(k *testkit.Kit, id string) bool {
	_, err := os.Stat(k.Dir.Join("orders", id+".json"))
	return err == nil
}

func TestARestartPolicyFollowsTheFile(t *testing.T) {
	for _, how := range []string{"reload", "a new daemon"} {
		t.Run(how, func(t *testing.T) {
			k := testkit.Parallel(t)
			change := func(line string) {
				if k.Declare("a", k.Child(), line); how != "reload" {
					k.KillDaemon()
					k.Expect(0, "daemon", "--detach")
				} else {
					k.Expect(0, "reload")
				}
			}
			change("")
			first := k.Result(0, "ensure", "a").PID
			change(`restart = "always"`)
			check.Same(t, "outdated", k.Entry("a").Outdated, false)
			k.Kill(first)
			second := k.AwaitNoted("start", 2)
			k.Await("a", ipc.StateReady)

			change("")
			k.Kill(second)
			k.Await("a", ipc.StateDormant)
			check.Same(t, "an order", hasOrder(k, "a"), false)
		})
	}
}

func TestARemovedServiceIsNotRespawned(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("old", k.Child(), `restart = "always"`)
	k.Expect(0, "ensure", "old")
	k.Expect(0, "shutdown", "--stop-all")
	check.NoError(t, os.Remove(k.Path("config", "old.hcl")))
	k.Expect(0, "daemon", "--detach")
	check.Mentions(t, k.Await("old", ipc.StateDormant).Detail, "no file declares")
	k.Expect(0, "reload")
	check.Same(t, "an order", hasOrder(k, "old"), false)

	// Its last command can still be asked for, but without the old policy.
	k.Expect(0, "ensure", "old")
	check.Same(t, "an order", hasOrder(k, "old"), false)
	check.Same(t, "starts", len(k.Noted("start")), 2)
}

func TestBrokenFilesRemoveNoService(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child(), `restart = "always"`)
	pid := k.Result(0, "ensure", "a").PID
	k.KillDaemon()
	k.Write("config/typo.hcl", "service {")
	k.Expect(2, "reload")
	k.Kill(pid)
	k.AwaitNoted("start", 2)
}

func TestStatusMarksAnOutdatedID(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child())
	k.Expect(0, "ensure", "a@1")
	k.Expect(0, testkit.With("ensure a@own", k.Child("-linger", "1ms")...)...)
	k.Declare("a", k.Child(), `env = { LEVEL = "2" }`)
	k.Expect(0, "reload")
	check.Same(t, "the marks", strings.Count(k.Expect(0, "status").Stdout, "ready (outdated)"), 1)
	k.Expect(0, "restart", "a@1")
	check.Same(t, "outdated after a restart", k.Entry("a@1").Outdated, false)
}

func TestTheStopOfAnAutostartServiceHolds(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child(), "autostart = true")
	anotherDaemon := func() {
		k.Expect(0, "shutdown", "--stop-all")
		k.Expect(0, "daemon", "--detach")
	}
	k.Expect(0, "ensure", "a")
	k.Expect(0, "stop", "a")
	k.Expect(0, "prune")
	anotherDaemon()
	check.Same(t, "the state", k.Entry("a").State, ipc.StateDormant)

	k.Expect(0, "ensure", "a")
	anotherDaemon()
	k.Await("a", ipc.StateReady)

	k.Expect(0, "stop", "a")
	k.Expect(0, "shutdown")
	summary := k.Read("state/ids/a.json")
	k.Write("state/ids/a.json", strings.Replace(summary, `"stopped_in":"`, `"stopped_in":"an earlier boot`, 1))
	anotherDaemon()
	k.Await("a", ipc.StateReady)
}

func TestEnsureBringsBackADeadRequirement(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("db", k.Script("test -e broken || exec CHILD"), fmt.Sprintf("cwd = %q", k.Scratch))
	k.Declare("app", k.Child(), `requires = ["db"]`)
	app := k.Result(0, "ensure", "app").PID
	k.Kill(k.Entry("db").PID)
	check.Same(t, "the pid", k.Result(0, "ensure", "app").PID, app)
	check.Same(t, "the generation of db", k.Entry("db").Generation, 2)

	k.Write("broken", "")
	k.Kill(k.Entry("db").PID)
	check.Mentions(t, k.Result(0, "ensure", "app").Warning, `it requires "db"`)
}

func TestLivesThatRequireEachOtherAreEnsured(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("a", k.Child(), `requires = ["b"]`)
	k.Declare("b", k.Child())
	k.Expect(0, "ensure", "a")
	k.Declare("a", k.Child())
	k.Declare("b", k.Child(), `requires = ["a"]`)
	k.Expect(0, "reload")
	k.Expect(0, "restart", "b")
	// With the files broken, a new daemon goes by what each life was started with.
	k.Write("config/broken.hcl", "oops {")
	k.KillDaemon()
	check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, false)
}

func TestSharingFollowsTheAccessBlock(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	const group = 61001
	reaches := func(id string) bool {
		member := k.As(61010, group)
		return member.Begin(member.Command("child", "-dial", k.Entry(id).Socket)).Wait().Code == 0
	}
	k.Declare("open", k.Child())
	k.Declare("private", k.Child(), "share_socket = false")
	access := k.Write("config/access.hcl", fmt.Sprintf(`access { group = "%d" }`, group))
	k.Expect(0, "ensure", "open")
	k.Expect(0, "ensure", "private")
	check.Same(t, "reaching the open one", reaches("open"), true)
	check.Same(t, "reaching the private one", reaches("private"), false)

	check.NoError(t, os.Rename(access, access+".off"))
	k.Expect(0, "reload")
	check.Same(t, "reaching it with no access block", reaches("open"), false)
	check.NoError(t, os.Rename(access+".off", access))
	k.Expect(0, "reload")
	check.Same(t, "reaching it again", reaches("open"), true)
}
