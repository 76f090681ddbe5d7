package fleet

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

func declares(service Service) func(*node) {
	return func(n *node) { n.declared = map[string]Service{"app": service} }
}

func (n *node) declare(service Service) {
	declares(service)(n)
	n.Declare(n.declared)
}

// settles runs an ID as its home, and ends it again.
func (n *node) settles(id string) {
	n.Helper()
	generation := n.expect(id, "runs")
	check.NoError(n.T, n.Settle(n.Context(), id, generation))
	n.with(func() {
		n.accounts = append(n.accounts, Account{ID: id, Host: n.settings.Name, Generation: generation})
	})
	n.end(id)
}

func (w world) apply(ops ...etcd.Op) etcd.Reply {
	reply, err := w.etcd.Txn(w.Context(), etcd.Txn{Then: ops})
	check.NoError(w.T, err)
	return reply
}

// oldHost writes the record of a host of the first release.
func (w world) oldHost(name string) {
	w.apply(etcd.Put("/hosts/"+name, `{"version":1,"token":"T","serial":1,"heartbeat":"1s"}`))
}

func TestWhatHindersAClaim(t *testing.T) {
	local, shared := entry{Serial: 1, Local: true}, entry{Serial: 1}
	mine, theirs := Memory{Host: "me"}, Memory{Host: "b"}
	for name, c := range map[string]struct {
		facts facts
		terms Terms
		want  Obstacle
	}{
		"a claim":                     {facts{holder: "b"}, Terms{Purpose: Override}, Held},
		"a home":                      {facts{service: local, memory: theirs}, Terms{Purpose: Tend}, Home},
		"an operator's better home":   {facts{service: local, memory: theirs}, Terms{Purpose: Override}, ""},
		"a last host":                 {facts{service: shared, memory: theirs}, Terms{}, ""},
		"a move":                      {facts{service: shared, memory: Memory{Host: "b", Expected: true}}, Terms{}, Expected},
		"a suspension":                {facts{memory: Memory{Disabled: &ipc.Disabled{}}}, Terms{}, Disabled},
		"a backup":                    {facts{memory: Memory{Disabled: &ipc.Disabled{}}}, Terms{Purpose: Exec}, ""},
		"a stranger":                  {facts{service: shared}, Terms{Existing: true}, Unknown},
		"one that a restore may lack": {facts{service: shared, frozen: true}, Terms{Existing: true}, ""},
		"a cordon":                    {facts{service: shared, memory: mine, cordoned: true}, Terms{}, Cordoned},
		"a cordoned home":             {facts{service: local, memory: mine, cordoned: true}, Terms{}, ""},
		"a restart under a cordon":    {facts{cordoned: true}, Terms{Restarts: true}, ""},
		"a crash under a cordon":      {facts{service: shared, memory: mine, cordoned: true}, Terms{Ordered: true}, ""},
		"a cordoned standby":          {facts{service: shared, memory: theirs, cordoned: true}, Terms{Ordered: true}, Cordoned},
	} {
		c.facts.me = "me"
		var got Obstacle
		if refusal := hinder(c.terms, c.facts); refusal != nil {
			got = refusal.Obstacle
		}
		check.Same(t, name, got, c.want)
	}
}

func TestANewServiceWaitsOnlyForHostsThatMayRunIt(t *testing.T) {
	scenario(t, func(w world) {
		a, stranger, declarer := w.node("a"), w.node("stranger"), w.node("declarer", declares(Service{}))
		stranger.route(cut)
		declarer.route(cut)
		a.declare(Service{Fleet: true})
		a.expect("app@1", "has yet to take note")
		a.expect("other", "runs")
		time.Sleep(time.Minute)
		a.expect("app@1", `host "declarer" is silent`)
		declarer.route(nil)
		time.Sleep(2 * time.Second)
		a.expect("app@1", "runs")

		declarer.route(cut)
		declarer.start()
		listed, err := declarer.Listed("app@2")
		check.NoError(w, err)
		check.Same(w, "whether its next daemon knows, with no etcd", listed.Fleet, true)
	})
}

func TestAHostThatCannotStoreTheRosterHasNotHeededIt(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		b.with(func() { b.full = true })
		a.declare(Service{Fleet: true})
		time.Sleep(time.Minute)
		a.expect("app@1", `host "b" has yet to take note`)
		b.with(func() { b.full = false })
		a.expect("app@1", "runs")
	})
}

func TestAFullDiskSilencesNoHost(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.expect("x", "runs")
		a.with(func() { a.full = true })
		for _, lapse := range []func(){func() { a.route(cut); time.Sleep(time.Minute); a.route(nil) }, a.start} {
			lapse()
			time.Sleep(time.Minute)
			b.expect("x", "alive a")
		}
		b.expect("new", "runs") // No join has passed for a restore.
		check.Same(w, "what it has stopped", len(a.stops()), 0)
	})
}

