package supervisor

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Status reports on the given IDs, or on all that are known. An ID that has
// never run is dormant.
func (s *Supervisor) Status(ids ...string) ([]ipc.Entry, error) {
	if len(ids) == 0 {
		return s.status(s.knownIDs(true), true)
	}
	return s.status(ids, false)
}

// BriefStatus is Status of all IDs, but only counts those that are dormant and
// would have to be read from the disk.
func (s *Supervisor) BriefStatus() (entries []ipc.Entry, dormant int) {
	entries, _ = s.status(s.knownIDs(false), true) // only a bad ID is an error
	s.mu.Lock()
	defer s.mu.Unlock()
	dormant = len(s.resting)
	for _, entry := range entries {
		if _, counted := s.resting[entry.ID]; counted {
			dormant--
		}
	}
	return entries, dormant
}

// AddUsage fills in the Usage of the entries that are live, where it can be read.
func (s *Supervisor) AddUsage(entries []ipc.Entry) {
	var all errgroup.Group
	all.SetLimit(64) // several at once, so that they share their passes over /proc
	for i := range entries {
		if entries[i].PID == 0 {
			continue
		}
		all.Go(func() error {
			var tree proc.Tree
			_, _ = s.with(entries[i].ID, func(sl *slot) (none ipc.Result, _ error) {
				if sl.child != nil {
					tree = ownTree(sl.child.life)
				}
				return none, nil
			})
			if memory, cpu, err := s.processes.Usage(tree); err != nil {
				entries[i].Detail = cmp.Or(entries[i].Detail, "cannot read its usage: "+err.Error())
			} else if memory > 0 {
				entries[i].Usage = &ipc.Usage{MemoryBytes: memory, CPUSeconds: cpu.Seconds()}
			}
			return nil
		})
	}
	_ = all.Wait()
}

func (s *Supervisor) status(ids []string, all bool) ([]ipc.Entry, error) {
	entries := make([]ipc.Entry, 0, len(ids))
	for _, id := range ids {
		sl, err := s.enter(id)
		if err != nil {
			return nil, err
		}
		sl.mu.Lock()
		if entry := s.currentEntry(sl); !all || sl.listed || sl.child != nil {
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
		loaded := sl.loaded
		sl.mu.Unlock()
		if until(entry) {
			return entry, nil
		}
		var retry <-chan time.Time
		if !loaded {
			changed, retry = nil, time.After(time.Second)
		}
		select {
		case <-retry:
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
		entry := s.inspect(sl.id)
		entry.Detail = "cannot take over its records yet: " + err.Error()
		return entry
	}
	var fault error
	if c := sl.child; c != nil && c.serving() && c.state == ipc.StateReady {
		if fault = s.probeForStatus(c); !c.serving() {
			fault = nil
		}
	}
	return withFault(s.entry(sl), fault)
}

// withFault marks a ready ID that a probe has failed to reach, unless the fault was our own.
func withFault(entry ipc.Entry, fault error) ipc.Entry {
	if record.Transient(fault) {
		entry.Detail = "cannot tell whether it is reachable: " + fault.Error()
	} else if fault != nil {
		entry.State, entry.Detail = ipc.StateUnreachable, fault.Error()
	}
	return entry
}

// entry needs sl.mu held.
func (s *Supervisor) entry(sl *slot) ipc.Entry {
	c := sl.child
	if c == nil {
		entry := s.dormantEntry(sl.id, sl.summary)
		if entry.Detail = sl.order.lastFailure; sl.order.cancel != nil {
			entry.State = ipc.StateBackoff
		}
		if left := time.Until(sl.brakeUntil); left > 0 {
			entry.State = ipc.StateBackoff
			entry.Detail = fmt.Sprintf("crash loop: %d short lives in a row; no spawn for %s", sl.summary.ShortLives, duration.Rough(left))
		}
		return entry
	}
	state := c.state
	if c.stopAsked {
		state = ipc.StateStopping
	}
	entry := s.lifeEntry(sl.id, sl.summary, c.life, state)
	entry.LockHeld, entry.Detail = c.locked, cmp.Or(entry.Detail, c.detail)
	entry.Requires, entry.Outdated, entry.LastUsed = c.requires(), c.service.outdated, c.lastUsed
	return entry
}

func (s *Supervisor) dormantEntry(id string, summary record.Summary) ipc.Entry {
	return ipc.Entry{
		ID: id, State: ipc.StateDormant, Socket: summary.Socket, LockPath: s.lockPath(id),
		Since: summary.Ended, Generation: summary.Generation, LastExit: summary.LastExit,
	}
}

func (s *Supervisor) lifeEntry(id string, summary record.Summary, life record.Life, state ipc.State) ipc.Entry {
	entry := s.dormantEntry(id, summary)
	entry.State, entry.PID, entry.Socket = state, life.Leader().PID, life.Socket
	entry.Since, entry.Generation, entry.Requires = life.Since, life.Generation, life.Requires
	entry.Address, entry.IdleTimeout = life.Address(), life.IdleTimeout
	if life.Fleet {
		entry.Scope = spec.ScopeFleet
	}
	if life.Attached {
		entry.Detail = "held by " + describeHolder(life)
	}
	if state == ipc.StateRetained && life.Retained != nil {
		entry.Retained, entry.PID = s.evidence(id, life)
	}
	return entry
}
