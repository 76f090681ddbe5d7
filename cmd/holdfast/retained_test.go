package main_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gofrs/flock"

	"github.com/holdfast/holdfast/internal/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// retain starts a child that ignores TERM and does not listen until the file
// "gate" exists, and returns once its lock is retained.
func retain(k *testkit.Kit, id string) ipc.Result {
	k.T.Helper()
	// The shell ignores TERM sooner than the child could.
	command := script(k, "trap '' TERM; exec CHILD -ignore-term -bind-gate "+k.Path("gate"))
	result := k.Result(4, append([]string{"ensure", id}, with("--no-force-kill --ready-timeout 1s --kill-grace 100ms", command...)...)...)
	k.AwaitNoted("start", 1)
	return result
}

func lockIsFree(k *testkit.Kit, path string) bool {
	return k.Begin(k.Command(testkit.Need(k.T, "flock"), "-n", path, "true")).Wait().Code == 0
}

func TestAHungChildKeepsItsLockUntilItDies(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		result := retain(k, "a")
		same(t, "the reason", result.Retained.Reason, "kill-unconfirmed")
		for range 2 {
			same(t, "the pid", k.Result(4, "ensure", "a").PID, result.PID)
			same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), false)
			mentions(t, k.Expect(4, "status", "--retained").Stdout, "kill-unconfirmed", fmt.Sprint(result.PID, " (alive)"),
				result.Socket, result.LockPath, "ready 1s, kill grace 100ms", "age", "holdfast resolve a --kill")
			k.Expect(4, "resolve", "a")
			mentions(t, k.Expect(4, "resolve", "a", "--attest", "I am sure").Stderr, "attestation refused")
			k.Expect(2, "prune", "a")
			k.KillDaemon()
			k.Expect(4, "status", "--retained")
		}
		k.Expect(4, "stop", "a")
		isAlive(t, result.PID)

		k.Kill(result.PID)
		k.Await("a", ipc.StateDormant)
		same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), true)
		k.Expect(0, "status", "--retained")
		same(t, "the releases", observations(k, "a"), "exited")
		same(t, "the number of starts", len(k.Noted("start")), 1)
	})
}

func TestALateSocketReleasesARetainedLock(t *testing.T) {
	k := parallelKit(t)
	pid := retain(k, "a").PID
	k.Write("gate", "")
	same(t, "the pid", k.Await("a", ipc.StateReady).PID, pid)
	same(t, "the releases", observations(k, "a"), "ready")
}

func TestTheNextCommandOfTheOperatorsPageWorksAsPrinted(t *testing.T) {
	k := parallelKit(t)
	const id = `it's $(touch pwned) here`
	pid := retain(k, id).PID
	_, next, _ := strings.Cut(k.Expect(4, "status", "--retained").Stdout, "  next")
	same(t, "its exit code", k.Begin(k.Command("sh", "-c", next)).Wait().Code, 0)
	isGone(t, pid)
	same(t, "the state", k.Entry(id).State, ipc.StateDormant)
}

func TestTimeoutStopsAndThenKills(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		polite := k.Result(3, with("ensure polite --ready-timeout 100ms", "sleep", "1000")...)
		if !polite.TimedOut || *polite.Signal != "TERM" {
			t.Errorf("got %+v", polite)
		}
		stubborn := k.Result(3, with("ensure stubborn --ready-timeout 1s --kill-grace 4s", "sh", "-c", "trap '' TERM; echo hung; sleep 1000")...)
		if !stubborn.TimedOut || *stubborn.Signal != "KILL" || fmt.Sprint(stubborn.Output) != "[hung]" {
			t.Errorf("got %+v", stubborn)
		}
	})
}

func TestReadyWithinTheGraceIsReady(t *testing.T) {
	k := parallelKit(t)
	result := k.Result(0, with("ensure a --ready-timeout 1s --kill-grace 1h", script(k, "trap 'exec CHILD' TERM; sleep 1000 & wait")...)...)
	same(t, "timed_out", result.TimedOut, true)
	same(t, "the pid that serves", servedBy(t, result.Socket), result.PID)
}

func TestAStopThatIsIgnoredRetains(t *testing.T) {
	k := parallelKit(t)
	pid := k.Result(0, with("ensure a --no-force-kill --kill-grace 100ms", k.Child("-ignore-term")...)...).PID
	result := k.Result(4, "stop", "a")
	same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), false)
	// Its socket answers, but it has been told to stop.
	k.Expect(4, "ensure", "a")
	k.Expect(4, "restart", "a")
	k.Kill(pid)
	k.Await("a", ipc.StateDormant)
}

func TestAnotherProgramsFlockBlocksASpawnButNotAStop(t *testing.T) {
	k := parallelKit(t)
	pid := k.Result(0, with("ensure a", k.Child()...)...).PID
	outsider := flock.New(k.Entry("a").LockPath)
	noError(t, outsider.Lock())
	k.Expect(0, "stop", "a")
	isGone(t, pid)
	same(t, "the reason", k.Result(5, "ensure", "a").Reason, "locked")
	noError(t, outsider.Unlock())
	k.Expect(0, "ensure", "a")
}

func TestALauncherWithNoSocketNeedsAnAttestation(t *testing.T) {
	k := parallelKit(t)
	k.Expect(4, with("ensure a --launcher --ready-timeout 500ms --kill-grace 100ms", "true")...)
	k.KillDaemon()
	k.Expect(4, "stop", "a")
	k.Expect(4, "resolve", "a", "--kill")
	mentions(t, k.Expect(4, "status", "--retained").Stdout, "holdfast resolve a --attest")
	k.Expect(0, "resolve", "a", "--attest", "there is no such window")
	mentions(t, k.Expect(0, "events", "a").Stdout, "observed=attested there is no such window")

	// A launcher's own failure is an observation.
	same(t, "its exit code", *k.Result(3, with("ensure a --launcher", "sh", "-c", "exit 9")...).Code, 9)
}
