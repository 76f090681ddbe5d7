package supervisor

import (
	"context"
	"errors"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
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
func (s *Supervisor) checkScope(id string, now view, asked string) (refusal ipc.Result, _ error) {
	if now.life.Fleet || !now.state.Wanted() {
		return refusal, nil
	}
	claimed, rival := s.lateClaim(id)
	if rival != nil {
		return answer.Rivalled(id, rival), nil
	}
	if asked == spec.ScopeFleet && !claimed {
		return refusal, refuse.With(ipc.KindConflict, "%q runs here with the scope host, so other hosts may run it too: stop it first", id)
	}
	return refusal, nil
}

func (s *Supervisor) lateClaim(id string) (claimed bool, rival *fleet.Refusal) {
	if s.fleet == nil {
		return false, nil
	}
	return s.fleet.LateClaim(id)
}

// claimLate is for a life that may have begun before its service was the fleet's. It needs
// the slot's turn, so that a start which is being planned with the scope host is not missed.
func (s *Supervisor) claimLate(sl *slot) {
	c, now := sl.current()
	if s.fleet == nil || c == nil || now.life.Fleet {
		return
	}
	// If the roster cannot be read, the survey that follows its repair comes here again.
	if scope, _ := s.machine.Planner.Scope(sl.id, ""); scope == spec.ScopeFleet {
		sl.read(func() {
			if sl.child == c {
				s.fleet.ClaimLate(sl.id)
			}
		})
	}
}

// claimInFleet gives a fleet's life its claim and its generation, or ends the attempt.
func (m *monitor) claimInFleet(ctx context.Context) (refused step) {
	if !m.life.Fleet {
		return nil
	}
	m.lastObserved = 0
	terms := m.planned.terms
	terms.After = m.life.Generation - 1
	err := m.Planner.CheckFleet(m.life)
	if err == nil {
		m.explain("waiting for etcd")
		m.planned.grant, err = m.fleet.Claim(ctx, m.slot.id, terms)
	}
	if err != nil {
		return func() step { return m.refusedInFleet(ctx, err) }
	}
	grant := m.planned.grant
	m.life.Generation = grant.Generation
	m.life.WhileDisabled = m.life.WhileDisabled || grant.Memory.Disabled != nil
	// What this host remembers of an ID holds only if the ID has been nowhere else since, nor removed there.
	stale := grant.Tracked && (grant.Memory.Host != m.fleet.HostName() || grant.Memory.Generation > terms.After)
	m.life.Resumed = grant.Tracked && grant.Memory.Ready || m.life.Resumed && !stale
	m.update(func(c *child) {
		c.detail = ""
		if stale && !grant.Memory.Ready {
			m.slot.remember(func(summary *record.Summary) { summary.BeenReady, summary.OnlyAttached = false, false })
		}
	})
	return nil
}

func (m *monitor) refusedInFleet(ctx context.Context, why error) step {
	if ctx.Err() != nil {
		return m.giveUp(ctx, why)
	}
	refusal, refused := errors.AsType[*fleet.Refusal](why)
	if !refused {
		result, err := m.Blocked(m.slot.id, why)
		return m.endAndStandBy(result, err, &order.Standby{})
	}
	if refusal.Obstacle == fleet.Held && refusal.Host.State == fleet.Alive {
		// An ID that is up on another host serves an order as one that is up here does.
		m.update(func(*child) { m.slot.tell(order.Served{}) })
	}
	m.turnedAway = true
	result, err := answer.Refused(m.slot.id, refusal)
	return m.endAndStandBy(result, err, &order.Standby{Obstacle: refusal.Mark()})
}

// hostInFleet is where the fleet has the ID once this life has begun, or "" if it keeps no such memory.
func (m *monitor) hostInFleet() string {
	if grant := m.planned.grant; !grant.Tracked || m.life.Attached {
		return grant.Memory.Host
	}
	return m.fleet.HostName()
}

// settleInFleet comes before anything is spawned, since the first spawn makes this host the ID's home.
func (m *monitor) settleInFleet(ctx context.Context) error {
	grant := m.planned.grant
	if !grant.Tracked || grant.Settled && !m.planned.newHost {
		return nil
	}
	if grant.Local {
		// After a restore of etcd, only the summary says where the data is.
		if err := m.Records.SyncSummary(m.slot.id); err != nil {
			return err
		}
	}
	return m.fleet.Settle(ctx, m.slot.id, m.life.Generation)
}

// noteReadyInFleet comes before any caller is sent to a new child, since its next start must be a resume on any host.
func (m *monitor) noteReadyInFleet() {
	if m.fleet == nil || m.life.Attached {
		return
	}
	m.fleet.NoteReady(m.slot.id)
	if m.planned != nil && m.planned.grant.Tracked {
		m.fleet.Flush(m.workers.ctx, m.slot.id)
	}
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
	if peek(m.slot, func() bool { return giveUpClaim(m.fleet, m.slot, observed) }) {
		m.fleet.Flush(m.workers.ctx, m.slot.id)
	}
}

// giveUpClaim needs the slot's mutex held.
func giveUpClaim(claims fleet.Claims, sl *slot, observed release.Event) (found bool) {
	if sl.summary.Served() {
		claims.NoteReady(sl.id) // An earlier daemon may have died before it could.
	}
	return claims.Release(sl.id, observed)
}

// reviewClaim needs the slot loaded, its mutex held, and a save after it.
func reviewClaim(claims fleet.Claims, sl *slot) {
	if claims == nil {
		return
	}
	if sl.child == nil {
		// Its last life was seen to end, or its records were loaded and show no process.
		giveUpClaim(claims, sl, release.Exited)
	} else if why := claims.Taken(sl.id); why != "" {
		sl.child.stopFor(idstate.Taken, "it is being stopped, and may have run twice: "+why)
	}
}

// attendFleet lets the fleet ask about the claims that it finds.
func (s *Supervisor) attendFleet() {
	if s.fleet == nil {
		return
	}
	s.fleet.Attend(fleet.Local{Run: s.machine.RunFence, Review: s.review, Survey: s.survey, Start: s.startArrival})
}

// withLoaded is with for the fleet's own use, to which records that cannot be loaded are an error.
func (s *Supervisor) withLoaded(id string, do func(*slot) error) error {
	result, err := s.with(id, func(sl *slot) (ipc.Result, error) { return ipc.Result{}, do(sl) })
	if result.Outcome != "" {
		return errors.New(result.Message)
	}
	return err
}

func (s *Supervisor) review(id string) error {
	return s.withLoaded(id, func(sl *slot) error {
		sl.update(func() { reviewClaim(s.fleet, sl) })
		sl.saveOrWarn()
		return nil
	})
}
