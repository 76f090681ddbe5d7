package homes_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func TestOnlyItsHomeStartsAnIDWithLocalStorage(t *testing.T) {
	r := newRig(t).serveLocal(copyAll)
	r.a.Expect(0, "ensure", "app@t")
	for _, verb := range []string{"ensure", "stop", "restart", "disable", "remove"} {
		check.Same(t, verb+" of a live ID", r.b.refused(verb, "app@t"), "elsewhere a")
	}
	r.a.Expect(0, "stop", "app@t")
	for _, args := range [][]string{{"ensure"}, {"restart"}, {"disable"}, {"remove", "--data"}} {
		check.Same(t, args[0]+" of a dormant ID", r.b.refused(append(args, "app@t")...), "elsewhere a")
	}
	check.Same(t, "an exec that would wait", r.b.refused("exec", "app@t", "--wait", "--", "true"), "elsewhere a")
	check.Mentions(t, r.b.Expect(0, "stop", "app@t").Stderr, `its home is host "a"`)
	check.Mentions(t, r.b.Expect(0, "status", "app@t").Stdout, `its home is host "a"`)
	check.Mentions(t, r.b.Run("logs", "app@t").Stderr, "is on host a")
	check.Mentions(t, r.b.Expect(0, "start", "app@t").Stderr, `host "a" is its home`)
	r.b.Expect(0, "stop", "app@t")
	r.a.Expect(0, "prune")
	check.Same(t, "the homes after a prune of all", r.a.homes(), "app@t")

	r.a.Expect(0, "shutdown")
	r.b.Expect(0, "fleet", "attest", "a", "its disk is dead")
	check.Mentions(t, r.b.Expect(5, "ensure", "app@t").Stderr, "--without-data")
	check.Mentions(t, r.b.fails("fleet", "forget", "a"), "is the home of 1 ID")
	r.b.Expect(0, "fleet", "move", "app@t", "b", "--without-data")
	check.Same(t, "whether it resumed", r.b.Result(0, "ensure", "app@t").Resumed, true)
	check.Mentions(t, r.b.fails("fleet", "forget", "b"), "take the fleet block out")
	r.b.Expect(0, "fleet", "forget", "a")
	check.Same(t, "the hosts", len(r.b.fleet().Hosts), 1)
}

func TestTheHomeChangesOnlyOnceTheDataIsCopied(t *testing.T) {
	r := newRig(t)
	allowed := r.a.Path("allowed")
	r.serveLocal(fmt.Sprintf(`test -e %s || { echo no route; exit 7; }; %s`, allowed, copyAll))
	r.a.Expect(0, "start", "app@t", "--restart", "always")
	r.a.Await("app@t", ipc.StateReady)
	r.a.save("t", "one")
	check.Same(t, "a move on another host", r.b.refused("fleet", "move", "app@t", "b"), "elsewhere a")
	check.Same(t, "the same without the data", r.b.refused("fleet", "move", "app@t", "b", "--without-data"), "elsewhere a")
	check.Mentions(t, r.a.fails("fleet", "move", "app@t", "c"), `no host "c"`)
	check.Mentions(t, r.a.fails("fleet", "move", "app@nobody", "b"), "has never run")
	check.Same(t, "the starts so far", len(r.a.Noted("start")), 1)

	check.Mentions(t, r.a.fails("fleet", "move", "app@t", "b"), "exited with code 7")
	check.Mentions(t, r.a.Expect(0, "logs", "app@t").Stdout, "no route")
	r.a.Await("app@t", ipc.StateReady)
	check.Same(t, "the homes after a failure", r.a.homes(), "app@t")

	r.a.Write("allowed", "")
	for range 2 {
		check.Same(t, "where it is moved", r.a.Result(0, "fleet", "move", "app@t", "b").Host, "b")
	}
	arrived := r.b.Await("app@t", ipc.StateReady)
	check.Same(t, "its data", r.b.saved("t"), "one")
	check.Same(t, "what the old home says", r.a.refused("ensure", "app@t"), "elsewhere b")
	check.Same(t, "its state there", r.a.Entry("app@t").State, ipc.StateDormant)
	r.b.Kill(arrived.PID)
	testkit.Eventually(t, "its order has come with it", func() bool { return r.b.Entry("app@t").Generation > arrived.Generation })
}

// gated is a script that says that it has begun, and then waits.
func (r *rig) gated() (script string) {
	return fmt.Sprintf(`echo $$ >%s; until test -e %s; do sleep 0.02; done; %s`, r.a.Path("copier"), r.a.Path("go"), copyAll)
}

