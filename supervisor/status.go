package supervisor

import (
	"cmp"
	"context"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/recovery"
)

// Status reports on the given IDs, or on all that are known. An ID that has
// never run is dormant.
func (s *Supervisor) Status(ids ...string) ([]ipc.Entry, error) {
	if len(ids) == 0 {
		return s.status(s.table.ids(true), true)
	}
	return s.status(ids, false)
}

// BriefStatus is Status of all IDs, but only counts those that are dormant and
// would have to be read from the disk.
func (s *Supervisor) BriefStatus() (entries []ipc.Entry, dormant int) {
	entries, _ = s.status(s.table.ids(false), true) // Only a bad ID is an error.
	return entries, s.table.restingBesides(entries)
}

// AddUsage fills in the Usage of the entries that are live, where it can be read.
func (s *Supervisor) AddUsage(entries []ipc.Entry) {
	var all errgroup.Group
	all.SetLimit(64) // Several are read at once, so that they share their passes over /proc.
	lives := make([]record.Life, len(entries))
	for i := range entries {
		if entries[i].PID == 0 {
			continue
		}
		all.Go(func() error {
			_, _ = s.with(entries[i].ID, func(sl *slot) (none ipc.Result, _ error) {
				_, now := sl.current()
				lives[i] = now.life
				return none, nil
			})
			if memory, cpu, err := s.machine.Processes.Usage(machine.OwnTree(lives[i])); err != nil {
				entries[i].Detail = cmp.Or(entries[i].Detail, "cannot read its usage: "+err.Error())
			} else if memory > 0 {
				entries[i].Usage = &ipc.Usage{MemoryBytes: memory, CPUSeconds: cpu.Seconds()}
			}
			return nil
		})
	}
	_ = all.Wait()
	var measured []*ipc.Entry
	var measuredLives []record.Life
	for i := range entries {
		if entries[i].Usage != nil {
			measured = append(measured, &entries[i])
			measuredLives = append(measuredLives, lives[i])
		}
	}
	for i, use := range s.machine.Sockets.Connections(measuredLives) {
		measured[i].Usage.Connections = use.Known()
		if use.Err != nil {
			measured[i].Detail = cmp.Or(measured[i].Detail, "cannot count its connections: "+use.Err.Error())
		}
	}
}

func (s *Supervisor) status(ids []string, onlyListed bool) ([]ipc.Entry, error) {
	entries := make([]ipc.Entry, 0, len(ids))
	for _, id := range ids {
		sl, err := s.table.enter(id)
		if err != nil {
			return nil, err
		}
		entry, _ := s.freshEntry(sl)
		if !onlyListed && entry.DataDir == "" {
			service, _, _ := s.machine.Planner.Service(sl.id, "") // If that cannot be read, there is none to show.
			entry.DataDir = service.DataDir
		}
		if !onlyListed || peek(sl, func() bool { return sl.listed || sl.child != nil }) {
			entries = append(entries, entry)
		}
		s.table.leave(sl)
	}
	return entries, nil
}

// Await calls until with the ID's status now and after each change, and returns
// the first that satisfies it; after an error, the last.
func (s *Supervisor) Await(ctx context.Context, id string, until func(ipc.Entry) bool) (ipc.Entry, error) {
	sl, err := s.table.enter(id)
	if err != nil {
		return ipc.Entry{}, err
	}
	defer s.table.leave(sl)
	for {
		changed := peek(sl, sl.nextChange)
		entry, isLoaded := s.freshEntry(sl)
		if until(entry) {
			return entry, nil
		}
		// Nothing tells of the end of whatever keeps the records from being loaded.
		var tryAgain <-chan time.Time
		if !isLoaded {
			tryAgain = time.After(time.Second)
		}
		select {
		case <-changed:
		case <-tryAgain:
		case <-ctx.Done():
			return entry, ctx.Err()
		case <-s.workers.ctx.Done():
			return entry, errClosing
		}
	}
}

// freshEntry is entry after a look at a child that should be ready.
func (s *Supervisor) freshEntry(sl *slot) (_ ipc.Entry, isLoaded bool) {
	if err := s.load(sl); err != nil && peek(sl, func() bool { return sl.stage == unloaded }) {
		entry := recovery.Inspect(s.workers.ctx, s.machine, sl.id)
		entry.Detail = "cannot take over its records yet: " + err.Error()
		return entry, false
	}
	c, before := sl.current()
	if before.state.Phase() != idstate.Ready {
		return s.entry(sl), true
	}
	fault := s.probeForStatus(c)
	entry := s.entry(sl)
	if fault != nil && entry.State == ipc.StateReady && entry.Generation == before.life.Generation {
		entry = answer.WithFault(entry, fault)
	}
	return entry, true
}

func (s *Supervisor) entry(sl *slot) (entry ipc.Entry) {
	var now view
	sl.read(func() {
		entry = answer.DormantEntry(sl.id, s.machine.Dir.Lock(sl.id), sl.summary)
		if sl.child == nil {
			entry = answer.WithOrder(entry, sl.orders)
		} else {
			now = sl.child.view
		}
		var failure string
		if sl.removal != nil {
			failure = sl.removal.failure
		}
		entry = answer.WithBar(entry, sl.bar, failure)
	})
	if now.state.Phase() == idstate.Dormant {
		return entry
	}
	entry = s.machine.WithLife(s.workers.ctx, entry, now.life, now.state)
	entry.LockHeld = now.locked
	entry.Detail = cmp.Or(entry.Detail, now.detail)
	entry.Requires = now.requires()
	if claimed, rival := s.lateClaim(sl.id); claimed {
		entry.Scope = spec.ScopeFleet
	} else if rival != nil {
		entry.Detail = answer.Rivalled(sl.id, rival).Message
	}
	entry.Outdated = now.service.outdated
	entry.LastUsed = sl.meter.LastUsed()
	return entry
}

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
	m, err := newMachine(Config{Dir: dir}, realSeams(local, store))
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
		entries[i] = recovery.Inspect(context.Background(), m, id)
	}
	return entries, nil
}
