package namespace_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

const container = "unshare --pid --fork --mount-proc --kill-child"

// hidden has no socket and keeps no descriptor, so only its pid and marks show it.
func hidden(k *testkit.Kit) []string { return k.Child("-close-all", "-bind-gate", k.Path("never")) }

const ensureHidden = "holdfast ensure a --ready none -- CHILD -close-all -bind-gate never"

func eachAsRoot(t *testing.T, test func(*testing.T, *testkit.Kit)) {
	testkit.NeedRoot(t)
	testkit.EachTracking(t, test)
}

func TestADaemonInAContainerLeavesAloneWhatItCannotSee(t *testing.T) {
	for _, lose := range []string{"nothing", "the claim"} {
		t.Run("losing "+lose, func(t *testing.T) {
			eachAsRoot(t, func(t *testing.T, k *testkit.Kit) {
				unseen := k.Result(0, testkit.With("ensure a --ready none", hidden(k)...)...).PID
				healthy := k.Result(0, testkit.With("ensure b", k.Child()...)...).PID
				k.AwaitNoted("start", 2)
				k.Expect(0, "shutdown")
				if lose != "nothing" {
					check.NoError(t, os.Remove(k.RecordOf("claims", "a")))
				}
				said := k.Under(container, `umount -a -t cgroup2; export HOLDFAST_TRACKING=process
					holdfast status a; for verb in ensure stop restart "resolve --kill"; do for id in a b; do
						holdfast $verb $id 2>/dev/null; echo "exit $?"
					done; done`)
				check.Same(t, "the commands that exit 4", strings.Count(said, "exit 4"), 8)
				check.Mentions(t, said, "other-namespace", "cannot tell")
				check.Same(t, "advice to attest", strings.Contains(said, "--attest"), false)

				check.Same(t, "the pid back on the host", k.Result(0, "ensure", "b").PID, healthy)
				check.Same(t, "the pid of the other", k.Entry("a").PID, unseen)
				check.Same(t, "signals", len(k.Noted("term")), 0)
				check.Same(t, "starts", len(k.Noted("start")), 2)
			})
		})
	}
}

func TestARestartedContainerResumesUnaided(t *testing.T) {
	eachAsRoot(t, func(t *testing.T, k *testkit.Kit) {
		// Nesting keeps the kernel from giving each the number of the last.
		for depth := 1; depth <= 3; depth++ {
			said := k.Under(strings.Repeat(container+" ", depth), fmt.Sprintf(`%s && holdfast ensure b --json -- CHILD &&
				until [ $(grep -c ^start evidence/journal) = %d ]; do sleep 0.01; done`, ensureHidden, 2*depth))
			check.Mentions(t, said, fmt.Sprint(`"generation":`, depth))
		}
		k.Expect(0, testkit.With("ensure a --ready none", hidden(k)...)...)
		left, _ := os.ReadDir(k.Dir.Keepers())
		check.Same(t, "the keepers left", len(left), 0)
	})
}

func TestALiveContainerKeepsItsIDsUntilItEnds(t *testing.T) {
	eachAsRoot(t, func(t *testing.T, k *testkit.Kit) {
		// Its keeper is killed once, and replaced.
		script := ensureHidden + `
			keeper() { grep -l 'pid-namespace-keepe[r]' /proc/[0-9]*/cmdline 2>/dev/null | cut -d/ -f3 | grep -vx "1"; }
			first=$(keeper); kill -KILL $first
			until next=$(keeper) && [ "$next" != "$first" ]; do sleep 0.01; done
			holdfast shutdown; touch left; until [ -e end ]; do sleep 0.01; done`
		file := k.Write("inside", k.Script(script)[2])
		inside := k.Begin(k.Command(testkit.Need(t, "unshare"), append(strings.Fields(container)[1:], "sh", file)...))
		testkit.AwaitFile(t, k.Path("left"))
		check.Same(t, "the reason", k.Result(4, "ensure", "a").Reason, "other-namespace")
		k.Write("end", "")
		inside.Wait()
		k.Await("a", ipc.StateDormant)
	})
}

func TestADaemonRefusesAnotherNamespacesProc(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	check.Mentions(t, k.Under("unshare --pid --fork", ensureHidden), "--mount-proc")
	check.Same(t, "starts", len(k.Noted("start")), 0)
}

func TestAMissingCgroupMountProvesNothing(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackCgroup)
	testkit.NeedRoot(t)
	// The leader is gone, and only the cgroup has what it left.
	k.Expect(0, testkit.With("ensure a --ready none", k.Script("prlimit --locks=unlimited CHILD -close-all -bind-gate never & until [ -e go ]; do sleep 0.01; done")...)...)
	left, leader := k.AwaitNoted("start", 1), k.Entry("a").PID
	k.Expect(0, "shutdown")
	k.Write("go", "")
	testkit.Eventually(t, "the leader has gone", func() bool { return !proc.Runs(leader) })
	said := k.Under("unshare --mount", "umount -l -a -t cgroup2; HOLDFAST_TRACKING=process holdfast ensure a --json")
	check.Mentions(t, said, `"spawned":false`)
	testkit.IsAlive(t, left)
}

func TestPid1LetsItsChildrenSave(t *testing.T) {
	eachAsRoot(t, func(t *testing.T, k *testkit.Kit) {
		outer := k.Begin(k.Command(testkit.Need(t, "unshare"), append(strings.Fields(container)[1:], testkit.Binary(), "daemon")...))
		testkit.AwaitFile(t, k.Dir.Control())
		k.Expect(0, testkit.With("ensure a", k.Child("-linger", "100ms")...)...)
		daemon, _ := k.Daemon()
		check.NoError(t, daemon.Signal(unix.SIGTERM))
		outer.Wait()
		check.Same(t, "the child's exit code", *k.Entry("a").LastExit.Code, 0)
	})
}

func TestAKilledCgroupIsFoundOutByATrial(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackCgroup)
	testkit.NeedRoot(t)
	k.Env = append(k.Env, "HOLDFAST_TRACKING=auto")
	own, err := proc.OwnCgroup()
	check.NoError(t, err)
	killed, err := os.MkdirTemp(own, "holdfast-test-")
	check.NoError(t, err)
	defer func() { check.NoError(t, proc.RemoveCgroup(killed)) }()
	check.NoError(t, os.WriteFile(killed+"/cgroup.kill", []byte("1"), 0))
	said := k.Under("env", "echo $$ >"+killed+`/cgroup.procs; holdfast ensure a -- CHILD; echo "exit $?"; holdfast shutdown --stop-all`)
	check.Mentions(t, said, "exit 0")
}
