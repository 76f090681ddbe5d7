package supervisor

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// table has the slots. Its mutex may be taken under a slot's, and never the other way round.
type table struct {
	// These are for the slots' own use.
	machine *machine.Machine
	workers *workers
	retry   func(context.Context, *slot, *order.Retry)

	mu    sync.Mutex
	slots map[string]*slot
	// resting has the dormant IDs that need no slot: see slot.canRest.
	resting map[string]struct{}
}

func newTable(m *machine.Machine, workers *workers, retry func(context.Context, *slot, *order.Retry)) *table {
	return &table{machine: m, workers: workers, retry: retry, slots: map[string]*slot{}, resting: map[string]struct{}{}}
}

// enter returns the slot of an ID, which stays valid until leave.
func (t *table) enter(text string) (*slot, error) {
	id, err := ident.Parse(text)
	if err != nil {
		return nil, refuse.With(ipc.KindInvalid, "%v", err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	sl := t.slots[id]
	if sl == nil {
		sl = &slot{id: id, table: t, turn: make(chan struct{}, 1)}
		t.slots[id] = sl
	}
	sl.users++
	return sl, nil
}

// hold is enter for a slot that is already in use.
func (t *table) hold(sl *slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sl.users++
}

func (t *table) leave(sl *slot) {
	t.mu.Lock()
	defer t.mu.Unlock()
	sl.users--
	if sl.users > 0 {
		return
	}
	// With no other user, nobody can be writing the slot.
	rests := sl.canRest()
	if rests {
		t.resting[sl.id] = struct{}{}
	} else if sl.stage != unloaded {
		delete(t.resting, sl.id)
	}
	if rests || !sl.listed {
		delete(t.slots, sl.id)
	}
}

// background runs job while the slot stays valid, unless shutdown has begun.
func (t *table) background(sl *slot, job func()) bool {
	if !t.workers.admit() {
		return false
	}
	t.hold(sl)
	go func() {
		defer t.workers.done()
		defer t.leave(sl)
		job()
	}()
	return true
}

// ids lists those that have a slot, and with resting also those that rest.
func (t *table) ids(resting bool) []string {
	t.mu.Lock()
	ids := slices.Collect(maps.Keys(t.slots))
	if resting {
		ids = slices.AppendSeq(ids, maps.Keys(t.resting))
	}
	t.mu.Unlock()
	slices.Sort(ids)
	return slices.Compact(ids)
}

// each calls visit with the slots in turn.
func (t *table) each(visit func(*slot)) {
	for _, id := range t.ids(false) {
		if sl, err := t.enter(id); err == nil {
			visit(sl)
			t.leave(sl)
		}
	}
}

// restingBesides counts the resting IDs that are not among these entries.
func (t *table) restingBesides(entries []ipc.Entry) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	count := len(t.resting)
	for _, entry := range entries {
		if _, rests := t.resting[entry.ID]; rests {
			count--
		}
	}
	return count
}
