package compat_test

import (
	"fmt"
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
