package ensure_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestFiftyCallersWithNoDaemonGetOneDaemonAndOneChild(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		callers := make([]*testkit.Pending, 50)
		for i := range callers {
			callers[i] = k.Start(testkit.With("ensure a --json", k.Child()...)...)
		}
		first := testkit.ResultOf(t, callers[0])
		for _, caller := range callers {
			result := testkit.ResultOf(t, caller)
			if result.Outcome != ipc.OutcomeReady || result.PID != first.PID || result.Socket != first.Socket {
				t.Fatalf("one caller got %+v, another %+v", first, result)
			}
		}
		check.Same(t, "the pid that serves", testkit.ServedBy(t, first.Socket), first.PID)
		check.Same(t, "the number of starts", len(k.Noted("start")), 1)
		daemons := slices.DeleteFunc(k.Events(""), func(event ipc.Event) bool { return event.Type != "daemon.started" })
		check.Same(t, "the number of daemons", len(daemons), 1)
	})
}

// Odd rounds mix in stops and restarts. The Kit fails the test on any overlap.
func TestAHundredRoundsOfFiftyRacingCallers(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		k.Expect(0, "daemon", "--detach")
		client, ctx := k.Client(), context.Background()
		request := ipc.EnsureRequest{ID: "a", Spec: ipc.Spec{Command: k.Child("-linger", "2ms")}}
		for round := range 100 {
			results := make([]ipc.Result, 50)
			var callers sync.WaitGroup
			for i := range results {
				callers.Go(func() {
					var err error
					switch mixed := round%2 == 1; {
					case mixed && i%16 == 7:
						results[i], err = client.Stop(ctx, "a")
					case mixed && i%16 == 15:
						results[i], err = client.Restart(ctx, request)
					default:
						results[i], err = client.Ensure(ctx, request)
					}
					if err != nil {
						t.Error(err)
					}
				})
			}
			callers.Wait()
			for _, result := range results {
				agrees := result.Outcome == ipc.OutcomeReady && result.PID == results[0].PID
				mixedIn := result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeStopped || result.Reason == "stopped"
				if !agrees && (round%2 == 0 || !mixedIn) {
					t.Fatalf("round %d: one caller got %+v, another %+v", round, results[0], result)
				}
			}
			stopped, err := client.Stop(ctx, "a")
			check.NoError(t, err)
			check.Same(t, "the outcome of stop", stopped.Outcome, ipc.OutcomeStopped)
		}
		if starts := len(k.Noted("start")); starts < 50 {
			t.Errorf("only %d children started", starts)
		}
	})
}

func TestARetryJoinsTheAttemptOfAKilledCallerOrDaemon(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		ensure := testkit.With("ensure a --json", k.Child("-bind-gate", k.Path("gate"))...)
		first := k.Start(ensure...)
		pid := k.AwaitNoted("start", 1)
		k.Kill(first.Pid)
		check.Same(t, "an impatient caller's outcome", k.Result(6, "ensure", "a", "--timeout", "50ms").Outcome, ipc.OutcomePending)

		second := k.Start(ensure...)
		k.KillDaemon()
		third := k.Start(ensure...)
		k.Write("gate", "")
		check.Same(t, "the pid for a caller whose daemon died", testkit.ResultOf(t, second).PID, pid)
		check.Same(t, "the pid for a new caller", testkit.ResultOf(t, third).PID, pid)
		check.Same(t, "the number of starts", len(k.Noted("start")), 1)
	})
}

func TestEnsureDuringAStopWaitsForTheExit(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		dying := k.Result(0, testkit.With("ensure a --kill-grace 1h", k.Child("-exit-gate", k.Path("gate"))...)...).PID
		stop := k.Start("stop", "a")
		k.AwaitNoted("term", 1)
		k.Expect(6, "ensure", "a", "--timeout", "50ms")
		// The next daemon knows that it is dying too, with nobody to ask again.
		k.Kill(stop.Pid)
		k.KillDaemon()
		k.Expect(6, "ensure", "a", "--timeout", "50ms")

		ensure := k.Start("ensure", "a", "--json")
		k.Write("gate", "")
		if next := testkit.ResultOf(t, ensure); next.Outcome != ipc.OutcomeReady || next.PID == dying {
			t.Fatalf("got %+v while pid %d was stopping", next, dying)
		}
		testkit.IsGone(t, dying)
	})
}

func TestOneSlowIDDoesNotDelayAnother(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("start slow --ready-timeout 1h", k.Child("-bind-gate", k.Path("never"))...)...)
	k.Expect(0, testkit.With("ensure quick", k.Child()...)...)
	check.Same(t, "the slow one's state", k.Entry("slow").State, ipc.StateStarting)
}

func TestStatusAndPruneNeverMakeAStartFail(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "daemon", "--detach")
	client := k.Client()
	ctx, cancel := context.WithCancel(context.Background())
	var others sync.WaitGroup
	defer others.Wait()
	defer cancel()
	others.Go(func() {
		for ctx.Err() == nil {
			_, _ = client.Prune(ctx)
			_, _ = client.Status(ctx)
		}
	})
	others.Go(func() {
		for ctx.Err() == nil {
			k.Run("status", "--retained")
		}
	})
	for round := range 40 {
		id := fmt.Sprint("id", round%3)
		result, err := client.Ensure(ctx, ipc.EnsureRequest{ID: id, Spec: ipc.Spec{Command: k.Child()}})
		check.NoError(t, err)
		check.Same(t, "the outcome", result.Outcome, ipc.OutcomeReady)
		check.Same(t, "the pid that serves", testkit.ServedBy(t, result.Socket), result.PID)
		_, err = client.Stop(ctx, id)
		check.NoError(t, err)
	}
}
