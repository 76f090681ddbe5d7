package fleet

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

func TestACopyUnderANewNameLeavesTheOriginalsClaims(t *testing.T) {
	for _, full := range []bool{false, true} {
		t.Run(fmt.Sprint("full=", full), func(t *testing.T) {
			scenario(t, func(w world) {
				a := w.node("a")
				a.expect("x", "runs")
				w.etcd.Fill(full)
				copied := w.node("b", func(n *node) {
					original, _ := a.Load()
					n.stored.Intents = original.Intents
				})
				time.Sleep(time.Minute)
				w.etcd.Fill(false)
				time.Sleep(2 * time.Second)
				copied.expect("x", "alive a")
			})
		})
	}
}

func TestADirectoryThatIsRefusedItsNameCanTakeAnother(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		copied := w.node("a", func(n *node) {
			n.stored, _ = a.Load()
			n.stored.Place.Inode++
		})
		copied.expect("y", "set another name")
		time.Sleep(2 * time.Second)
		renamed := copied.settings
		renamed.Name = "b"
		check.NoError(w, copied.Configure(&renamed))
		copied.expect("y", "runs")
		copied.expect("x", "alive a")
	})
}

func TestAnIDThatEndsUnderARefusedBlockIsLookedAtAgain(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		a.Close()
		renamed := a.settings
		renamed.Name = "b"
		m := New(a, func(ipc.Event) {})
		defer m.Close()
		check.Mentions(w, fmt.Sprint(m.Configure(&renamed)), "keep that name")
		m.Attend(Local{Review: func(string) error { return nil }})
		m.Release("x", release.Exited)
		check.NoError(w, m.Configure(&a.settings))
		check.Same(w, "the holder until it has been", w.holder("x"), "a")
		m.Release("x", release.Exited)
		check.Same(w, "the holder", w.holder("x"), "")
	})
}

func TestAFenceThatARestoreBringsBackStopsNothing(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.Close()
		_, err := b.Attest(w.Context(), AttestRequest{"a", "it is off"})
		check.NoError(w, err)
		backup := w.etcd.Backup()
		a.start()
		a.expect("x", "runs")
		a.Close()
		b.Close()
		w.etcd.Restore(backup)
		_, err = Freeze(w.Context(), b.settings, Awaited{})
		check.NoError(w, err)
		a.start()
		check.Same(w, "the holder, and what is stopped", fmt.Sprint(w.holder("x"), a.stops()), "a[]")
	})
}

func TestNobodyStandsByInAFleetThatHasBeenLeft(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		check.NoError(w, a.Configure(nil))
		returned := false
		go func() {
			a.Standby(w.Context(), "x", "held b")
			returned = true
		}()
		synctest.Wait()
		check.Same(w, "it returns", returned, true)
	})
}
