package fleet

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// reboot ends the node's daemon and processes, and starts a daemon on a sound network.
func (n *node) reboot() {
	n.Close()
	n.route(nil)
	n.stored.Place.Boot += "+"
	n.running = map[string]bool{}
	n.start()
}

// clone starts a copy of the node's disk, on a machine with the same ID.
func (n *node) clone() *node {
	return n.node(n.settings.Name, func(clone *node) {
		clone.stored, _ = n.Load()
		clone.stored.Place.Boot = "cloned"
	})
}

func (n *node) savedAsCopy() bool {
	stored, _ := n.Load()
	return stored.Identity.Copy
}

// writesDuring returns the writes that the node sends in a span of time. Unless
// they are delivered, it hears nothing of them, though its reads are answered.
func (n *node) writesDuring(span time.Duration, delivered bool) (writes []etcd.Txn) {
	n.route(func(txn etcd.Txn) (etcd.Reply, error) {
		if len(txn.If) > 0 {
			n.with(func() { writes = append(writes, txn) })
			if !delivered {
				return cut(txn)
			}
		}
		return n.etcd.Txn(n.Context(), txn)
	})
	time.Sleep(span)
	n.Close()
	return writes
}

// landSlowly sends late requests to etcd, and returns how many were applied. After
// each of those it waits for almost as long as makes a host silent.
func (w world) landSlowly(late []etcd.Txn) (applied int) {
	time.Sleep(3 * time.Second)
	for _, txn := range late {
		reply, err := w.etcd.Txn(w.Context(), txn)
		check.NoError(w, err)
		if reply.Succeeded {
			applied++
			time.Sleep(4 * time.Second)
		}
	}
	return applied
}

func TestLateRequestsDoNotMakeARebootedHostACopy(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		late := a.writesDuring(time.Minute, false) // a heartbeat, and then many joins
		a.reboot()
		check.Same(w, "the late requests that are applied", w.landSlowly(slices.Concat(late, late)), lateWrites)
		check.Same(w, "the holder during the wait", w.holder("x"), "a")
		time.Sleep(3 * time.Second)
		check.Same(w, "it is marked as a copy", a.savedAsCopy(), false)
		check.Same(w, "the holder", w.holder("x"), "")
		a.expect("x", "runs")
	})
}

func TestRequestsRepeatedAfterARestoreDoNotMakeARebootedHostACopy(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		backup := w.etcd.Backup()
		repeated := a.writesDuring(6500*time.Millisecond, true)
		w.etcd.Restore(backup)
		_, err := Freeze(w.Context(), a.settings, Awaited{})
		check.NoError(w, err)
		a.reboot()
		check.Same(w, "the heartbeats that are applied again", w.landSlowly(repeated), 6)
		time.Sleep(4 * time.Second)
		check.Same(w, "it is marked as a copy", a.savedAsCopy(), false)
		a.expect("x", "runs")
	})
}

func TestACloneIsMarkedWithoutDisturbingTheOriginal(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		before, _ := a.Load()
		clone := a.clone()
		time.Sleep(4500 * time.Millisecond)
		check.Same(w, "the clone is marked", clone.savedAsCopy(), true)
		after, _ := a.Load()
		check.Same(w, "the original's joins", after.Identity.Serial, before.Identity.Serial)
		a.Close()
		clone.reboot()
		time.Sleep(time.Minute)
		clone.expect("y", "another copy")
		check.Same(w, "the holder", w.holder("x"), "a")
	})
}

func TestACloneStaysOutAfterARestore(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		w.node("b").Close() // so that the freeze lasts
		clone := a.clone()
		_, err := Freeze(w.Context(), a.settings, Awaited{})
		check.NoError(w, err)
		time.Sleep(time.Minute)
		clone.expect("y", "another copy")
		check.Same(w, "the holder", w.holder("x"), "a")
	})
}

// The mark of a real clone looks the same, so nothing but an operator's word may lift it.
func TestAnAttestationLiftsAWrongMark(t *testing.T) {
	scenario(t, func(w world) {
		a := w.node("a")
		a.expect("x", "runs")
		a.Close()
		a.stored.Identity.Copy = true
		a.reboot()
		time.Sleep(time.Minute)
		a.expect("y", "holdfast fleet attest a WHY")
		freed, err := a.Attest(w.Context(), AttestRequest{"a", "there is no copy"})
		check.NoError(w, err)
		check.Same(w, "what is freed", fmt.Sprint(freed.IDs), "[x]")
		a.expect("x", "runs")
		check.Same(w, "it is marked as a copy", a.savedAsCopy(), false)
	})
}

func TestARebootedHostSaysWhereAnIDIsWhileItWaits(t *testing.T) {
	scenario(t, func(w world) {
		a, b := w.node("a"), w.node("b")
		a.expect("own", "runs")
		b.expect("other", "runs")
		a.reboot()
		a.expect("other", "alive b")
		a.expect("own", "after a reboot")
		a.expect("free", "after a reboot")
	})
}
