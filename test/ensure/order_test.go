package ensure_test

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestAnOrderIsRetriedThroughACrashUntilItHasBeenReady(t *testing.T) {
	k := testkit.Parallel(t)
	check.Mentions(t, k.Expect(0, testkit.With("start a", "./later")...).Stderr, "keep trying")
	check.Mentions(t, k.Await("a", ipc.StateBackoff).Detail, "later")
	k.KillDaemon()
	k.Expect(0, "daemon", "--detach")
	check.NoError(t, os.Rename(k.Write("draft", "#!/bin/sh\n"+k.Script("exec CHILD")[2]+"\n"), k.Path("later")))
	pid := k.Await("a", ipc.StateReady).PID

	k.Kill(pid)
	k.Await("a", ipc.StateDormant)
	k.KillDaemon()
	k.Expect(0, "daemon", "--detach")
	check.Same(t, "the state of a fulfilled order", k.Entry("a").State, ipc.StateDormant)
	check.Same(t, "the number of starts", len(k.Noted("start")), 1)
}

func TestStopWithdrawsAnOrderDurably(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("start a --restart always", "false")...)
	k.Expect(0, "stop", "a")
	generation := k.Entry("a").Generation
	k.KillDaemon()
	k.Expect(0, "daemon", "--detach")
	if entry := k.Entry("a"); entry.State != ipc.StateDormant || entry.Generation != generation {
		t.Fatalf("got %+v", entry)
	}
}

func TestRestartPolicies(t *testing.T) {
	for _, test := range []struct {
		policy, code string
		again        bool
	}{{"always", "0", true}, {"on-failure", "1", true}, {"on-failure", "0", false}, {"never", "1", false}} {
		t.Run(test.policy+"-"+test.code, func(t *testing.T) {
			k := testkit.Parallel(t)
			k.Expect(0, testkit.With("ensure a --ready none --restart "+test.policy, "sh", "-c", `test $HOLDFAST_RESUME = 1 && exec sleep 1000; exit `+test.code)...)
			var entry ipc.Entry
			testkit.Eventually(t, "it has settled", func() bool {
				entry = k.Entry("a")
				return entry.State == ipc.StateDormant || entry.Generation == 2
			})
			check.Same(t, "started again", entry.Generation == 2, test.again)
		})
	}
}

func TestShutdownLeavesChildrenAndStopAllKeepsOrders(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a --restart always", k.Child()...)...).PID
	daemon := k.Status().Daemon.PID
	k.Expect(0, "shutdown")
	testkit.IsGone(t, daemon)
	testkit.IsAlive(t, pid)
	k.Expect(0, "shutdown")

	k.Expect(0, "shutdown", "--stop-all")
	testkit.IsGone(t, pid)
	check.Same(t, "the number of stop signals", len(k.Noted("term")), 1)
	k.Expect(0, "daemon", "--detach")
	check.Same(t, "the generation", k.Await("a", ipc.StateReady).Generation, 2)
}

func TestACrashLoopIsBrakedAndReported(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "daemon", "--detach")
	client := k.Client()
	// It is ready, and then the probe that saw so makes it exit.
	request := ipc.EnsureRequest{ID: "a", Spec: ipc.Spec{Command: k.Child("-exit", "1")}}
	var result ipc.Result
	testkit.Eventually(t, "the brake is on", func() bool {
		var err error
		result, err = client.Ensure(t.Context(), request)
		check.NoError(t, err)
		return result.Reason == "crash-loop"
	})
	check.Same(t, "the outcome", result.Outcome, ipc.OutcomeStartFailed)
	if !slices.ContainsFunc(k.Events("a"), func(event ipc.Event) bool { return strings.HasPrefix(event.Detail, "5 short lives") }) {
		t.Error("the history does not tell of the loop")
	}
	k.Expect(0, "stop", "a")
	check.Same(t, "spawned, after a stop", k.Result(0, testkit.With("ensure a", k.Child()...)...).Spawned, true)
}

func TestRestartWithACommandChangesTheOrder(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("ensure a --restart always", "sh", "-c", k.Script("touch old; exec CHILD")[2])...)
	check.NoError(t, os.Remove(k.Path("old")))
	k.Kill(k.Result(0, testkit.With("restart a", k.Child()...)...).PID)
	k.AwaitNoted("start", 3)
	if _, err := os.Stat(k.Path("old")); err == nil {
		t.Fatal("the old command ran again")
	}
	k.Kill(k.Result(0, "restart", "a", "--restart", "never").PID)
	k.Await("a", ipc.StateDormant)
}

func TestAStopOvertakesAPendingRestart(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("ensure a --kill-grace 1h --restart always", k.Child("-exit-gate", k.Path("gate"))...)...)
	restart := k.Start("restart", "a", "--json")
	k.AwaitNoted("term", 1)
	stop := k.Start("stop", "a")
	testkit.Eventually(t, "the stop has come", func() bool { return strings.Contains(k.Expect(0, "events").Stdout, "order.withdrawn") })
	k.Write("gate", "")
	check.Same(t, "the stop's exit code", stop.Wait().Code, 0)
	check.Same(t, "the restart's reason", testkit.ResultOf(t, restart).Reason, "stopped")
	check.Same(t, "the state", k.Entry("a").State, ipc.StateDormant)
}
