package tree_test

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

// The server sheds everything that it can: session, environment and descriptors.
func TestADoubleForkingWrapper(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		ensure := testkit.With("ensure a", k.Script(`
			(setsid sh -c 'echo $$ >helper; exec sleep 1000' &) >/dev/null 2>&1 3>&-
			(setsid env -i CHILD -id a -socket "$HOLDFAST_SOCKET" -bind-gate gate &) >/dev/null 2>&1 3>&-`)...)
		k.Expect(6, append([]string{"--timeout=200ms"}, ensure...)...)
		server, helper := k.AwaitNoted("start", 1), testkit.ReadPID(t, k.Path("helper"))
		k.KillDaemon()
		check.Same(t, "the state with no daemon", k.Entry("a").State, ipc.StateStarting)
		k.Write("gate", "")
		check.Same(t, "the pid", k.Result(0, ensure...).PID, server)
		k.KillDaemon()
		check.Same(t, "the pid after a crash", k.Result(0, ensure...).PID, server)

		k.Expect(0, "stop", "a")
		testkit.IsGone(t, server)
		testkit.IsGone(t, helper)
		check.Same(t, "the number of starts", len(k.Noted("start")), 1)
	})
}

func TestProgramsThatDaemonise(t *testing.T) {
	for name, command := range map[string][]string{
		"redis-server": {"redis-server", "--port", "0", "--unixsocket", "{socket}", "--daemonize", "yes", "--pidfile", ""},
		// It listens before it forks, and then hides from /proc.
		"ssh-agent": {"ssh-agent", "-a", "{socket}"},
	} {
		t.Run(name, func(t *testing.T) {
			testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
				testkit.Need(t, name)
				k.Expect(0, testkit.With("ensure a", command...)...)
				// The first process may be reported while it is still leaving.
				var pid int
				testkit.Eventually(t, "the daemonised process is followed", func() bool {
					pid = k.Entry("a").PID
					stat, _ := os.ReadFile(fmt.Sprint("/proc/", pid, "/stat"))
					return proc.Runs(pid) && len(stat) > 0 && !strings.Contains(k.Expect(0, "events").Stdout, fmt.Sprintf("process.spawned    a pid=%d ", pid))
				})
				k.KillDaemon()
				again := k.Result(0, "ensure", "a")
				if again.Spawned || again.PID != pid {
					t.Fatalf("got %+v, want pid %d adopted", again, pid)
				}
				k.Expect(0, "stop", "a")
				testkit.IsGone(t, pid)
			})
		})
	}
}

func TestWhatADeadServerLeavesIsStopped(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		result := k.Result(0, testkit.With("ensure a", k.Script(`setsid sleep 1000 & echo $! >helper; exec CHILD`)...)...)
		helper := testkit.ReadPID(t, k.Path("helper"))
		k.Kill(result.PID)
		check.Same(t, "the last signal", *k.Await("a", ipc.StateDormant).LastExit.Signal, "KILL")
		testkit.IsGone(t, helper)
	})
}

func TestWhatAFailedStartLeavesIsStopped(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		result := k.Result(3, testkit.With("ensure a --ready-timeout 1h", "sh", "-c", `sleep 1000 & echo $! >helper; exit 7`)...)
		check.Same(t, "its exit code", *result.Code, 7)
		testkit.IsGone(t, testkit.ReadPID(t, k.Path("helper")))
	})
}

func TestAProcessThatShedsItsTagIsFoundByItsWitness(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackProcess).Unprivileged()
	testkit.Need(t, "prlimit")
	k.Expect(0, testkit.With("ensure a --ready none", "sh", "-c", `setsid prlimit --locks=unlimited sh -c 'echo $$ >helper; exec sleep 1000' &`)...)
	helper := testkit.ReadPID(t, k.Path("helper"))
	k.KillDaemon()
	check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, false)

	// Someone who only reads the log is no part of the tree.
	reader := k.Begin(k.Command("tail", "-f", k.Dir.Output("a")))
	k.Expect(0, "stop", "a")
	testkit.IsGone(t, helper)
	testkit.IsAlive(t, reader.Pid)
}

