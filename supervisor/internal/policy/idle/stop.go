package idle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// Evict asks for the stop of the one of these IDs that has been unused for the
// longest, if reserve agrees at that moment. If none can be stopped now, soon says
// whether one may be in a moment. It runs a second busy_check only while mayWait is true.
func (w *Watch) Evict(ctx context.Context, ids []string, mayWait func() bool, reserve func(id string) bool) (evicted string, soon bool) {
	children := w.find(ids)
	soon = len(children) < len(ids) // One has only just come up, or begun to stop.
	candidates := w.unconnected(children)
	slices.SortFunc(candidates, func(a, b usage) int { return a.lastUsed.Compare(b.lastUsed) })
	for _, u := range candidates {
		if verdict := evictable(u, time.Now()); verdict != atOnce {
			soon = soon || verdict == notYet
			continue
		}
		if w.stopIfUnused(ctx, u, idstate.Evicted, func() bool { return reserve(u.ID) }) {
			return u.ID, false
		}
		if u.HasBusyCheck && !mayWait() {
			break
		}
		// If it has been used or has begun to stop since the look, the next look may find a seat.
		soon = soon || !u.Child.State().Serving() || !w.unusedSince(u)
	}
	return "", soon
}

func (w *Watch) find(ids []string) (found []*watched) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, id := range ids {
		if c := w.children[id]; c != nil {
			found = append(found, c)
		}
	}
	return found
}

// unconnected returns those of the children that are up, not required, and seen to have no connection.
func (w *Watch) unconnected(all []*watched) []usage {
	usages, children := make([]usage, 0, len(all)), make([]Child, 0, len(all))
	for _, c := range all {
		switch {
		case !c.Child.State().Serving():
		case w.isRequired(c.ID):
			c.Meter.Touch()
		default:
			usages = append(usages, usage{c, c.Meter.read()})
			children = append(children, c.Child)
		}
	}
	kept := usages[:0]
	for i, look := range w.config.Look(children) {
		noteLook(usages[i], look)
		if look == (Look{}) {
			kept = append(kept, usages[i])
		}
	}
	return kept
}

// noteLook restarts the idle clock for a connection, and for a look that cannot tell.
func noteLook(before usage, look Look) {
	before.Meter.change(func(now *reading) {
		// A connection during one of holdfast's own checks may be that check's. It only puts off the stop.
		if look.Err != nil || look.Connected && before.checks == now.checks && now.checks.running == 0 {
			now.lastUsed = time.Now()
		}
	})
	var detail string
	if look.Err != nil {
		detail = "it is not stopped when idle, since holdfast cannot tell whether it has connections: " + look.Err.Error()
	}
	before.Child.Explain(detail)
}

func (w *Watch) unusedSince(before usage) bool {
	now := before.Meter.read()
	return now.callers == 0 && now.lastUsed.Equal(before.lastUsed) && !w.isRequired(before.ID)
}

// stopIfUnused asks for the stop of a child that has been found unused, if its
// busy_check and a last look agree, nobody has come since, and reserve is true.
func (w *Watch) stopIfUnused(ctx context.Context, before usage, cause idstate.Cause, reserve func() bool) (asked bool) {
	patience := busyTime
	if cause == idstate.Evicted {
		patience = 2 * connectTime // Other starts queue behind this one.
	}
	if before.HasBusyCheck && saysBusy(ctx, before.watched, patience) {
		return false
	}
	const lastLooksAtOnce = 4
	if w.lastLooks.Enter(ctx, lastLooksAtOnce) != nil {
		return false
	}
	look := before.Child.LastLook()
	w.lastLooks.Leave()
	if look != (Look{}) {
		noteLook(before, look)
		return false
	}
	why := "unused for " + duration.Rough(time.Since(before.lastUsed))
	return before.Child.StopIf(cause, why, func() bool { return w.unusedSince(before) && reserve() })
}

func saysBusy(ctx context.Context, c *watched, patience time.Duration) (busy bool) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var exit ipc.Exit
	var err error
	c.Meter.DuringCheck(func() { exit, err = c.Child.RunBusyCheck(ctx) })
	busy, unclear := isBusy(exit)
	if unclear && c.Meter.read().busyAt.IsZero() && !errors.Is(err, context.Canceled) {
		c.Child.Warn(fmt.Errorf("it counts as busy, since its busy_check gave no answer: %w", cmp.Or(err, errors.New("it "+exits.Describe(exit)))))
	}
	if busy {
		c.Meter.change(func(r *reading) { r.busyAt = time.Now() })
	}
	return busy
}
