package fleet

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
)

func TestAFenceReleasesOnlyOnSuccessAndOnlyEarlierClaims(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.expect("old", "runs")
		a.expect("renewed", "runs")
		b.fence = func(string) error { return errors.New("exit 1") }
		_, err := b.Fence(w.Context(), FenceRequest{"a"})
		check.Mentions(w, fmt.Sprint(err), "nothing was released")
		check.Same(w, "the holder", w.holder("old"), "a")
		b.fence = func(string) error {
			a.start()
			a.end("renewed")
			a.expect("renewed", "runs")
			a.expect("new", "runs")
			a.Close()
			return nil
		}
		_, err = b.Fence(w.Context(), FenceRequest{"a"})
		check.NoError(w, err)
		check.Same(w, "the holders", fmt.Sprint([]string{w.holder("old"), w.holder("renewed"), w.holder("new")}), "[ a a]")
	})
}

func TestTwoHostsDoNotFenceEachOther(t *testing.T) {
	scenario(t, func(w world) {
		a, b, c := w.node("a"), w.node("b"), w.node("c")
		a.fence = func(string) error {
			_, err := b.Fence(w.Context(), FenceRequest{"a"})
			check.Mentions(w, fmt.Sprint(err), `"a" is fencing this one`)
			_, err = c.Fence(w.Context(), FenceRequest{"b"})
			check.Mentions(w, fmt.Sprint(err), `"a" is already fencing`)
			a.route(cut)
			return errors.New("exit 1")
		}
		_, err := a.Fence(w.Context(), FenceRequest{"b"})
		check.Mentions(w, fmt.Sprint(err), "exit 1")
		// The mark that it could not remove goes when it comes back.
		a.route(nil)
		time.Sleep(2 * time.Second)
		b.fence = func(string) error { return nil }
		_, err = b.Fence(w.Context(), FenceRequest{"a"})
		check.NoError(w, err)
	})
}

func TestFenceAfterOnlyRunsTheCommand(t *testing.T) {
	scenario(t, func(w world) {
		var runs atomic.Int32
		var works atomic.Bool
		a, idle := w.node("a"), w.node("idle")
		b := w.node("b", func(n *node) {
			n.settings.FenceAfter = time.Minute
			n.fence = func(host string) error {
				runs.Add(1)
				if host != "a" || !works.Load() {
					return errors.New("exit 1")
				}
				return nil
			}
		})
		a.expect("x", "runs")
		idle.Close()
		// The silence of etcd is not that of a host.
		a.route(cut)
		b.route(cut)
		time.Sleep(time.Hour)
		b.route(nil)
		time.Sleep(50 * time.Second)
		check.Same(w, "the fences before the time", runs.Load(), 0)
		time.Sleep(30 * time.Second)
		check.Same(w, "the fences", runs.Load(), 1)
		b.expect("x", "silent a")
		works.Store(true)
		time.Sleep(5 * time.Minute)
		check.Same(w, "the fences in the end", runs.Load(), 2)
		b.expect("x", "runs")
	})
}

func TestAHostWhoseClaimsWereTakenStopsThem(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.expect("x", "runs")
		a.expect("y", "runs")
		attest := func(host, why string) string {
			freed, err := b.Attest(w.Context(), AttestRequest{host, why})
			return fmt.Sprint(freed.IDs, err)
		}
		check.Mentions(w, attest("a", "a guess"), "is alive")
		check.Mentions(w, attest("b", "a guess"), "is alive")
		check.Mentions(w, attest("a", " "), "says why")
		check.Mentions(w, attest("c", "a typo"), "has no host")
		check.Mentions(w, attest("-f", "an option"), "not a host's name")
		a.route(cut)
		check.Same(w, "what is freed", attest("a", "a mistake"), "[x y] <nil>")
		b.expect("x", "runs")
		a.route(nil)
		time.Sleep(2 * time.Second)
		check.Mentions(w, fmt.Sprint(a.stops()), `x: this host was attested on b: a mistake, and host "b" has claimed it`, "y: this host was attested")
		check.Same(w, "the holders", w.holder("x")+w.holder("y"), "b")
	})
}

func TestARestoreFreezesClaimsUntilEachHostIsAccountedFor(t *testing.T) {
	for _, noticed := range []bool{true, false} {
		t.Run(fmt.Sprint("noticed=", noticed), func(t *testing.T) {
			scenario(t, func(w world) {
				a, b, c := w.node("a"), w.node("b"), w.node("c")
				a.expect("moved", "runs")
				a.expect("ended", "runs")
				backup := w.etcd.Backup()
				time.Sleep(time.Hour)
				a.end("moved")
				a.end("ended")
				b.expect("moved", "runs")
				b.expect("new", "runs")
				last := c.expect("lost", "runs")
				c.Close()
				a.route(cut)
				if !noticed {
					b.Close()
				}
				w.etcd.Restore(backup)
				if !noticed {
					_, err := c.Restored(w.Context(), Awaited{})
					check.NoError(w, err)
					b.start()
				}
				time.Sleep(3 * time.Second)
				a.route(nil)
				time.Sleep(time.Minute)
				a.expect("lost", "frozen")
				check.Same(w, "the holders", fmt.Sprint([]string{w.holder("moved"), w.holder("ended"), w.holder("new")}, b.stops()), "[b  b] []")
				_, err := a.Attest(w.Context(), AttestRequest{"c", "it is off"})
				check.NoError(w, err)
				check.Same(w, "the generation rises", a.expect("lost", "runs") > last, true)
			})
		})
	}
}

func TestAnEmptyEtcdCanBeToldWhomToAwait(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		b.expect("x", "runs")
		a.Close()
		b.Close()
		w.etcd.Restore(fakeetcd.Snapshot{})
		a.start()
		_, err := a.Restored(w.Context(), Awaited{[]string{"b"}})
		check.NoError(w, err)
		time.Sleep(time.Minute)
		a.expect("x", "frozen")
		b.start()
		time.Sleep(3 * time.Second)
		a.expect("x", "alive b")
		a.expect("y", "runs")
	})
}
