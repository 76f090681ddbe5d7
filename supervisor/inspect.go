package supervisor

import (
	"cmp"
	"context"
	"path/filepath"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// Inspect is Status for a directory that has no supervisor. It reads the
// records and looks at the processes, and neither locks nor changes anything.
func Inspect(dir string, ids ...string) ([]ipc.Entry, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	store, err := record.Open(places.Dir(dir))
	if err != nil {
		return nil, err
	}
	local := host.Observe(places.Dir(dir))
	machine, err := newMachine(Config{Dir: dir}, seams{local, local, local, local, store})
	if err != nil {
		return nil, err
	}
	// Listing also shows whether the records can be read at all.
	all, err := store.IDs()
	if err != nil {
		return nil, err
	}
	if len(ids) == 0 {
		ids = all
	}
	entries := make([]ipc.Entry, len(ids))
	for i, text := range ids {
		id, err := ident.Parse(text)
		if err != nil {
			return nil, refuse.With(ipc.KindInvalid, "%v", err)
		}
		entries[i] = machine.inspect(context.Background(), id)
	}
	return entries, nil
}

// inspect is the status of an ID that no monitor has taken over.
func (m *machine) inspect(ctx context.Context, id string) ipc.Entry {
	f, err := m.examine(ctx, id)
	entry := answer.DormantEntry(id, m.dir.Lock(id), f.summary)
	if err != nil {
		entry.State, entry.PID = ipc.StateRetained, f.life.Leader().PID
		entry.Retained = retention(f.life, string(watch.ObserveFailed), err.Error())
		entry.Retained.CannotTell = err.Error()
		return entry
	}
	if f.state.Phase() == idstate.Dormant {
		if f.ended != 0 {
			entry.LastExit = cmp.Or(f.life.LeaderExit, &ipc.Exit{})
			entry.Detail = "it ended while no daemon ran"
		}
		if f.Order != nil {
			entry.Detail = "it has an order, which the next daemon will carry out"
		}
		return entry
	}
	entry = m.withLife(ctx, entry, f.life, f.state)
	entry.LockHeld = f.Claimed
	if f.state.Phase() != idstate.Ready {
		return entry
	}
	if _, err := m.sockets.QuickCheck(f.life); err != nil {
		return answer.WithFault(entry, err)
	}
	survivor, _, err := m.processes.Survivor(f.life.Tree)
	entry.PID = cmp.Or(survivor.PID, entry.PID)
	return answer.WithFault(entry, err)
}

func (m *machine) withLife(ctx context.Context, dormant ipc.Entry, life record.Life, state idstate.State) ipc.Entry {
	entry := answer.WithLife(dormant, life, state.Shown())
	if state.Phase() == idstate.Retained {
		evidence := m.evidence(ctx, entry.ID, life)
		entry.Retained, entry.PID = evidence.Retention, evidence.PID
	}
	return entry
}
