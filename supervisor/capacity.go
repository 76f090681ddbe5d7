package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
)

// caps are a service's max_instances and max_starting. 0 is none.
type caps struct{ instances, starting int }

// capsOf goes by the ID alone, so that a command of its own makes no way round them.
func (s *Supervisor) capsOf(id string, launch record.Launch) caps {
	if !launch.Declared {
		service, _, _ := s.service(serviceName(id), "") // which has its caps even if it cannot run as it is
		return caps{service.MaxInstances, service.MaxStarting}
	}
	return caps{launch.MaxInstances, launch.MaxStarting}
}

var errAtCapacity = errors.New("its service is at max_instances")

// takeSeat returns once the child counts towards its service's cap. At the cap it
// takes over the seat of one that it has seen end.
func (m *monitor) takeSeat(ctx context.Context, limit int) (err error) {
	if limit > 0 {
		if err := m.awaitSweep(ctx); err != nil {
			return err
		}
	}
	for arrived, seated := time.Now(), false; !seated; {
		if m.pool, seated = m.pools.seat(m.child, limit); seated {
			break
		}
		// One at a time, so that each eviction knows of the last.
		full := m.pool
		if err := full.evicting.enter(ctx, 1); err != nil {
			return err
		}
		var leaving *child
		leaving, seated, err = m.findSeat(ctx, limit, arrived)
		if full.evicting.leave(); err != nil || seated {
			return err
		}
		leaving.slot.mu.Lock()
		err = m.await(ctx, leaving.slot, leaving.settled)
		leaving.slot.mu.Unlock()
		if m.pool, seated = m.pools.collect(leaving, m.child, limit); err != nil {
			return err
		}
	}
	return nil
}

// findSeat returns a child that is stopping, and whose seat is promised to this
// one, unless a seat has come free by itself.
func (m *monitor) findSeat(ctx context.Context, limit int, arrived time.Time) (leaving *child, seated bool, err error) {
	for {
		if m.pool, seated = m.pools.seat(m.child, limit); seated {
			return nil, true, nil
		}
		others, moved := m.pools.unpromised(m.child)
		waitOn := func() bool {
			return keepsWaiting(time.Since(arrived), time.Since(moved), time.Duration(m.life.ReadyTimeout))
		}
		var candidates []usage
		var soon bool
		for _, other := range others {
			other.slot.mu.Lock()
			seen := m.usageOf(other)
			if other.leavingForGood() && m.pools.promise(other, m.child) {
				leaving = other
			}
			soon = soon || other.over() || other.attempt != nil && other.life.IdleTimeout > 0
			if other.slot.mu.Unlock(); leaving != nil {
				return leaving, false, nil
			}
			if seen.stoppable {
				candidates = append(candidates, seen)
			}
		}
		candidates = m.withoutConnections(candidates)
		slices.SortFunc(candidates, func(a, b usage) int { return a.lastUsed.Compare(b.lastUsed) })
		for _, candidate := range candidates {
			verdict := evictable(candidate, time.Now())
			if soon = soon || verdict == notYet; verdict == atOnce && m.stopIfUnused(ctx, candidate, m.child) {
				return candidate.child, false, nil
			}
			if verdict == atOnce && candidate.life.BusyCheck != "" && !waitOn() {
				break // or slow busy_checks would add up
			}
			// It has been used, or has begun to stop by itself, since we looked.
			soon = soon || verdict == atOnce && m.changedSince(candidate)
		}
		if !soon || !waitOn() {
			return nil, false, fmt.Errorf("%w, %d, and no instance can be stopped for it: stop one, or raise the cap", errAtCapacity, limit)
		}
		if err := sleep(ctx, 20*time.Millisecond); err != nil {
			return nil, false, err
		}
	}
}

// leavingForGood needs the slot's mutex held.
func (c *child) leavingForGood() bool { return !c.wanted() && !c.settled() && !c.restarting }

// awaitSweep returns once every ID that an earlier daemon left has been counted.
func (s *Supervisor) awaitSweep(ctx context.Context) error {
	select {
	case <-s.firstSweep:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// queueToStart holds the child back while too many of its service are starting.
func (m *monitor) queueToStart(ctx context.Context, limit int) error {
	if limit > 0 {
		m.update(func(c *child) { c.detail = fmt.Sprintf("queued: at most %d of its service start at once", limit) })
		if err := m.awaitSweep(ctx); err != nil {
			return err
		}
	}
	err := m.pool.starting.enter(ctx, limit)
	m.countsAsStarting = err == nil
	return err
}

func (m *monitor) doneStarting() {
	if m.countsAsStarting {
		m.countsAsStarting = false
		m.pool.starting.leave()
	}
}
