package supervisor

import (
	"cmp"
	"context"
	"errors"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// In a fleet, a third guard lies around the other two: a claim in etcd, which a
// monitor takes before anything else and gives up as it ends. So whenever a slot
// has no child, this host has no use for its claim.

// inFleet is true while the ID lives or is ordered with the scope fleet. It needs the mutex held.
func (sl *slot) inFleet() bool {
	standing := sl.orders.Order()
	return sl.child != nil && sl.child.life.Fleet || standing != nil && standing.Spec.Scope == spec.ScopeFleet
}

// checkScope keeps a caller from taking a process for the fleet's only one when it has no claim.
func checkScope(id string, now view, asked string) error {
	if asked == spec.ScopeFleet && !now.life.Fleet && now.state.Wanted() {
		return refuse.With(ipc.KindConflict, "%q runs here with the scope host, so other hosts may run it too: stop it first", id)
	}
	return nil
}

// claimInFleet gives a fleet's life its claim and its generation, or ends the attempt.
func (m *monitor) claimInFleet(ctx context.Context) (refused step) {
	if !m.life.Fleet {
		return nil
	}
	m.lastObserved = 0
	var generation uint64
	err := m.Planner.CheckFleet(m.life)
	if err == nil {
		m.explain("waiting for etcd")
		generation, err = m.fleet.Claim(ctx, m.slot.id, m.life.Generation-1)
	}
	if err != nil {
		return func() step { return m.refusedInFleet(ctx, err) }
	}
	m.life.Generation = generation
	m.explain("")
	return nil
}

func (m *monitor) refusedInFleet(ctx context.Context, why error) step {
	if ctx.Err() != nil {
		return m.giveUp(ctx, why)
	}
	elsewhere, held := errors.AsType[*fleet.Elsewhere](why)
	if !held {
		result, err := m.Blocked(m.slot.id, why)
		return m.endAndStandBy(result, err, &order.Standby{})
	}
	if elsewhere.Host.State == fleet.Alive {
		// An ID that is up on another host serves an order as one that is up here does.
		m.update(func(*child) { m.slot.tell(order.Served{}) })
	}
	return m.endAndStandBy(answer.Elsewhere(m.slot.id, elsewhere.Host), nil, &order.Standby{Holder: elsewhere.Host.Name})
}

// releaseInFleet comes before a monitor's callers are answered, so that an ID
// which has been stopped here can be started on another host.
func (m *monitor) releaseInFleet() {
	if m.fleet == nil {
		return
	}
	observed := m.lastObserved
	if observed == 0 || observed == release.Ready {
		// No lock was taken, or what a launcher led to is not the ID's.
		observed = release.SpawnDeclined
	}
	if m.fleet.Release(m.slot.id, observed) {
		m.fleet.Flush(m.workers.ctx, m.slot.id)
	}
}

// reviewClaim needs the slot loaded, its mutex held, and a save after it.
func reviewClaim(claims fleet.Claims, sl *slot) {
	if claims == nil {
		return
	}
	if sl.child == nil {
		// Its last life was seen to end, or its records were loaded and show no process.
		claims.Release(sl.id, release.Exited)
	} else if why := claims.Taken(sl.id); why != "" {
		sl.child.stopFor(idstate.Taken, "it is being stopped, and may have run twice: "+why)
	}
}

// attendFleet lets the fleet ask about the claims that it finds.
func (s *Supervisor) attendFleet() {
	if s.fleet == nil {
		return
	}
	s.fleet.Attend(fleet.Local{Run: s.machine.RunFence, Review: func(id string) error {
		result, err := s.with(id, func(sl *slot) (ipc.Result, error) {
			sl.update(func() { reviewClaim(s.fleet, sl) })
			sl.saveOrWarn()
			return ipc.Result{}, nil
		})
		if result.Outcome != "" {
			return errors.New(result.Message) // Its records could not be loaded.
		}
		return err
	}})
}

// neverRan answers a request for an ID that has run before, on a host where it has not.
func (s *Supervisor) neverRan(ctx context.Context, id string) (ipc.Result, error) {
	var err error
	if scope, _ := s.machine.Planner.Scope(id, ""); scope == spec.ScopeFleet && s.fleet != nil {
		err = s.fleet.Locate(ctx, id)
	}
	if elsewhere, held := errors.AsType[*fleet.Elsewhere](err); held {
		return answer.Elsewhere(id, elsewhere.Host), nil
	}
	return ipc.Result{}, cmp.Or(err, errNeverRan(id))
}
