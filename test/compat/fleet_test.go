package compat_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// eachFleet gives test two hosts on one etcd, for each release but the first, which had no fleets.
func eachFleet(t *testing.T, heartbeat string, test func(t *testing.T, r *release, a, b *testkit.Kit)) {
	t.Parallel()
	for _, r := range releases(t)[1:] {
		t.Run(r.name(), func(t *testing.T) {
			t.Parallel()
			server := testkit.NewEtcd(t)
			testkit.StartEtcd(t, server, etcd.Config{})
			line := fmt.Sprintf("heartbeat = %q", heartbeat)
			test(t, r, testkit.New(t).Join(server.URL, "a", line), testkit.New(t).Join(server.URL, "b", line))
		})
	}
}

func ensureInFleet(k *testkit.Kit, id string) []string {
	return testkit.With("ensure "+id+" --scope fleet", k.Child()...)
}

func claims(k *testkit.Kit) []fleet.Holding {
	k.T.Helper()
	return testkit.Decode[fleet.Status](k.T, k.Expect(0, "fleet", "status", "--json").Stdout).IDs
}

func TestAFleetIsUpgradedOneHostAtATime(t *testing.T) {
	eachFleet(t, "30s", func(t *testing.T, r *release, a, b *testkit.Kit) {
		oldA, oldB := r.on(a), r.on(b)
		lives := oldA.Result(0, ensureInFleet(a, "lives")...)
		claim := claims(oldB)[0]
		dies := oldA.Result(0, ensureInFleet(a, "dies")...)
		upgrade(a, func() { a.Kill(dies.PID) })

		t.Log("the new daemon is the same host, and settles the release's claims")
		testkit.Eventually(t, "the claim of the dead child is released", func() bool { return len(claims(a)) == 1 })
		// If the intent could not be read, the claim would have been written anew, with a later time.
		check.Same(t, "the claim of the live child", claims(a)[0], claim)
		adopted := a.Result(0, ensureInFleet(a, "lives")...)
		check.Same(t, "its pid", adopted.PID, lives.PID)
		check.Same(t, "its generation", adopted.Generation, lives.Generation)

		t.Log("each version respects what the other writes")
		moved := oldB.Result(0, ensureInFleet(b, "dies")...)
		check.Same(t, "the generation rises on the release", moved.Generation > dies.Generation, true)
		check.Same(t, "the holder that the new daemon names", a.Result(5, ensureInFleet(a, "dies")...).Host, "b")
		oldB.Expect(0, "stop", "dies")
		check.Same(t, "the generation rises on the new daemon", a.Result(0, ensureInFleet(a, "dies")...).Generation > moved.Generation, true)
		check.Same(t, "the holder that the release names", oldB.Result(5, ensureInFleet(b, "dies")...).Host, "a")
		check.Same(t, "b's version", b.Status().Daemon.Version, releasedVersion)

		t.Log("each command line reads the other daemon's fleet")
		check.Same(t, "the claims", fmt.Sprint(claims(oldA)), fmt.Sprint(claims(b)))
	})
}

func TestEachVersionObeysTheOthersAttestation(t *testing.T) {
	for _, attested := range []string{"released host", "upgraded host"} {
		t.Run(attested, func(t *testing.T) {
			eachFleet(t, "200ms", func(t *testing.T, r *release, a, b *testkit.Kit) {
				if attested == "released host" {
					a = r.on(a)
				} else {
					b = r.on(b)
				}
				// On a loaded machine, etcd may miss so short a heartbeat, so each step is repeated.
				succeeds := func(k *testkit.Kit, args ...string) {
					testkit.Eventually(t, strings.Join(args, " "), func() bool { return k.Run(args...).Code == 0 })
				}
				succeeds(a, ensureInFleet(a, "x")...)
				child := a.Entry("x").PID
				a.Expect(0, "shutdown")
				succeeds(b, "fleet", "attest", "a", "a mistake")
				succeeds(b, ensureInFleet(b, "x")...)
				a.Expect(0, "daemon", "--detach")
				check.Same(t, "why it ended", a.Await("x", ipc.StateDormant).LastExit.Cause, "taken")
				testkit.IsGone(t, child)
			})
		})
	}
}

// beforeHomes is eachFleet for the one release whose fleets knew of claims alone. A new service waits
// for the other hosts' next heartbeat, so that is short, and answers are awaited.
func beforeHomes(t *testing.T, test func(t *testing.T, r *release, a, b *testkit.Kit)) {
	eachFleet(t, "1s", func(t *testing.T, r *release, a, b *testkit.Kit) {
		if r.name() == "ae46f56" {
			test(t, r, a, b)
		}
	})
}

