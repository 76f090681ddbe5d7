package supervisor

import (
	"cmp"
	"context"
	"crypto/rand"
	"sync"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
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
	ids, err := s.records.IDs()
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
				failures[i] = s.load(sl)
				sl.read(func() {
					sl.listed = sl.listed || failures[i] != nil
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
		s.upkeep.ForgetEndedNamespaces()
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
	f, err := s.examine(s.workers.ctx, sl.id)
	if err != nil {
		return err
	}
	if f.ended == 0 && f.state.Phase() == idstate.Dormant {
		sl.update(func() { sl.restore(f, false) })
		defer sl.update(func() { sl.stage = loaded })
	} else {
		m, err := s.adopt(sl, f)
		if err != nil {
			return err
		}
		defer m.run(func() step { return m.resume(f) })
	}
	s.warn(sl.id, s.applyService(sl, false))
	return nil
}

// restore needs the mutex held.
func (sl *slot) restore(f finding, held bool) {
	sl.stage = recovering
	sl.listed = held || f.Summary != nil || f.Order != nil
	sl.summary = f.summary
	sl.tell(order.Loaded{Order: (*order.Order)(f.Order), ShortLives: f.summary.ShortLives, LastEnd: f.summary.Ended, Held: held})
}

// adopt gives the life that was found a monitor, which the caller must go on to run.
func (s *Supervisor) adopt(sl *slot, f finding) (m *monitor, err error) {
	var claim record.Claim
	nonce := rand.Text()
	if f.Claimed || f.needsLock() {
		claim, err = s.records.Inherit(sl.id, nonce)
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
	state := f.state
	if f.ended != 0 {
		state = idstate.Start().Stop(idstate.Inherited)
	}
	sl.update(func() {
		sl.restore(f, true)
		m = s.newMonitor(sl, f.life, state, nonce)
		m.claim = claim
		m.foreign = f.foreign()
		m.child.locked = claim != nil
		if f.starting() && !f.life.Preparing {
			m.child.attempt = &attempt{}
		}
		m.seat.Adopt(f.starting())
		if f.life.Port != 0 {
			s.policies.ports.Take(sl.id, f.life.Port)
		}
	})
	return m, nil
}

// resume picks the step that an earlier daemon was in.
func (m *monitor) resume(f finding) step {
	if f.ended != 0 {
		return m.conclude(m.observe(f.ended, sighting{}))
	}
	if !m.foreign {
		m.track(f)
	}
	phase := f.state.Phase()
	if phase == idstate.Retained && (f.Claim == nil || m.foreign) {
		m.reportRetained()
	}
	m.slot.update(func() { m.slot.stage = loaded })
	switch {
	case phase == idstate.Retained:
		m.command = m.recallCommand(m.slot.id, m.life)
		return m.waitRetained
	case phase == idstate.Stopping && !f.starting():
		return m.stop
	case m.life.Preparing:
		return m.adoptPreStart()
	case phase == idstate.Running:
		return m.runUnchecked
	case f.server != nil:
		return m.conclude(m.observe(release.Ready, sighting{server: *f.server}))
	case f.starting():
		m.command = m.recallCommand(m.slot.id, m.life)
		return m.watchStart(func() error { return nil })
	case m.claim != nil:
		// It was seen ready, and the daemon died before it could release.
		return m.conclude(m.observe(release.Ready, sighting{server: host.Server{Process: m.life.Tree.Main}}))
	}
	return m.becomeUsable(watch.Verdict{})
}

// track begins to look after a life that this daemon can see.
func (m *monitor) track(f finding) {
	if m.life.Fleet && m.fleet != nil {
		// If the fleet's record of its claim is lost, this keeps it from going on with none.
		m.fleet.Adopt(m.slot.id)
	}
	m.warn(m.slot.id, m.upkeep.Track(m.slot.id, m.life))
	m.report("process.adopted", string(f.state.Shown()))
	recorded := cmp.Or(f.Claim, f.Instance)
	outdated := recorded == nil || recorded.Tree.Namespace == nil || recorded.Leader() != m.life.Leader()
	// One that was seen to serve is about to be recorded as ready, and must not pass for a start until then.
	if outdated && f.server == nil {
		m.saveLife()
	}
}
