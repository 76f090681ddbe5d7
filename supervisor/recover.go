package supervisor

import (
	"cmp"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// sweep loads every ID that has a record. What cannot be loaded now is tried
// again in the background. Safety does not depend on it: no request acts on an
// ID that has not been loaded.
func (s *Supervisor) sweep() {
	s.attendFleet()
	complete := s.loadAll()
	if close(s.firstSweep); complete {
		return
	}
	s.background(func() {
		for failures := 0; sleep(s.ctx, repairDelay(failures)) == nil && !s.loadAll(); {
			failures++
		}
	})
}

func (s *Supervisor) loadAll() (complete bool) {
	ids, err := s.records.IDs()
	failures := make([]error, len(ids))
	// Several at once, so that they can share their passes over /proc.
	const workers = 16
	var all sync.WaitGroup
	var unsettled atomic.Bool
	for worker := range workers {
		all.Go(func() {
			for i := worker; i < len(ids); i += workers {
				if sl, err := s.enter(ids[i]); err == nil {
					sl.mu.Lock()
					failures[i] = s.load(sl)
					sl.listed = sl.listed || failures[i] != nil
					if sl.unsaved.summary || sl.child != nil && sl.child.state == ipc.StateRetained {
						unsettled.Store(true)
					}
					sl.mu.Unlock()
					s.leave(sl)
				}
			}
		})
	}
	all.Wait()
	var unloaded []string
	for i, failure := range failures {
		if failure != nil {
			unloaded = append(unloaded, ids[i])
		}
	}
	s.pools.noteSweep(unloaded, err != nil)
	if s.swept = err == nil && unloaded == nil; s.swept && !unsettled.Load() {
		s.upkeep.ForgetEndedNamespaces() // no record names one any more
	}
	return s.swept
}

// load takes over whatever an earlier daemon left of an ID, before anything is
// decided about it. It needs sl.mu held.
func (s *Supervisor) load(sl *slot) error {
	if !sl.loaded {
		if sl.awaitDisk(); !sl.loaded {
			if err := s.takeOver(sl); err != nil {
				return err
			}
		}
	}
	return s.await(s.ctx, sl, func() bool { return sl.child == nil || !sl.child.recovering })
}

func (s *Supervisor) takeOver(sl *slot) (err error) {
	var f finding
	var claim record.Claim
	var held bool
	nonce := newNonce()
	sl.useDisk(func() {
		f, err = s.examine(sl.id)
		if held = f.state != ipc.StateDormant || f.ended != 0; err != nil || !held {
			return
		}
		if !s.admit() {
			err = errClosing
		} else if f.Claimed || f.state == ipc.StateRetained || f.state == ipc.StateStarting || f.state == ipc.StateRunning {
			if claim, err = s.records.Inherit(sl.id, nonce); err != nil {
				s.work.Done()
			}
		}
	})
	if err != nil {
		return err
	}
	sl.loaded, sl.listed = true, held || f.Summary != nil || f.Order != nil
	sl.summary, sl.order.Order = f.summary, f.Order
	sl.restoreBrake()
	if held {
		m := s.newMonitor(sl, f.life, f.state, nonce)
		m.claim, m.child.locked, m.foreign = claim, claim != nil, f.foreign()
		if m.child.recovering = true; f.ended != 0 {
			m.child.state = ipc.StateStopping
		} else if f.state == ipc.StateStarting && !f.life.Preparing {
			m.child.attempt = &attempt{}
		}
		if m.pool, _ = s.pools.seat(m.child, 0); f.state == ipc.StateStarting {
			m.pool.starting.push()
			m.countsAsStarting = true
		}
		if f.life.Port != 0 {
			s.pools.takePort(m.child, f.life.Port)
		}
		m.run(func() phase { return m.resume(f) })
	} else if f.Order != nil {
		s.arm(sl, 0)
	}
	s.applyService(sl, false)
	s.saveOrWarn(sl)
	return nil
}

// resume picks the phase that an earlier daemon was in.
func (m *monitor) resume(f finding) phase {
	if f.ended != 0 {
		return m.conclude(m.observe(f.ended, sighting{}))
	}
	if !m.foreign {
		m.adoptInFleet()
		m.warn(m.slot.id, m.upkeep.Track(m.slot.id, m.life))
		m.report("process.adopted", string(f.state))
		if recorded := cmp.Or(f.Claim, f.Instance); recorded == nil || recorded.Tree.Namespace == nil || recorded.Leader() != m.life.Leader() {
			m.saveLife()
		}
	}
	if f.state == ipc.StateRetained && (f.Claim == nil || m.foreign) {
		m.report("lock.retained", strings.TrimSuffix(m.life.Retained.Reason+": "+m.life.Retained.Error, ": "))
	}
	m.update(func(c *child) { c.recovering = false })
	switch {
	case f.state == ipc.StateRetained:
		m.command = m.recallCommand(m.slot.id, m.life)
		return m.waitRetained
	case f.state == ipc.StateStopping:
		return m.stop
	case m.life.Preparing:
		return m.adoptPreStart()
	case f.state == ipc.StateRunning:
		return m.runUnchecked
	case f.server != nil:
		return m.conclude(m.observe(release.Ready, sighting{server: *f.server}))
	case f.state == ipc.StateStarting:
		m.command = m.recallCommand(m.slot.id, m.life)
		return m.watchStart(func() error { return nil })
	case m.claim != nil:
		// It was seen ready, and the daemon died before it could release.
		return m.conclude(m.observe(release.Ready, sighting{server: host.Server{Process: m.life.Tree.Main}}))
	}
	m.becomeUsable(ipc.StateReady, watch.Verdict{})
	return m.live
}