// awaitAnswer repeats a command while it is unavailable or its ID's host is silent, as either may be on a
// loaded machine. The answer must then have the exit code, and mention the texts.
func awaitAnswer(k *testkit.Kit, code int, words string, texts ...string) {
	k.T.Helper()
	var reply testkit.Reply
	testkit.Eventually(k.T, words+" is answered", func() bool {
		reply = k.Run(strings.Fields("--json " + words)...)
		mentioned := !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(reply.Stdout, text) })
		return reply.Code == code && mentioned || !strings.Contains(reply.Stdout, `"kind":"unavailable"`) && !strings.Contains(reply.Stdout, "host-silent")
	})
	check.Mentions(k.T, reply.Stdout, texts...)
	check.Same(k.T, "the exit code of "+words+", which said "+reply.Stdout, reply.Code, code)
}

func TestBothVersionsRaceForIDs(t *testing.T) {
	eachFleet(t, "30s", func(t *testing.T, r *release, a, b *testkit.Kit) {
		// The children of both share a's locks, so an overlap fails the test.
		both := []*testkit.Kit{a, r.on(b)}
		for _, k := range both {
			k.Declare("app", a.Child(), `scope = "fleet"`)
		}
		for _, k := range both {
			k.Expect(0, "ensure", "app@first")
			k.Expect(0, "stop", "app@first")
		}
		for round := range 12 {
			// From the fourth round on, the fleet remembers the ID from an earlier one.
			id := fmt.Sprint("app@", round%3)
			var racers []*testkit.Pending
			for n := range 4 {
				racers = append(racers, both[(round+n)%2].Start("ensure", id))
			}
			codes := map[int]int{}
			var winner *testkit.Kit
			for n, racer := range racers {
				code := racer.Wait().Code
				codes[code]++
				if code == 0 {
					winner = both[(round+n)%2]
				}
			}
			check.Same(t, "the exit codes", fmt.Sprint(codes), "map[0:2 5:2]")
			winner.Expect(0, "stop", id)
		}
	})
}

func TestHomesAndSuspensionsWaitForTheLastUpgrade(t *testing.T) {
	beforeHomes(t, func(t *testing.T, r *release, a, b *testkit.Kit) {
		oldA, oldB := r.on(a), r.on(b)
		declare := func(k *testkit.Kit, storage string) {
			k.Declare("app", a.Child(), `scope = "fleet"`, storage)
			k.Declare("plain", a.Child(), `scope = "fleet"`)
		}
		runOn := func(id string, hosts ...*testkit.Kit) {
			for _, k := range hosts {
				awaitAnswer(k, 0, "ensure "+id)
				awaitAnswer(k, 0, "stop "+id)
				testkit.Eventually(t, id+" is released", func() bool { return !strings.Contains(k.Run("fleet", "status").Stdout, id) })
			}
		}
		declare(a, "")
		declare(b, "")
		runOn("app@a", oldA)
		runOn("app@b", oldB)
		runOn("app@ab", oldA, oldB)
		runOn("app@ba", oldB, oldA)
		awaitAnswer(oldB, 0, "ensure app@live")
		upgrade(a, func() {})
		runOn("app@new-old", a, oldB)
		runOn("app@old-new", oldB, a)

		t.Log("while b is old")
		check.Mentions(t, a.Expect(0, "fleet", "status").Stdout, "runs an older holdfast")
		awaitAnswer(a, 2, "disable plain@1", "runs an older holdfast", "upgrade it")
		declare(a, `storage = "local"`)
		a.Run("reload") // What it says depends on whether etcd has answered yet.
		awaitAnswer(a, 1, "ensure app@a", "runs an older holdfast", "upgrade it")
		runOn("plain@1", a, oldB)
		runOn("app@late", oldB)

		t.Log("once it is upgraded, even with its old files")
		upgrade(b, func() {})
		for id, home := range map[string]string{"a": "a", "b": "b", "ab": "b", "ba": "a", "live": "b", "new-old": "b", "old-new": "a", "late": "b"} {
			here, other := a, b
			if home == "b" {
				here, other = b, a
			}
			awaitAnswer(other, 5, "ensure app@"+id, `"reason":"elsewhere"`, fmt.Sprintf(`"host":%q`, home))
			awaitAnswer(here, 0, "ensure app@"+id)
		}
		awaitAnswer(a, 0, "disable plain@1")
		awaitAnswer(b, 5, "ensure plain@1", "disabled")
	})
}

func TestAnOldHostThatJoinsAFleetWithHomesStartsNothing(t *testing.T) {
	beforeHomes(t, func(t *testing.T, r *release, a, b *testkit.Kit) {
		a.Declare("app", a.Child(), `scope = "fleet"`, `storage = "local"`)
		awaitAnswer(a, 0, "ensure app@1")
		awaitAnswer(a, 0, "stop app@1")
		b.Declare("app", a.Child(), `scope = "fleet"`)
		for _, id := range []string{"app@1", "app@2"} {
			awaitAnswer(r.on(b), 1, "ensure "+id, "frozen")
		}
		check.Same(t, "the starts", len(a.Noted("start")), 1)
		awaitAnswer(a, 0, "ensure app@3")
		awaitAnswer(a, 0, "stop app@3")

		upgrade(b, func() {})
		awaitAnswer(b, 5, "ensure app@1", `"host":"a"`)
		awaitAnswer(b, 0, "ensure app@2")
	})
}
