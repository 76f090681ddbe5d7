package supervisor

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// slot is the supervisor's view of one ID. Its mutex guards all that follows it,
// and the child. It is never held while waiting or writing to the disk.
type slot struct {
	id string
	// users is guarded by Supervisor.mu. An unused slot is kept only if listed.
	users int

	mu      sync.Mutex
	changed chan struct{}
	// loaded is true once the records have been read and acted on.
	loaded bool
	// listed is true for an ID that has something to show in status.
	listed bool
	// ephemeral is true if it last ran a one-off job, whose owner prunes it.
	ephemeral bool
	child     *child
	// brakeUntil is when a crash-looping ID may be spawned again.
	brakeUntil time.Time
	// stops counts them, so that a restart can tell that one has overtaken it.
	stops int
	// callers counts the ensures in flight, and execs are those that queue for the ID.
	callers int
	execs   turnstile

	// These two are changed here first, and save makes the disk follow.
	summary record.Summary
	order   order
	unsaved unsaved
	// onDisk is true while someone has the turn at the slot's records.
	onDisk bool
}

// enter returns the slot of an ID, which stays valid until leave.
func (s *Supervisor) enter(text string) (*slot, error) {
	id, err := ident.Parse(text)
	if err != nil {
		return nil, refuse(ipc.KindInvalid, "%v", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	sl := s.slots[id]
	if sl == nil {
		sl = &slot{id: id}
		s.slots[id] = sl
	}
	sl.users++
	return sl, nil
}

// hold is enter for a slot that is already in use.
func (s *Supervisor) hold(sl *slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sl.users++
}

func (s *Supervisor) leave(sl *slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// With no other user, nobody can be writing the slot.
	if sl.users--; sl.users > 0 {
		return
	}
	if sl.canRest() {
		s.resting[sl.id] = struct{}{}
	} else if sl.loaded {
		delete(s.resting, sl.id)
	}
	if sl.canRest() || !sl.listed {
		delete(s.slots, sl.id)
	}
}

// canRest is true of a dormant ID that idles, and of which the disk knows all.
// There may be any number of those, so only their names are kept. If the clock
// has been set back, the disk does not know when a brake ends.
func (sl *slot) canRest() bool {
	if sl.summary.ShortLives >= maxShortLives && sl.summary.Ended.After(time.Now()) {
		return false
	}
	return sl.loaded && sl.summary.Idles && sl.child == nil && sl.order.Order == nil && !sl.ephemeral && !sl.unsaved.summary && !sl.unsaved.order
}

// knownIDs lists those that have a slot, and with resting also those that rest.
func (s *Supervisor) knownIDs(resting bool) []string {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.slots))
	if resting {
		ids = slices.AppendSeq(ids, maps.Keys(s.resting))
	}
	s.mu.Unlock()
	slices.Sort(ids)
	return slices.Compact(ids)
}

// eachSlot calls visit with the slots in turn, locked.
func (s *Supervisor) eachSlot(visit func(*slot)) {
	for _, id := range s.knownIDs(false) {
		if sl, err := s.enter(id); err == nil {
			sl.mu.Lock()
			visit(sl)
			sl.mu.Unlock()
			s.leave(sl)
		}
	}
}

// with runs do on the ID's slot, locked and loaded.
func (s *Supervisor) with(id string, do func(*slot) (ipc.Result, error)) (ipc.Result, error) {
	sl, err := s.enter(id)
	if err != nil {
		return ipc.Result{}, err
	}
	defer s.leave(sl)
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if err := s.load(sl); err != nil {
		return s.blocked(sl.id, err)
	}
	return do(sl)
}

// The methods below need sl.mu held.

// announce wakes everyone who waits for a change.
func (sl *slot) announce() {
	if sl.changed != nil {
		close(sl.changed)
		sl.changed = nil
	}
}

func (sl *slot) nextChange() <-chan struct{} {
	if sl.changed == nil {
		sl.changed = make(chan struct{})
	}
	return sl.changed
}

// unlocked runs do without the slot's mutex.
func (sl *slot) unlocked(do func()) {
	sl.mu.Unlock()
	defer sl.mu.Lock()
	do()
}

// await waits, without the slot's mutex, until done is true under it.
func (s *Supervisor) await(ctx context.Context, sl *slot, done func() bool) (err error) {
	for err == nil && !done() {
		changed := sl.nextChange()
		sl.unlocked(func() {
			select {
			case <-changed:
			case <-ctx.Done():
				err = context.Cause(ctx)
			case <-s.ctx.Done():
				err = errClosing
			}
		})
	}
	if err != nil && done() {
		return nil
	}
	return err
}

// awaitFor is await that also gives up, with no error, after patience.
func (s *Supervisor) awaitFor(ctx context.Context, sl *slot, patience time.Duration, done func() bool) error {
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := s.await(brief, sl, done); err != nil && (ctx.Err() != nil || s.ctx.Err() != nil) {
		return err
	}
	return nil
}
