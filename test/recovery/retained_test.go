package recovery_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gofrs/flock"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// retain starts a child that ignores TERM and does not listen until the file
// "gate" exists, and returns once its lock is retained.
func retain(k *testkit.Kit, id string) ipc.Result {
	k.T.Helper()
	// The shell ignores TERM sooner than the child could.
	command := k.Script("trap '' TERM; exec CHILD -ignore-term -bind-gate " + k.Path("gate"))
	result := k.Result(4, append([]string{"ensure", id}, testkit.With("--no-force-kill --ready-timeout 1s --kill-grace 100ms", command...)...)...)
	k.AwaitNoted("start", 1)
	return result
}

func lockIsFree(k *testkit.Kit, path string) bool {
	return k.Begin(k.Command(testkit.Need(k.T, "flock"), "-n", path, "true")).Wait().Code == 0
}

func TestAHungChildKeepsItsLockUntilItDies(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		result := retain(k, "a")
		check.Same(t, "the reason", result.Retained.Reason, "kill-unconfirmed")
		for range 2 {
			check.Same(t, "the pid", k.Result(4, "ensure", "a").PID, result.PID)
			check.Same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), false)
			check.Mentions(t, k.Expect(4, "status", "--retained").Stdout, "kill-unconfirmed", fmt.Sprint(result.PID, " (alive)"),
				result.Socket, result.LockPath, "ready 1s, kill grace 100ms", "age", "holdfast resolve a --kill")
			k.Expect(4, "resolve", "a")
			check.Mentions(t, k.Expect(4, "resolve", "a", "--attest", "I am sure").Stderr, "attestation refused")
			k.Expect(2, "prune", "a")
			k.KillDaemon()
			k.Expect(4, "status", "--retained")
		}
		k.Expect(4, "stop", "a")
		testkit.IsAlive(t, result.PID)

		k.Kill(result.PID)
		k.Await("a", ipc.StateDormant)
		check.Same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), true)
		k.Expect(0, "status", "--retained")
		check.Same(t, "the releases", k.Observations("a"), "exited")
		check.Same(t, "the number of starts", len(k.Noted("start")), 1)
	})
}

func TestALateSocketReleasesARetainedLock(t *testing.T) {
	k := testkit.Parallel(t)
	pid := retain(k, "a").PID
	k.Write("gate", "")
	check.Same(t, "the pid", k.Await("a", ipc.StateReady).PID, pid)
	check.Same(t, "the releases", k.Observations("a"), "ready")
}

func TestTheNextCommandOfTheOperatorsPageWorksAsPrinted(t *testing.T) {
	k := testkit.Parallel(t)
	const id = `it's $(touch pwned) here`
	pid := retain(k, id).PID
	_, next, _ := strings.Cut(k.Expect(4, "status", "--retained").Stdout, "  next")
	check.Same(t, "its exit code", k.Begin(k.Command("sh", "-c", next)).Wait().Code, 0)
	testkit.IsGone(t, pid)
	check.Same(t, "the state", k.Entry(id).State, ipc.StateDormant)
}

func TestTimeoutStopsAndThenKills(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		polite := k.Result(3, testkit.With("ensure polite --ready-timeout 100ms", "sleep", "1000")...)
		if !polite.TimedOut || *polite.Signal != "TERM" {
			t.Errorf("got %+v", polite)
		}
		stubborn := k.Result(3, testkit.With("ensure stubborn --ready-timeout 1s --kill-grace 4s", "sh", "-c", "trap '' TERM; echo hung; sleep 1000")...)
		if !stubborn.TimedOut || *stubborn.Signal != "KILL" || fmt.Sprint(stubborn.Output) != "[hung]" {
			t.Errorf("got %+v", stubborn)
		}
	})
}

func TestReadyWithinTheGraceIsReady(t *testing.T) {
	k := testkit.Parallel(t)
	result := k.Result(0, testkit.With("ensure a --ready-timeout 1s --kill-grace 1h", k.Script("trap 'exec CHILD' TERM; sleep 1000 & wait")...)...)
	check.Same(t, "timed_out", result.TimedOut, true)
	check.Same(t, "the pid that serves", testkit.ServedBy(t, result.Socket), result.PID)
}

func TestAStopThatIsIgnoredRetains(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a --no-force-kill --kill-grace 100ms", k.Child("-ignore-term")...)...).PID
	result := k.Result(4, "stop", "a")
	check.Same(t, "flock -n succeeding", lockIsFree(k, result.LockPath), false)
	// Its socket answers, but it has been told to stop.
	k.Expect(4, "ensure", "a")
	k.Expect(4, "restart", "a")
	k.Kill(pid)
	k.Await("a", ipc.StateDormant)
}

func TestAnotherProgramsFlockBlocksASpawnButNotAStop(t *testing.T) {
	k := testkit.Parallel(t)
	pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
	outsider := flock.New(k.Entry("a").LockPath)
	check.NoError(t, outsider.Lock())
	k.Expect(0, "stop", "a")
	testkit.IsGone(t, pid)
	check.Same(t, "the reason", k.Result(5, "ensure", "a").Reason, "locked")
	check.NoError(t, outsider.Unlock())
	k.Expect(0, "ensure", "a")
}

func TestALauncherWithNoSocketNeedsAnAttestation(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(4, testkit.With("ensure a --launcher --ready-timeout 500ms --kill-grace 100ms", "true")...)
	k.KillDaemon()
	k.Expect(4, "stop", "a")
	k.Expect(4, "resolve", "a", "--kill")
	check.Mentions(t, k.Expect(4, "status", "--retained").Stdout, "holdfast resolve a --attest")
	k.Expect(0, "resolve", "a", "--attest", "there is no such window")
	check.Mentions(t, k.Expect(0, "events", "a").Stdout, "observed=attested there is no such window")

	// A launcher's own failure is an observation.
	check.Same(t, "its exit code", *k.Result(3, testkit.With("ensure a --launcher", "sh", "-c", "exit 9")...).Code, 9)
}
