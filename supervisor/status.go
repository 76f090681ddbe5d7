package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/ipc"
)

// Status reports on the given IDs, or on all that are known. An ID that has
// never run is dormant.
func (s *Supervisor) Status(ids ...string) ([]ipc.Entry, error) {
	all := len(ids) == 0
	if all {
		ids = s.allIDs()
	}
	entries := make([]ipc.Entry, 0, len(ids))
	for _, id := range ids {
		sl, err := s.enter(id)
		if err != nil {
			return nil, err
		}
		sl.mu.Lock()
		if entry := s.currentEntry(sl); !all || sl.listed || sl.tenure != nil {
			entries = append(entries, entry)
		}
		sl.mu.Unlock()
		s.leave(sl)
	}
	return entries, nil
}

// Await calls until with the ID's status now and after each change, and returns
// the first that satisfies it; after an error, the last.
func (s *Supervisor) Await(ctx context.Context, id string, until func(ipc.Entry) bool) (ipc.Entry, error) {
	sl, err := s.enter(id)
	if err != nil {
		return ipc.Entry{}, err
	}
	defer s.leave(sl)
	for {
		sl.mu.Lock()
		changed := sl.nextChange()
		entry := s.currentEntry(sl)
		sl.mu.Unlock()
		if until(entry) {
			return entry, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return entry, ctx.Err()
		case <-s.ctx.Done():
			return entry, errClosing
		}
	}
}

// currentEntry is entry after a fresh look. It needs sl.mu held.
func (s *Supervisor) currentEntry(sl *slot) ipc.Entry {
	if err := s.load(sl); err != nil && !sl.loaded {
		entry := s.inspect(&slot{id: sl.id})
		entry.Detail = "cannot take over its records yet: " + err.Error()
		return entry
	}
	var fault error
	if t := sl.tenure; t != nil && t.serving() && t.state == ipc.StateReady {
		if fault = t.glance(); !t.serving() {
			fault = nil
		}
	}
	entry := s.entry(sl)
	if fault != nil {
		entry.State, entry.Detail = ipc.StateUnreachable, fault.Error()
	}
	return entry
}

// entry needs sl.mu held.
func (s *Supervisor) entry(sl *slot) ipc.Entry {
	t := sl.tenure
	if t == nil {
		entry := s.dormantEntry(sl)
		if left := time.Until(sl.brakeUntil); left > 0 {
			entry.State = ipc.StateBackoff
			entry.Detail = fmt.Sprintf("crash loop: %d short lives in a row; no spawn for %s", sl.memory.ShortLives, duration.Rough(left))
		} else if sl.order.cancel != nil {
			entry.State, entry.Detail = ipc.StateBackoff, sl.order.lastFailure
		}
		return entry
	}
	state := t.state
	if t.stopAsked {
		state = ipc.StateStopping
	}
	entry := s.lifeEntry(sl, t.life, state)
	entry.LockHeld, entry.Detail = t.locked, cmp.Or(entry.Detail, t.detail)
	return entry
}

func (s *Supervisor) dormantEntry(sl *slot) ipc.Entry {
	return ipc.Entry{
		ID: sl.id, State: ipc.StateDormant, Socket: sl.memory.Socket, LockPath: s.lockPath(sl.id),
		Since: sl.memory.Ended, Generation: sl.memory.Generation, LastExit: sl.memory.LastExit,
	}
}

func (s *Supervisor) lifeEntry(sl *slot, life record.Life, state ipc.State) ipc.Entry {
	entry := s.dormantEntry(sl)
	entry.State, entry.PID, entry.Socket = state, life.Leader().PID, life.Socket
	entry.Since, entry.Generation = life.Since, life.Generation
	if life.Attached {
		entry.Detail = "held by " + describeHolder(life)
	}
	if state == ipc.StateRetained && life.Retained != nil {
		retention := *life.Retained
		var pid int
		pid, retention.Alive, _ = s.sighted(life)
		entry.PID, entry.Retained = cmp.Or(pid, entry.PID), &retention
	}
	return entry
}

// sighted names a process of a life that can be seen alive.
func (s *Supervisor) sighted(life record.Life) (pid int, alive bool, err error) {
	survivor, alive, err := s.machine.Survivor(visible(life))
	if err == nil && !alive && life.Blind() {
		survivor, err = s.machine.Server(s.ctx, life)
		if alive = err == nil; errors.Is(err, probe.ErrNoListener) {
			err = nil
		}
	}
	return survivor.PID, alive, err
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
	s := newSupervisor(Config{Dir: dir}, host.Observe(places.Dir(dir)), store)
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
		entries[i] = s.inspect(&slot{id: id})
	}
	return entries, nil
}

func (s *Supervisor) inspect(sl *slot) ipc.Entry {
	f, err := s.examine(sl)
	if err != nil {
		life := s.lastLife(sl)
		life.Retained = retention(life, observeFailed, err.Error())
		return s.lifeEntry(sl, life, ipc.StateRetained)
	}
	if f.state == ipc.StateDormant {
		entry := s.dormantEntry(sl)
		if f.ended != 0 {
			entry.LastExit, entry.Detail = &ipc.Exit{}, "it ended while no daemon ran"
		}
		if f.Restart != "" {
			entry.Detail = "it has an order, which the next daemon will carry out"
		}
		return entry
	}
	entry := s.lifeEntry(sl, f.life, f.state)
	entry.LockHeld = f.Claimed
	if f.state == ipc.StateReady {
		if _, err := s.machine.Glance(f.life); err != nil {
			entry.State, entry.Detail = ipc.StateUnreachable, err.Error()
		} else if survivor, alive, _ := s.machine.Survivor(f.life.Tree); alive {
			entry.PID = survivor.PID
		}
	}
	return entry
}