func TestCallersWaitForAMoveAndAStopEndsIt(t *testing.T) {
	r := newRig(t)
	r.serveLocal(r.gated())
	r.a.Expect(0, "ensure", "app@t")
	move := r.a.Start("fleet", "move", "app@t", "b")
	copier := testkit.ReadPID(t, r.a.Path("copier"))
	check.Same(t, "an ensure meanwhile", r.a.Result(6, "ensure", "app@t", "--timeout", "50ms").Outcome, ipc.OutcomePending)
	check.Mentions(t, r.a.Expect(5, "restart", "app@t").Stderr, `moving to host "b"`)
	r.a.Expect(0, "stop", "app@t")
	testkit.IsGone(t, copier)
	check.Mentions(t, move.Wait().Stderr, "cannot move")
	check.Same(t, "its state and home", string(r.a.Entry("app@t").State)+" "+r.a.homes(), "dormant app@t")

	check.NoError(t, os.Remove(r.a.Path("copier")))
	move = r.a.Start("fleet", "move", "app@t", "b")
	testkit.ReadPID(t, r.a.Path("copier"))
	caller := r.a.Start("--json", "ensure", "app@t")
	r.a.Write("go", "")
	check.Same(t, "the move's exit code", move.Wait().Code, 0)
	check.Same(t, "where the caller is sent", testkit.ResultOf(t, caller).Host, "b")
}

func TestACopyThatOutlivesItsDaemonHoldsTheIDAndChangesNoHome(t *testing.T) {
	r := newRig(t)
	r.serveLocal(r.gated())
	r.a.Expect(0, "ensure", "app@t")
	client := r.a.Client()
	go func() {
		// Unlike the command, this does not ask the next daemon.
		_, _ = ipc.Call[ipc.Result](t.Context(), client, "POST", "/v1/fleet/move", map[string]string{"id": "app@t", "host": "b"})
	}()
	copier := testkit.ReadPID(t, r.a.Path("copier"))
	r.a.KillDaemon()
	r.a.Expect(6, "ensure", "app@t", "--timeout", "300ms")
	testkit.IsAlive(t, copier)
	r.a.Write("go", "")
	r.a.gets("app@t")
	check.Same(t, "the homes", r.a.homes(), "app@t")
}

func TestADrainMovesLiveAndDormantIDsAndNamesWhatStays(t *testing.T) {
	r := newRig(t).serveLocal(`test $2 != stuck && ` + copyAll)
	for _, instance := range []string{"live", "dormant", "disabled", "stuck"} {
		r.a.Expect(0, "ensure", "app@"+instance)
		r.a.save(instance, instance)
	}
	r.a.Expect(0, "stop", "app@dormant")
	r.a.Expect(0, "disable", "app@disabled")
	for _, h := range r.hosts() {
		h.Expect(0, testkit.With("start own --scope fleet --restart always", r.a.Child()...)...)
		r.a.Await("own", ipc.StateReady)
	}
	r.a.Expect(0, testkit.With("ensure local", r.a.Child()...)...)

	drain := r.a.Expect(1, "fleet", "drain")
	check.Mentions(t, drain.Stdout, "app@live moved to b", "app@dormant moved to b", "app@stuck failed", "own stopped")
	check.Same(t, "the homes", r.a.homes()+"; "+r.b.homes(), "app@stuck; app@disabled app@dormant app@live")
	check.Same(t, "the data", r.b.saved("dormant"), "dormant")
	for id, h := range map[string]host{"app@live": r.b, "own": r.b, "app@stuck": r.a, "local": r.a} {
		h.Await(id, ipc.StateReady)
	}
	check.Same(t, "a disabled ID at its new home", r.b.refused("ensure", "app@disabled"), "disabled")
	check.Same(t, "a new ID", r.a.refused("ensure", "app@new"), "cordoned")
	passed, err := r.a.ensure(ipc.EnsureRequest{ID: "app@new", Anywhere: true})
	check.NoError(t, err)
	check.Same(t, "where a gateway is sent", passed.Host, "b")
	check.Mentions(t, r.b.fails("fleet", "move", "app@live", "a"), "is cordoned")

	r.a.Expect(0, "remove", "app@stuck", "--data")
	r.a.Expect(0, "fleet", "drain")
	check.Mentions(t, r.b.fails("fleet", "forget", "a"), "is alive")
	r.a.Expect(0, "fleet", "uncordon")
	r.a.Expect(0, "ensure", "app@new")
}