func TestADaemonThatAChildStartsIsNotInItsTree(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		k.Expect(0, testkit.With("ensure a --ready none", "sh", "-c", `until test -e gate; do sleep 0.01; done; holdfast stop other; touch done; exec sleep 1000`)...)
		k.KillDaemon()
		k.Write("gate", "")
		testkit.AwaitFile(t, k.Path("done"))
		daemon := k.Status().Daemon.PID
		k.Expect(0, "stop", "a")
		testkit.IsAlive(t, daemon)
	})
}

func TestALauncherWithARealTmux(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		tmux := []string{testkit.Need(t, "tmux"), "-f", "/dev/null", "-S", k.Path("tmux")}
		run := func(args ...string) testkit.Reply {
			return k.Begin(k.Command(tmux[0], append(tmux[1:], args...)...)).Wait()
		}
		defer run("kill-server")
		launch := func(id string) ipc.Result {
			command := append(append(tmux, "new-session", "-d", "-s", id), k.Child("-id", id, "-socket", "{socket}", "-delay", "100ms")...)
			return k.Result(0, testkit.With("ensure --launcher "+id, command...)...)
		}
		// The first launcher also starts the tmux server, which both then share.
		a, b := launch("a"), launch("b")
		check.Same(t, "the pid that serves", testkit.ServedBy(t, a.Socket), a.PID)
		k.KillDaemon()
		check.Same(t, "the pid after a crash", launch("a").PID, a.PID)
		k.Expect(0, "stop", "a")
		testkit.IsGone(t, a.PID)
		testkit.IsAlive(t, b.PID)
		k.Kill(b.PID)
		k.Await("b", ipc.StateDormant)
	})
}

func TestALaunchersListenerIsFollowedToItsFork(t *testing.T) {
	for _, when := range []string{"watched", "no daemon", "stopping"} {
		t.Run(when, func(t *testing.T) {
			k := testkit.Parallel(t)
			first := k.Result(0, testkit.With("ensure a --launcher --no-force-kill", k.Script("CHILD -hand-over gate &")...)...).PID
			k.Write("gate", "")
			heir := testkit.ReadPID(t, k.Path("heir"))
			if when == "no daemon" {
				k.KillDaemon()
			}
			if when != "stopping" {
				check.NoError(t, unix.Kill(first, unix.SIGTERM)) // on which it exits 0
				k.Expect(0, "daemon", "--detach")
				testkit.Eventually(t, "the fork is followed", func() bool { return k.Entry("a").PID == heir })
			}
			k.Expect(0, "stop", "a")
			testkit.IsGone(t, heir)
			check.Same(t, "the number of starts", len(k.Noted("start")), 1)
		})
	}
}

func TestAWrapperThatOutlivesItsServerIsStopped(t *testing.T) {
	k := testkit.Parallel(t)
	server := k.Result(0, testkit.With("ensure a", k.Script(`echo $$ >wrapper; CHILD & exec sleep 1000`)...)...).PID
	k.Kill(server)
	k.Await("a", ipc.StateDormant)
	testkit.IsGone(t, testkit.ReadPID(t, k.Path("wrapper")))
}

// ssh's control master is sent its clients' stdout in this way.
func TestAnOlderProcessThatHoldsTheOutputIsNeverSignalled(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		testkit.NeedRoot(t) // to copy another process's descriptor
		pid := k.Result(0, testkit.With("ensure a --kill-grace 200ms", k.Child()...)...).PID
		pidfd, err := unix.PidfdOpen(pid, 0)
		check.NoError(t, err)
		defer unix.Close(pidfd)
		stdout, err := unix.PidfdGetfd(pidfd, 1, 0)
		check.NoError(t, err)
		// A signal would end this very test.
		k.Expect(4, "stop", "a")
		testkit.IsGone(t, pid)
		check.NoError(t, unix.Close(stdout))
		k.Await("a", ipc.StateDormant)
	})
}