func TestHomesWaitForTheLastOldHostAndThenKeepAnyOut(t *testing.T) {
	scenario(t, func(w world) {
		w.oldHost("old")
		a := w.node("a", declares(Service{Fleet: true}))
		a.expect("app@shared", "runs")
		_, err := a.Disable(w.Context(), "app@1", ipc.Disabled{})
		check.Mentions(w, fmt.Sprint(err), "runs an older holdfast")
		a.declare(Service{Fleet: true, Local: true})
		a.expect("app@1", "runs an older holdfast")

		// This is how the first release looks for a freeze.
		seenAsFrozen := func() bool {
			return w.apply(etcd.Op{Range: &etcd.Range{Key: []byte("/awaited/"), End: []byte("/awaited0")}}).Results[0].Range.Count > 0
		}
		check.Same(w, "whether old hosts are kept from claiming", seenAsFrozen(), false)
		check.NoError(w, a.Forget(w.Context(), "old"))
		time.Sleep(2 * time.Second)
		a.expect("app@1", "runs")
		check.Same(w, "whether they are once there are homes", seenAsFrozen(), true)
	})
}

func TestARestoreLosesNoHomeAndNoService(t *testing.T) {
	for _, backedUp := range []string{"before the service", "before the move"} {
		t.Run(backedUp, func(t *testing.T) {
			scenario(t, func(w world) {
				a, b := w.node("a"), w.node("b", declares(Service{}))
				backup := w.etcd.Backup()
				a.declare(Service{Fleet: true, Local: true})
				a.settles("app@moved")
				if backedUp == "before the move" {
					backup = w.etcd.Backup()
				}
				generation := a.expect("app@moved", "runs")
				check.NoError(w, a.Rehome(w.Context(), "app@moved", Move{To: "b", Generation: generation}))
				a.end("app@moved")
				b.settles("app@moved")
				b.settles("app@new")
				a.declare(Service{})

				a.Close()
				b.Close()
				w.etcd.Restore(backup)
				_, err := Freeze(w.Context(), a.settings, Awaited{})
				check.NoError(w, err)
				b.start()
				a.start()
				time.Sleep(10 * time.Second)
				a.expect("app@moved", "home b")
				a.expect("app@new", "home b")
				b.expect("app@moved", "runs")
			})
		})
	}
}

func TestAMoveWhoseClaimWasFreedChangesNoHome(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a", declares(Service{Fleet: true, Local: true})), w.node("b", declares(Service{}))
		a.settles("app@1")
		generation := a.expect("app@1", "runs")
		a.route(cut)
		_, err := b.Attest(w.Context(), AttestRequest{Host: "a", Why: "a false word"})
		check.NoError(w, err)
		a.route(nil)
		time.Sleep(2 * time.Second)
		err = a.Rehome(w.Context(), "app@1", Move{To: "b", Generation: generation})
		check.Same(w, "whether it is refused", errors.Is(err, errClaimLost), true)
		b.expect("app@1", "home a")
	})
}

func TestAMemoryThatCannotBeReadIsNotTakenForNone(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a", declares(Service{Fleet: true, Local: true}))
		w.apply(etcd.Put("/known/app@1", `{"version":2,"host":"b"}`))
		a.expect("app@1", "from a later version")
	})
}

func TestARenamedHostLeavesItsClaimsToItsOldName(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("old"), w.node("b")
		a.expect("x", "runs")
		a.with(func() {
			a.stored.Place.Boot = "next"
			clear(a.running)
		})
		a.settings.Name = "new"
		a.start()
		a.expect("y", "runs")
		time.Sleep(time.Minute)
		synctest.Wait()
		b.expect("x", "silent old")
	})
}

func TestWhatCannotBeReadIsNeitherFreeNorOverwritten(t *testing.T) {
	scenario(t, func(w world) {
		const later = `{"version":2}`
		w.apply(etcd.Put("/services/app", later), etcd.Put("/ids/x", later))
		a := w.node("a", declares(Service{Fleet: true}))
		a.expect("app@1", "from a later version")
		check.Same(w, "the entry", w.apply(etcd.Get("/services/app")).Results[0].Value(), later)
		where, err := a.Locate(w.Context(), "x")
		check.NoError(w, err)
		check.Same(w, "the holder", where.Holder, unknownHolder)
	})
}

func TestAPausedHostThatWasForgottenFreezesNothing(t *testing.T) {
	scenario(t, func(w world) {
		a, b, gone := w.node("a"), w.node("b"), w.node("gone")
		gone.Close()
		b.route(cut)
		check.NoError(w, a.Forget(w.Context(), "b"))
		b.route(nil)
		time.Sleep(time.Minute)
		b.expect("x", "runs")
	})
}
