package supervisor

import (
	"cmp"
	"path/filepath"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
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
	machine := host.Observe(places.Dir(dir))
	s, err := newSupervisor(Config{Dir: dir}, seams{machine, machine, machine, machine, store})
	if err != nil {
		return nil, err
	}
	defer s.cancel()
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
			return nil, refuse(ipc.KindInvalid, "%v", err)
		}
		entries[i] = s.inspect(id)
	}
	return entries, nil
}

func (s *Supervisor) inspect(id string) ipc.Entry {
	f, err := s.examine(id)
	if err != nil {
		entry := s.dormantEntry(id, f.summary)
		entry.State, entry.PID = ipc.StateRetained, f.life.Leader().PID
		entry.Retained = retention(f.life, string(watch.ObserveFailed), err.Error())
		entry.Retained.CannotTell = err.Error()
		return entry
	}
	if f.state == ipc.StateDormant {
		entry := s.dormantEntry(id, f.summary)
		if f.ended != 0 {
			entry.LastExit, entry.Detail = cmp.Or(f.life.LeaderExit, &ipc.Exit{}), "it ended while no daemon ran"
		}
		if f.Order != nil {
			entry.Detail = "it has an order, which the next daemon will carry out"
		}
		return entry
	}
	entry := s.lifeEntry(id, f.summary, f.life, f.state)
	if entry.LockHeld = f.Claimed; f.state != ipc.StateReady {
		return entry
	}
	var survivor proc.Identity
	if _, err = s.sockets.QuickCheck(f.life); err == nil {
		survivor, _, err = s.processes.Survivor(f.life.Tree)
	}
	entry.PID = cmp.Or(survivor.PID, entry.PID)
	return withFault(entry, err)
}
