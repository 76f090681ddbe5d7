package tree_test

import (
	"fmt"
	"net"
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func TestLostRecordsAreMadeUpForByTheTag(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		ensure := testkit.With("ensure a --ready none", k.Child("-close-all", "-bind-gate", k.Path("never"))...)
		k.Expect(0, ensure...)
		child := k.AwaitNoted("start", 1)
		k.KillDaemon()
		for _, kind := range []string{"claims", "ids", "commands"} {
			check.NoError(t, os.RemoveAll(k.Dir.Join(kind)))
		}
		k.Env = append(k.Env, "HOLDFAST_TRACKING=process") // which knows nothing of the cgroup
		check.Same(t, "the pid", k.Result(4, ensure...).PID, child)
		k.Expect(0, "stop", "a")
		testkit.IsGone(t, child)
	})
}

func TestAProcessThatForksWithoutEndIsNeverTakenForGone(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		perl := testkit.Need(t, "perl")
		k.Expect(0, testkit.With("ensure a --ready none --kill-grace 1min --stop-signal KILL", perl, "-MPOSIX", "-e",
			`POSIX::close($_) for 0..3; for (1..1500) { POSIX::_exit(0) if fork } open F, ">", "done"; sleep 1000`)...)
		testkit.Eventually(t, "it has done forking", func() bool {
			check.Same(t, "spawned", k.Result(0, "ensure", "a").Spawned, false)
			_, err := os.Stat(k.Path("done"))
			return err == nil
		})
		k.Expect(0, "stop", "a")
	})
}

func TestAShortJobNeverTakesOverItsNeighbour(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Expect(0, "daemon", "--detach")
		client := k.Client()
		for round := range 12 {
			var all sync.WaitGroup
			for n := range 24 {
				all.Go(func() {
					request := ipc.EnsureRequest{ID: fmt.Sprint(round, "-", n), Spec: ipc.Spec{Ready: "none", Command: []string{"true"}}}
					if n%2 == 0 {
						request.Command = []string{"sleep", "1000"}
					}
					if _, err := client.Ensure(t.Context(), request); err != nil {
						t.Error(err)
					}
				})
			}
			all.Wait()
		}
		k.Expect(0, "shutdown", "--stop-all")
		for _, event := range k.Events("") {
			if event.Type == "process.followed" {
				t.Errorf("%s took over pid %d", event.ID, event.PID)
			}
		}
	})
}

func TestALauncherNeverAdoptsAnOlderProcess(t *testing.T) {
	k := testkit.Parallel(t)
	words := k.Child("-id", "older", "-socket", k.Path("s"), "-bind-gate", k.Path("gate"))
	older := k.Begin(k.Command(words[0], words[1:]...))
	k.AwaitNoted("start", 1)
	born, err := proc.Identify(older.Pid)
	check.NoError(t, err)
	testkit.Eventually(t, "a tick has passed", func() bool { return proc.Now() > born.Start })

	result := k.Result(0, "ensure", "a", "--launcher", "--socket", "s", "--", "touch", "gate")
	check.Same(t, "managed", result.Managed, false)
	check.Mentions(t, result.Warning, fmt.Sprint("pid ", older.Pid))
	k.Expect(0, "stop", "a")
	check.Same(t, "signals", len(k.Noted("term")), 0)
}

func TestAnAddressOfAnotherIDIsOccupied(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		address := testkit.FreeAddress(t)
		for kind, flags := range map[string]string{"tcp": " --ready tcp:" + address, "unix": " --socket s"} {
			var listen []string
			if kind == "tcp" {
				listen = []string{"-tcp", address}
			}
			// One is there before alice's listener, and one comes after it.
			early := k.Start(testkit.With("ensure --json early-"+kind+flags, k.Child("-bind-gate", k.Path("never"))...)...)
			k.AwaitEvent("early-"+kind, "process.spawned")
			check.Same(t, "the warning", k.Result(0, testkit.With("ensure alice-"+kind+flags, k.Child(listen...)...)...).Warning, "")
			check.Same(t, "the reason", testkit.ResultOf(t, early).Reason, "other-id")
			k.KillDaemon()
			check.Mentions(t, k.Expect(5, testkit.With("ensure late"+flags, k.Child(listen...)...)...).Stderr, "alice-"+kind)
		}
	})
}

func TestAStrangerThatListensForTheChildGetsAWarningAndNoSignal(t *testing.T) {
	k := testkit.Parallel(t)
	address := testkit.FreeAddress(t)
	ensure := k.Start("ensure", "a", "--ready", "tcp:"+address, "--", "sleep", "1000")
	k.AwaitEvent("a", "process.spawned")
	proxy, err := net.Listen("tcp", address)
	check.NoError(t, err)
	defer proxy.Close()
	check.Mentions(t, ensure.Wait().Stderr, "warning", address)
	check.Mentions(t, k.Expect(0, "ensure", "a").Stderr, "warning")
	// The proxy serves for a, so it is not there for b.
	check.Same(t, "the reason", k.Result(5, "ensure", "b", "--ready", "tcp:"+address, "--", "true").Reason, "other-id")
	k.Expect(0, "stop", "a")
}

func TestALaterListenerIsNoHeirOfALaunchedServer(t *testing.T) {
	k := testkit.Parallel(t)
	first := k.Result(0, testkit.With("ensure a --launcher --socket s", k.Script("CHILD &")...)...).PID
	check.NoError(t, os.Remove(k.Path("s")))
	words := k.Child("-id", "stranger", "-socket", k.Path("s"))
	stranger := k.Begin(k.Command(words[0], words[1:]...))
	testkit.Eventually(t, "the stranger listens", func() bool { _, err := probe.Socket(k.Path("s")); return err == nil })
	k.Expect(0, "stop", "a")
	testkit.IsGone(t, first)
	check.Same(t, "who serves", testkit.ServedBy(t, k.Path("s")), stranger.Pid)
}

func TestAYoungerStrangerThatHoldsTheOutputIsNeverSignalled(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		testkit.NeedRoot(t) // to copy another process's descriptor
		pid := k.Result(0, testkit.With("ensure a --kill-grace 200ms", k.Child()...)...).PID
		pidfd, err := unix.PidfdOpen(pid, 0)
		check.NoError(t, err)
		defer unix.Close(pidfd)
		fd, err := unix.PidfdGetfd(pidfd, 1, 0)
		check.NoError(t, err)
		stdout, command := os.NewFile(uintptr(fd), "stdout"), k.Command("sleep", "1000")
		command.ExtraFiles = []*os.File{stdout}
		stranger := k.Begin(command)
		check.NoError(t, stdout.Close())
		check.Same(t, "the pid that is said to live", k.Result(4, "stop", "a").PID, 0)
		testkit.IsAlive(t, stranger.Pid)
		check.NoError(t, stranger.Kill())
		k.Await("a", ipc.StateDormant)
	})
}

func TestAChildThatShedsItsTagGetsTheStopSignal(t *testing.T) {
	k := testkit.Parallel(t).Tracking(host.TrackProcess).Unprivileged()
	testkit.Need(t, "prlimit")
	k.Expect(0, testkit.With("ensure a --ready none --no-force-kill --kill-grace 1min", k.Script(`trap 'wait; exit' TERM; prlimit --locks=unlimited CHILD & wait`)...)...)
	k.AwaitNoted("start", 1)
	k.Expect(0, "stop", "a")
	check.Same(t, "signals", len(k.Noted("term")), 1)
}
