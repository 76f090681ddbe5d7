package supervisor

import (
	"context"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/supervisor/internal/policy/idle"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/internal/turnstile"
)

// slot is what the supervisor knows of one ID. It has two locks.
//
// The mutex guards its fields, and its child's. Only read, update and await take
// it, for the length of a function that neither waits nor calls a seam.
//
// The turn is held while waiting for the disk. It is the right to read or write
// the ID's summary, order and bar, and to give a dormant ID a monitor.
type slot struct {
	id    string
	table *table
	// users is guarded by table.mu. An unused slot is kept only if it is listed.
	users int
	turn  chan struct{}
	// meter counts the ID's callers, and execs is where those of `holdfast exec` queue.
	meter idle.Meter
	execs turnstile.Turnstile
	// moves lets one move at a time through.
	moves turnstile.Turnstile

	mu      sync.Mutex
	changed chan struct{}
	stage   stage
	// listed is true for an ID that has something to show in status.
	listed bool
	// ephemeral is true if it last ran a one-off job, whose owner prunes it.
	ephemeral bool
	// child is nil while the ID is dormant.
	child *child
	// stops counts them, so that a restart can tell that one has overtaken it.
	stops int
	// restarts counts those that are under way, and moves. Other callers leave the next start to them.
	restarts int
	// cancelRetry ends the wait for the retry that orders asks for.
	cancelRetry context.CancelFunc
	// bar is changed on the disk first. It has a Removal for as long as removal is set.
	bar     record.Bar
	removal *removal

	// These two are changed here first, and save makes the disk follow.
	summary record.Summary
	orders  order.State
	unsaved unsaved
}

// stage says how far a slot has got with what an earlier daemon left. No request acts on it before it is loaded.
type stage uint8

const (
	unloaded stage = iota
	// recovering lasts until the life that was found has been adopted, or released.
	recovering
	loaded
)

// read runs look under the mutex.
func (sl *slot) read(look func()) {
	sl.mu.Lock()
	defer sl.mu.Unlock()
	look()
}

// peek is read for one value.
func peek[T any](sl *slot, look func() T) (value T) {
	sl.read(func() { value = look() })
	return value
}

// update runs change under the mutex, and wakes all who await.
func (sl *slot) update(change func()) {
	sl.read(func() {
		change()
		if sl.changed != nil {
			close(sl.changed)
			sl.changed = nil
		}
	})
}

// nextChange needs the mutex held.
func (sl *slot) nextChange() <-chan struct{} {
	if sl.changed == nil {
		sl.changed = make(chan struct{})
	}
	return sl.changed
}

// await returns nil once done is true under the mutex.
func (sl *slot) await(ctx context.Context, done func() bool) error {
	var err error
	for {
		changed := peek(sl, func() <-chan struct{} {
			if done() {
				return nil
			}
			return sl.nextChange()
		})
		if changed == nil {
			return nil
		}
		if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-sl.table.workers.ctx.Done():
			err = errClosing
		}
	}
}

// awaitFor is await that also gives up, with no error, after patience.
func (sl *slot) awaitFor(ctx context.Context, patience time.Duration, done func() bool) error {
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := sl.await(brief, done)
	if ctx.Err() == nil && sl.table.workers.ctx.Err() == nil {
		return nil
	}
	return err
}

// inTurn runs do once nobody else has the turn. Nothing cuts that wait short, since it is only for the disk.
func (sl *slot) inTurn(do func() error) error {
	sl.turn <- struct{}{}
	defer func() { <-sl.turn }()
	return do()
}

// current returns the child and a copy of what it shows, or nil and a dormant view.
func (sl *slot) current() (c *child, now view) {
	sl.read(func() {
		c = sl.child
		if c != nil {
			now = c.view
		}
	})
	return c, now
}

func (sl *slot) currentSummary() record.Summary {
	return peek(sl, func() record.Summary { return sl.summary })
}

// canRest is true of a dormant ID that idles, and of which the disk knows all.
// There may be any number of those, so only their names are kept.
func (sl *slot) canRest() bool {
	// If the clock has been set back, the disk does not know when a brake ends.
	if sl.orders.CrashLooping() && sl.summary.Ended.After(time.Now()) {
		return false
	}
	saved := !sl.unsaved.summary && !sl.unsaved.order && !sl.unsaved.bar
	return sl.stage == loaded && saved && sl.summary.Idles && sl.child == nil && sl.orders.Order() == nil && !sl.ephemeral && sl.checkBar() == nil
}
