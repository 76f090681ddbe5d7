package supervisor

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/internal/recovery"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// sweep loads every ID that has a record. What cannot be loaded now is tried
// again in the background. Safety does not depend on it: no request acts on an
// ID that has not been loaded.
func (s *Supervisor) sweep() {
	s.attendFleet()
	complete := s.loadAll()
	close(s.policies.firstSweep)
	if complete {
		return
	}
	s.workers.start(func(ctx context.Context) {
		for failures := 0; awaitRepair(ctx, failures) == nil && !s.loadAll(); {
			failures++
		}
	})
}

func (s *Supervisor) loadAll() (complete bool) {
	ids, err := s.machine.Records.IDs()
	failures := make([]error, len(ids))
	// Several are loaded at once, so that they can share their passes over /proc.
	const atOnce = 16
	var all sync.WaitGroup
	var mayNameOtherNamespace atomic.Bool
	for first := range atOnce {
		all.Go(func() {
			for i := first; i < len(ids); i += atOnce {
				sl, err := s.table.enter(ids[i])
				if err != nil {
					continue // The file is not that of an ID.
				}
				// It has records, so status shows it even if they cannot be loaded.
				sl.read(func() { sl.listed = sl.listed || sl.stage == unloaded })
				failures[i] = s.load(sl)
				sl.read(func() {
					if sl.unsaved.summary || sl.child != nil && sl.child.state.Phase() == idstate.Retained {
						mayNameOtherNamespace.Store(true)
					}
				})
				s.table.leave(sl)
			}
		})
	}
	all.Wait()
	unloaded := map[string]int{}
	for i, failure := range failures {
		if failure != nil {
			unloaded[plan.ServiceName(ids[i])]++
		}
	}
	s.policies.seats.NoteSweep(unloaded, err != nil)
	complete = err == nil && len(unloaded) == 0
	s.swept.Store(complete)
	if complete && !mayNameOtherNamespace.Load() {
		s.machine.Upkeep.ForgetEndedNamespaces()
	}
	return complete
}

// load takes over whatever an earlier daemon left of an ID, before anything is decided about it.
func (s *Supervisor) load(sl *slot) error {
	isUnloaded := func() bool { return sl.stage == unloaded }
	if peek(sl, isUnloaded) {
		err := sl.inTurn(func() error {
			if !peek(sl, isUnloaded) {
				return nil
			}
			return s.takeOver(sl)
		})
		if err != nil {
			return err
		}
		sl.saveOrWarn()
	}
	return sl.await(context.Background(), func() bool { return sl.stage == loaded })
}

// takeOver needs the slot's turn.
func (s *Supervisor) takeOver(sl *slot) error {
	f, err := recovery.Examine(s.workers.ctx, s.machine, sl.id)
	var m *monitor
	if err == nil && (f.Ended != 0 || f.State.Phase() != idstate.Dormant) {
		m, err = s.adopt(sl, f)
	}
	if err != nil {
		s.keepRequiredAwake(sl, f.Life)
		return err
	}
	if m == nil {
		s.policies.idle.Require(sl.id, nil)
		sl.update(func() { sl.restore(f, false) })
		defer sl.update(func() { sl.stage = loaded })
	} else {
		defer m.run(func() step { return m.resume(f) })
	}
	s.machine.Warn(sl.id, s.applyService(sl, false))
	if f.Stored.Bar != (record.Bar{}) {
		s.resumeBar(sl)
	}
	return nil
}

// keepRequiredAwake is for an ID that could not be taken over, and so may be live. That
// goes only for one that the sweep has listed, since nothing else would try it again.
func (s *Supervisor) keepRequiredAwake(sl *slot, recorded record.Life) {
	if peek(sl, func() bool { return sl.listed }) {
		service, _, _ := s.machine.Planner.Service(sl.id, "") // If that cannot be read, the record is all there is.
		s.policies.idle.Require(sl.id, slices.Concat(recorded.Requires, service.Requires))
	}
}