func TestAnIDThatAFullHostRefusesGetsNoHomeThere(t *testing.T) {
	r := newRig(t).serveLocal(copyAll, "max_instances = 1")
	r.a.Expect(0, "ensure", "app@first")
	check.Same(t, "the second", r.a.refused("ensure", "app@second"), "at-capacity")
	r.b.Expect(0, "ensure", "app@second")
	third, err := r.a.ensure(ipc.EnsureRequest{ID: "app@third", Anywhere: true})
	check.NoError(t, err)
	check.Same(t, "the third, with no room anywhere", third.Reason, "at-capacity")
}

func TestTheFleetRemembersADormantID(t *testing.T) {
	r := newRig(t).serve(fleetScope)
	existing := func(h host) string {
		result, err := h.ensure(ipc.EnsureRequest{ID: "app@t", Existing: true})
		if err != nil {
			return err.Error()
		}
		h.Expect(0, "stop", "app@t")
		return fmt.Sprint(result.Outcome, ", resumed: ", result.Resumed)
	}
	check.Mentions(t, existing(r.b), "has never run")
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "disable", "app@t", "--reason", "unpaid")
	check.Mentions(t, r.b.Expect(5, "ensure", "app@t").Stderr, "unpaid")
	check.Same(t, "the reason in status", r.b.Entry("app@t").Disabled.Reason, "unpaid")
	r.b.Expect(0, "exec", "app@t", "--", "true")
	testkit.Eventually(t, "the exec's claim is gone", func() bool { return len(r.b.fleet().IDs) == 0 })
	check.Same(t, "what enable warns of", r.b.Result(0, "enable", "app@t").Warning, "")
	check.Same(t, "on the other host", existing(r.b), "ready, resumed: true")

	r.a.Expect(0, "prune", "app@t")
	check.Same(t, "after a prune where it did not run last", existing(r.a), "ready, resumed: true")
	r.b.Expect(0, "remove", "app@t")
	check.Mentions(t, existing(r.a), "has never run")
	check.Same(t, "whether a new one of that name resumes", r.a.Result(0, "ensure", "app@t").Resumed, false)
	r.a.Expect(0, "stop", "app@t")
	r.a.Expect(0, "prune", "app@t")
	check.Mentions(t, existing(r.b), "has never run")
}

func TestOneOffIDsLeaveNothingInEtcd(t *testing.T) {
	r := newRig(t).serve(fleetScope)
	keys := func() string {
		listing, err := r.a.Command(testkit.Need(t, "etcdctl"), "--endpoints", r.etcd.URL, "get", "--prefix", "--keys-only", "/").Output()
		check.NoError(t, err)
		return string(listing)
	}
	r.a.Expect(0, "exec", "app@job", "--", "true")
	r.a.Expect(0, "exec", "job", "--scope", "fleet", "--", "true")
	r.a.Expect(0, testkit.With("ensure job-2 --scope fleet", r.a.Child()...)...)
	check.Mentions(t, keys(), "job-2")
	r.a.Expect(0, "stop", "job-2")
	testkit.Eventually(t, "no key names a job", func() bool { return !strings.Contains(keys(), "job") })
}

func TestAnOrderWaitsForAnEnableOnAnotherHost(t *testing.T) {
	r := newRig(t).serve(fleetScope, `restart = "always"`)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "disable", "app@t")
	r.b.Expect(0, "enable", "app@t")
	r.a.Await("app@t", ipc.StateReady)
}

func TestAMovedIDWithSharedStorageIsKeptForItsNewHost(t *testing.T) {
	r := newRig(t).serve(fleetScope, `storage = "shared"`, `idle_timeout = "1h"`)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "fleet", "move", "app@t", "b")
	check.Same(t, "on the old host", r.a.refused("ensure", "app@t"), "elsewhere b")
	r.b.Expect(0, "ensure", "app@t")
	r.b.Expect(0, "stop", "app@t")
	r.a.Expect(0, "ensure", "app@t")
}

func TestWithEtcdAwayNothingPassesForStoppedOrDisabled(t *testing.T) {
	r := newRig(t).serve(fleetScope)
	live := r.a.Result(0, "ensure", "app@t")
	r.etcd.Kill()
	check.Mentions(t, r.b.fails("stop", "app@t"), "may on another host")
	check.Mentions(t, r.a.fails("disable", "app@t"), "nothing was stopped")
	check.Mentions(t, r.b.Entry("app@t").Detail, "cannot tell")
	testkit.IsAlive(t, live.PID)
	r.b.Expect(0, testkit.With("ensure local", r.a.Child()...)...)
	r.b.Expect(0, "stop", "local")
	r.b.Expect(0, "stop", "never-run")
	r.a.Expect(0, "stop", "app@t")
}

