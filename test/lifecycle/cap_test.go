package lifecycle_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestACapWithNoIdleTimeoutRefusesRacingCallers(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child("-seats", "3"), "max_instances = 3")
	var callers []*testkit.Pending
	for n := range 12 {
		callers = append(callers, k.Start("ensure", "--json", fmt.Sprint("app@", n)))
	}
	reasons := map[string]int{}
	for _, caller := range callers {
		reasons[testkit.ResultOf(t, caller).Reason]++
	}
	check.Same(t, "the reasons", fmt.Sprint(reasons), "map[:3 at-capacity:9]")
	k.KillDaemon()
	k.Expect(5, "ensure", "app@late")
	k.Expect(5, "exec", "app@late", "--", "true")
	check.Same(t, "the IDs that left files", len(k.Status().IDs), 3)
}

func TestARetainedIDCountsAndOrdersWaitForTheSweep(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child("-ignore-term", "-seats", "1"), "max_instances = 1", "force_kill = false", `kill_grace = "50ms"`, `idle_timeout = "1h"`)
	stuck := k.Result(0, "ensure", "app@z").PID
	k.Expect(4, "stop", "app@z")
	k.Expect(0, "start", "app@a")
	k.KillDaemon()
	check.Same(t, "the reason", k.Result(5, "ensure", "app@b").Reason, "at-capacity")
	k.Kill(stuck)
	k.Await("app@a", ipc.StateReady)
}

func TestTheLongestUnusedWithNoConnectionIsEvicted(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child("-hold", "-seats", "3"), "max_instances = 3", `idle_timeout = "1h"`)
	connect(k, "ensure", "app@connected")
	for _, who := range []string{"used", "unused", "used", "new"} {
		k.Expect(0, "ensure", "app@"+who)
	}
	check.Same(t, "the cause", k.Entry("app@unused").LastExit.Cause, "evicted")
	check.Same(t, "signals", len(k.Noted("term")), 1)

	connect(k, "ensure", "app@used")
	connect(k, "ensure", "app@new")
	check.Same(t, "the reason", k.Result(5, "ensure", "app@unused").Reason, "at-capacity")
}

func TestMaxStartingQueuesABurst(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child("-bind-gate", k.Path("gate")), "max_starting = 2", `ready_timeout = "1h"`)
	for n := range 5 {
		k.Expect(0, "start", fmt.Sprint("app@", n))
	}
	k.AwaitNoted("start", 2)
	k.KillDaemon()
	k.Expect(0, "stop", "app@4")
	testkit.Eventually(t, "the rest queue", func() bool {
		return strings.Count(k.Expect(0, "status", "--json").Stdout, "queued") == 2
	})
	check.Same(t, "starts", len(k.Noted("start")), 2)
	k.Write("gate", "")
	k.AwaitNoted("start", 4)
}

func TestARestartKeepsItsPlaceUnderTheCap(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child("-seats", "2", "-exit-gate", k.Path("gate")), "max_instances = 2", `kill_grace = "1h"`)
	k.Expect(0, "ensure", "app@a")
	k.Expect(0, "ensure", "app@b")
	restart := k.Start("restart", "--json", "app@a")
	k.AwaitNoted("term", 1)
	client := k.Client()
	k.Write("gate", "")
	for asked := false; !asked; {
		select {
		case <-restart.Done():
			asked = true
		default:
		}
		result, err := client.Ensure(t.Context(), ipc.EnsureRequest{ID: "app@rival"})
		check.NoError(t, err)
		check.Same(t, "the rival's reason", result.Reason, "at-capacity")
	}
	check.Same(t, "the outcome", testkit.ResultOf(t, restart).Outcome, ipc.OutcomeReady)

	// A lower cap stops nobody, not even by way of a restart.
	k.Declare("app", k.Child(), "max_instances = 1")
	k.Expect(0, "reload")
	k.Expect(0, "restart", "--service", "app")
	k.Expect(0, "stop", "app@a")
	k.Expect(5, "ensure", "app@a")
	k.Expect(0, "stop", "app@b")
	k.Expect(0, "ensure", "app@a")
}

func TestBusyChecksThatHangDoNotAddUpAtTheCap(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child(), "max_instances = 4", `idle_timeout = "1h"`, fmt.Sprintf("cwd = %q", k.Scratch), `busy_check = "echo >>asked; sleep 1000"`)
	for n := range 4 {
		k.Expect(0, "ensure", fmt.Sprint("app@", n))
	}
	check.Same(t, "the reason", k.Result(5, "ensure", "app@new").Reason, "at-capacity")
	// Each takes two of the three seconds. A slow host may not even get to the first one's echo.
	if asked, _ := os.ReadFile(k.Path("asked")); len(asked) > 2 {
		t.Fatalf("the caller waited for %d checks", len(asked))
	}
}