// restore needs the mutex held.
func (sl *slot) restore(f recovery.Finding, held bool) {
	sl.stage = recovering
	sl.listed = held || f.Stored.Summary != nil || f.Stored.Order != nil || f.Stored.Bar != record.Bar{}
	sl.bar = f.Stored.Bar
	sl.summary = f.Summary
	sl.tell(order.Loaded{Order: (*order.Order)(f.Stored.Order), ShortLives: f.Summary.ShortLives, LastEnd: f.Summary.Ended, Held: held, Barred: sl.checkBar() != nil})
}

// adopt gives the life that was found a monitor, which the caller must go on to run.
func (s *Supervisor) adopt(sl *slot, f recovery.Finding) (m *monitor, err error) {
	var claim record.Claim
	nonce := rand.Text()
	if f.NeedsLock() {
		claim, err = s.machine.Records.Inherit(sl.id, nonce)
		if err != nil {
			return nil, err
		}
	}
	if !s.workers.admit() {
		if claim != nil {
			claim.Abandon()
		}
		return nil, errClosing
	}
	state := f.State
	if f.Ended != 0 {
		state = idstate.Start().Stop(idstate.Inherited)
	}
	sl.update(func() {
		sl.restore(f, true)
		m = s.newMonitor(sl, f.Life, state, nonce)
		m.claim = claim
		m.foreign = f.Foreign()
		m.child.locked = claim != nil
		if f.Starting() && !f.Life.Preparing {
			m.child.attempt = &attempt{}
		}
		m.seat.Adopt(f.Starting())
		if f.Life.Port != 0 {
			s.policies.ports.Take(sl.id, f.Life.Port)
		}
	})
	return m, nil
}

// resume picks the step that an earlier daemon was in.
func (m *monitor) resume(f recovery.Finding) step {
	if f.Ended != 0 {
		return m.conclude(m.observe(f.Ended, sighting{}))
	}
	if !m.foreign {
		m.track(f)
	}
	phase := f.State.Phase()
	if phase == idstate.Retained && (f.Stored.Claim == nil || m.foreign) {
		m.reportRetained()
	}
	m.slot.update(func() { m.slot.stage = loaded })
	switch {
	case phase == idstate.Retained:
		m.command = m.RecallCommand(m.slot.id, m.life)
		return m.waitRetained
	case phase == idstate.Stopping && !f.Starting():
		return m.stop
	case m.life.Preparing:
		return m.adoptPreStart()
	case phase == idstate.Running:
		return m.runUnchecked
	case f.Server != nil:
		return m.conclude(m.observe(release.Ready, sighting{server: *f.Server}))
	case f.Starting():
		m.command = m.RecallCommand(m.slot.id, m.life)
		return m.watchStart(func() error { return nil })
	case m.claim != nil:
		// It was seen ready, and the daemon died before it could release.
		return m.conclude(m.observe(release.Ready, sighting{server: host.Server{Process: m.life.Tree.Main}}))
	}
	return m.becomeUsable(watch.Verdict{})
}

// track begins to look after a life that this daemon can see.
func (m *monitor) track(f recovery.Finding) {
	if m.life.Fleet && m.fleet != nil {
		// If the fleet's record of its claim is lost, this keeps it from going on with none.
		m.fleet.Adopt(m.slot.id)
	}
	m.Warn(m.slot.id, m.Upkeep.Track(m.slot.id, m.life))
	m.report("process.adopted", string(f.State.Shown()))
	recorded := cmp.Or(f.Stored.Claim, f.Stored.Instance)
	outdated := recorded == nil || recorded.Tree.Namespace == nil || recorded.Leader() != m.life.Leader()
	// One that was seen to serve is about to be recorded as ready, and must not pass for a start until then.
	if outdated && f.Server == nil {
		m.saveLife()
	}
}