func TestAReinstalledHostIsNoHomeUntilTheOperatorSaysSo(t *testing.T) {
	r := newRig(t).serveLocal(copyAll)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "shutdown", "--stop-all")
	r.b.Expect(0, "fleet", "attest", "a", "it is reinstalled")
	check.NoError(t, errors.Join(os.RemoveAll(string(r.a.Dir)), os.RemoveAll(r.a.data())))
	check.Same(t, "an ensure", r.a.refused("ensure", "app@t"), "home-replaced a")
	check.Same(t, "a move of what is not there", r.a.refused("fleet", "move", "app@t", "b"), "home-replaced a")
	r.a.Expect(0, "disable", "app@t")
	r.a.Expect(0, "fleet", "move", "app@t", "a", "--without-data")
	check.Same(t, "the disabled IDs", fmt.Sprint(r.b.fleet().Disabled), "[app@t]")
	r.a.Expect(0, "enable", "app@t")
	check.Mentions(t, r.a.Result(0, "ensure", "app@t").Warning, "starts with no data")
}

func TestAnIDThatHasNotRunSinceItCameIsKeptAndCanBeRemoved(t *testing.T) {
	r := newRig(t).serveLocal(copyAll)
	r.a.Expect(0, "ensure", "app@t")
	r.a.Expect(0, "stop", "app@t")
	r.a.Expect(0, "fleet", "move", "app@t", "b")
	r.b.Expect(0, "fleet", "move", "app@t", "a")
	r.a.Expect(0, "prune")
	r.a.Expect(0, "prune", "--older-than", "1ms")
	check.Same(t, "the homes after the prunes", r.a.homes(), "app@t")

	r.a.Expect(0, "fleet", "move", "app@t", "b")
	r.b.Expect(0, "remove", "app@t", "--data")
	_, err := os.Stat(r.b.data("t"))
	check.Same(t, "whether its data is gone", errors.Is(err, fs.ErrNotExist), true)

	// The old home still has its records, and tells of them after a restore.
	r.a.Expect(0, "fleet", "restored")
	testkit.Eventually(t, "the freeze ends", func() bool { return !r.a.fleet().Frozen })
	check.Same(t, "the homes after a restore", r.a.homes()+r.b.homes(), "")
}

func TestAMoveToAHostThatIsDrainedMeanwhileFails(t *testing.T) {
	r := newRig(t)
	r.serveLocal(r.gated())
	r.a.Expect(0, "ensure", "app@t")
	move := r.a.Start("fleet", "move", "app@t", "b")
	testkit.ReadPID(t, r.a.Path("copier"))
	r.b.Expect(0, "fleet", "drain")
	r.a.Write("go", "")
	check.Mentions(t, move.Wait().Stderr, "is cordoned")
	check.Same(t, "the homes", r.a.homes(), "app@t")
	check.Same(t, "a restart of a new ID there", r.b.refused("restart", "app@new"), "cordoned")
}

func TestAMoveDuringASurveyStillChangesTheHome(t *testing.T) {
	r := newRig(t)
	r.serveLocal(r.gated())
	r.a.Expect(0, "ensure", "app@t")
	move := r.a.Start("fleet", "move", "app@t", "b")
	testkit.ReadPID(t, r.a.Path("copier"))
	r.a.Expect(0, "fleet", "restored")
	testkit.Eventually(t, "the freeze ends", func() bool { return !r.a.fleet().Frozen })
	r.a.Write("go", "")
	check.Same(t, "the move's exit code", move.Wait().Code, 0)
	check.Same(t, "the homes", r.b.homes(), "app@t")
}

func TestAnOrderSurvivesTwoMovesInARow(t *testing.T) {
	r := newRig(t).serveLocal(copyAll, `restart = "always"`)
	first := r.a.Result(0, "ensure", "app@t")
	r.a.Expect(0, "fleet", "move", "app@t", "b")
	r.b.Expect(0, "fleet", "drain")
	check.Same(t, "whether it runs anew", r.a.Await("app@t", ipc.StateReady).Generation > first.Generation, true)
}

func TestADrainFindsAnOrderThatIsBetweenTwoAttempts(t *testing.T) {
	r := newRig(t).serve(fleetScope, `restart = "always"`)
	r.a.Declare("app", []string{"false"}, fleetScope, `restart = "always"`)
	r.a.Expect(0, "reload")
	r.a.Expect(0, "start", "app@t")
	r.a.AwaitEvent("app@t", "crash-loop")
	r.a.Expect(0, "fleet", "drain")
	r.b.Await("app@t", ipc.StateReady)
}
