package compat_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// awaitChild returns the pid of the test child of an ID, once it has started.
func awaitChild(k *testkit.Kit, id string) int {
	k.T.Helper()
	testkit.Eventually(k.T, id+" has a child", func() bool { return len(k.Children(id)) > 0 })
	return k.Children(id)[0].PID
}

// startEveryKind has the release start an ID of each kind, and returns the state that each is in.
func startEveryKind(old *testkit.Kit) map[string]ipc.State {
	old.Write("config/a.hcl", fmt.Sprintf("service \"declared\" {\n command = [\"%s\"]\n restart = \"on-failure\"\n}\n", strings.Join(old.Child(), `", "`)))
	old.Expect(0, "ensure", "declared@1")
	old.Expect(0, testkit.With("ensure ready", old.Child()...)...)
	old.Expect(0, testkit.With("ensure none --ready none", old.Child()...)...)
	old.Expect(0, testkit.With("ensure ordered --restart always", old.Child()...)...)
	// Only the tag or the cgroup ties this helper to its ID.
	old.Expect(0, testkit.With("ensure tree", old.Script("(setsid CHILD -id helper -socket helper.sock >&- 2>&- 3>&- &); exec CHILD")...)...)
	awaitChild(old, "helper")

	old.Expect(0, testkit.With("ensure retained --no-force-kill --kill-grace 100ms", old.Child("-ignore-term")...)...)
	old.Expect(4, "stop", "retained")
	old.AwaitNoted("term", 1)

	caller := old.Start(testkit.With("ensure starting --ready-timeout 10min", old.Child("-bind-gate", old.Path("gate"))...)...)
	awaitChild(old, "starting")
	check.NoError(old.T, caller.Kill()) // or it would start the next daemon
	caller.Wait()

	socket := old.Path("launched.sock")
	launcher := old.Start(testkit.With("ensure launcher --launcher --socket "+socket, "touch", "launch")...)
	testkit.AwaitFile(old.T, old.Path("launch"))
	launched := old.Child("-id", "launcher", "-socket", socket)
	old.Begin(old.Command(launched[0], launched[1:]...))
	check.Same(old.T, "the launcher's exit code", launcher.Wait().Code, 0)

	old.Start(testkit.With("exec exec", old.Child("-socket", "exec.sock")...)...)
	return map[string]ipc.State{
		"declared@1": ipc.StateReady, "ready": ipc.StateReady, "none": ipc.StateRunning, "ordered": ipc.StateReady, "tree": ipc.StateReady,
		"retained": ipc.StateRetained, "starting": ipc.StateStarting, "launcher": ipc.StateReady, "exec": ipc.StateRunning,
	}
}

func TestLiveChildrenAreAdopted(t *testing.T) {
	eachReleaseAndMode(t, func(t *testing.T, k, old *testkit.Kit) {
		states, before := startEveryKind(old), map[string]ipc.Entry{}
		for id, state := range states {
			pid := awaitChild(old, id)
			before[id] = old.Await(id, state)
			check.Same(t, "the release's pid of "+id, before[id].PID, pid)
		}
		helper, starts := awaitChild(k, "helper"), len(k.Noted("start"))
		wantAsBefore := func() {
			for id, was := range before {
				now := k.Await(id, was.State)
				if now.PID != was.PID || now.Generation != was.Generation || now.Socket != was.Socket || now.LockPath != was.LockPath || now.LockHeld != was.LockHeld {
					t.Fatalf("%s was %+v, and is %+v", id, was, now)
				}
			}
		}
		upgrade(k, wantAsBefore)
		wantAsBefore()

		for _, id := range []string{"declared@1", "ready", "none", "ordered", "tree", "launcher"} {
			check.Same(t, "the pid of "+id, k.Result(0, "ensure", id).PID, before[id].PID)
		}
		k.Expect(4, "ensure", "retained")
		k.Expect(5, testkit.With("ensure exec", k.Child()...)...)
		k.Expect(6, "ensure", "starting", "--timeout", "50ms")
		for _, id := range []string{"none", "retained", "starting", "exec"} {
			check.Same(t, "the exit code of flock -n on "+id, k.Begin(k.Command(testkit.Need(t, "flock"), "-n", before[id].LockPath, "true")).Wait().Code, 1)
		}
		check.Same(t, "the number of starts", len(k.Noted("start")), starts)
		check.Same(t, "the number of children told to stop", len(k.Noted("term")), 1)

		t.Log("each goes on as it would have")
		k.Write("gate", "")
		check.Same(t, "the pid that was starting", k.Result(0, "ensure", "starting").PID, before["starting"].PID)
		k.Run("resolve", "retained", "--kill") // whose grace may pass first
		k.Await("retained", ipc.StateDormant)
		for _, id := range []string{"ordered", "declared@1"} {
			k.Kill(before[id].PID)
			testkit.Eventually(t, id+" is restarted", func() bool { now := k.Entry(id); return now.State == ipc.StateReady && now.Generation == 2 })
		}
		for id, was := range before {
			k.Expect(0, "stop", id)
			testkit.IsGone(t, was.PID)
		}
		testkit.IsGone(t, helper)
		check.Same(t, "the number of children left", len(k.Children("")), 0)
	})
}

func TestDormantIDsKeepTheirPastAndTheirOrders(t *testing.T) {
	eachRelease(t, func(t *testing.T, k, old *testkit.Kit) {
		old.Expect(3, testkit.With("ensure failed", "sh", "-c", "echo last words; exit 7")...)
		old.Expect(0, testkit.With("ensure stopped --env WORD=kept", old.Script(`echo "$WORD $HOLDFAST_RESUME"; exec CHILD`)...)...)
		old.Expect(0, testkit.With("ensure ordered --restart always", old.Child()...)...)
		history := old.Expect(0, "events", "failed").Stdout
		old.Expect(0, "shutdown", "--stop-all")

		check.Same(t, "the last exit code", *k.Entry("failed").LastExit.Code, 7)
		check.Same(t, "the output", k.Expect(0, "logs", "failed").Stdout, "last words\n")
		check.Same(t, "the history", k.Expect(0, "events", "failed").Stdout, history)
		check.Same(t, "the generation", k.Result(0, "ensure", "stopped").Generation, 2)
		check.Same(t, "the output of both lives", k.Expect(0, "logs", "stopped").Stdout, "kept 0\nkept 1\n")
		check.Same(t, "the generation of the one with an order", k.Await("ordered", ipc.StateReady).Generation, 2)
		k.Expect(0, "prune", "failed")
		k.Expect(2, "logs", "failed")
	})
}
