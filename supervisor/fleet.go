package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// In a fleet, a third guard lies around the other two: a claim in etcd, which a
// monitor takes before anything else and gives up as it ends. So whenever a slot
// has no child, this host has no use for its claim.

const (
	reasonElsewhere  = "elsewhere"
	reasonHostSilent = "host-silent"
	causeTaken       = "taken"
)

var errNoFleet = &ipc.Error{Kind: ipc.KindInvalid, Message: "only holdfast's own daemon can run an ID with the scope fleet"}

// scopeOf goes by the ID's service too, so that a command of its own makes no way round that.
func (s *Supervisor) scopeOf(id, asked string) (string, error) {
	if service, _, _ := s.service(serviceName(id), ""); service.Scope != spec.ScopeFleet {
		return asked, nil
	}
	if asked == spec.ScopeHost {
		return "", refuse(ipc.KindInvalid, "the service of %q has the scope fleet: change it there", id)
	}
	return spec.ScopeFleet, nil
}

// inFleet is true while the ID lives or is ordered with the scope fleet. It needs sl.mu held.
func (sl *slot) inFleet() bool {
	return sl.child != nil && sl.child.life.Fleet || sl.order.Order != nil && sl.order.Spec.Scope == spec.ScopeFleet
}

// checkScopeKnown is for a caller's own command. On a host of a fleet, service
// files that could not be read may give its ID the scope fleet.
func (s *Supervisor) checkScopeKnown(id, asked string) error {
	if asked != "" || s.config.Fleet == nil || s.servicesKnown() {
		return nil
	}
	if err := s.config.Fleet.Check(); err != nil && !errors.Is(err, fleet.ErrNoFleet) {
		return refuse(ipc.KindInvalid, "cannot tell the scope of %q, unless --scope gives it: %v", id, err)
	}
	return nil
}

// checkFleet says why a life can never have its claim.
func (s *Supervisor) checkFleet(life record.Life) error {
	switch {
	case !life.Fleet:
		return nil
	case s.config.Fleet == nil:
		return errNoFleet
	}
	return s.config.Fleet.Check()
}

// checkScope keeps a caller from taking a process for the fleet's only one when it has no claim.
func (c *child) checkScope(asked string) error {
	if c != nil && asked == spec.ScopeFleet && !c.life.Fleet && c.wanted() {
		return refuse(ipc.KindConflict, "%q runs here with the scope host, so other hosts may run it too: stop it first", c.slot.id)
	}
	return nil
}

// claimInFleet gives a fleet's life its claim and its generation, or ends the attempt.
func (m *monitor) claimInFleet(ctx context.Context) (refused phase) {
	if !m.life.Fleet {
		return nil
	}
	id, generation, err := m.slot.id, uint64(0), m.checkFleet(m.life)
	if err == nil {
		m.update(func(c *child) { c.detail = "waiting for etcd" })
		generation, err = m.config.Fleet.Claim(ctx, id, m.life.Generation-1)
	}
	m.lastObserved = 0
	if err == nil {
		m.life.Generation = generation
		m.update(func(c *child) { c.detail = "" })
		return nil
	}
	return func() phase {
		if ctx.Err() != nil {
			return m.giveUp(ctx, err)
		}
		elsewhere, held := errors.AsType[*fleet.Elsewhere](err)
		if !held {
			m.update(func(*child) { m.slot.standBy("") })
			return m.end(m.blocked(id, err))
		}
		m.update(func(*child) {
			if elsewhere.Host.State == fleet.Alive {
				m.slot.serveOrder() // as for an ID that is up here
			}
			m.slot.standBy(elsewhere.Host.Name)
		})
		return m.end(elsewhereResult(id, elsewhere.Host), nil)
	}
}

func elsewhereResult(id string, host fleet.Host) ipc.Result {
	result := ipc.Result{
		ID: id, Outcome: ipc.OutcomeOccupied, Reason: reasonElsewhere, Host: host.Name, Gateway: host.Gateway,
		Message: fmt.Sprintf("held by host %q", host.Name),
	}
	if host.State != fleet.Alive {
		result.Outcome, result.Reason = ipc.OutcomeRetained, reasonHostSilent
		result.Retained = &ipc.Retention{Reason: reasonHostSilent, Since: cmp.Or(host.Heard, time.Now()), CannotTell: "it is on another host"}
		result.Message += fmt.Sprintf(", which is silent and may still run it: bring that back, or run `holdfast fleet fence %s` or `holdfast fleet attest %[1]s WHY`", host.Name)
	}
	return result
}

// neverRan answers a request for an ID that has run before, on a host where it
// has not. It needs sl.mu held.
func (s *Supervisor) neverRan(ctx context.Context, sl *slot) (ipc.Result, error) {
	var err error
	if scope, _ := s.scopeOf(sl.id, ""); scope == spec.ScopeFleet && s.config.Fleet != nil {
		sl.unlocked(func() { err = s.config.Fleet.Locate(ctx, sl.id) })
	}
	if elsewhere, held := errors.AsType[*fleet.Elsewhere](err); held {
		return elsewhereResult(sl.id, elsewhere.Host), nil
	}
	return ipc.Result{}, cmp.Or(err, refuse(ipc.KindUnknownID, "%q has never run, and the request is only for an ID that has", sl.id))
}

// adoptInFleet keeps a fleet's life from going on with no claim, if its intent is lost.
func (m *monitor) adoptInFleet() {
	if m.life.Fleet && m.config.Fleet != nil {
		m.config.Fleet.Adopt(m.slot.id)
	}
}

// releaseInFleet comes before a monitor's callers are answered, so that an ID
// which has been stopped here can be started on another host.
func (m *monitor) releaseInFleet() {
	if m.config.Fleet == nil {
		return
	}
	observed := m.lastObserved
	if observed == 0 || observed == release.Ready {
		// No lock was taken, or what a launcher led to is not the ID's.
		observed = release.SpawnDeclined
	}
	if m.config.Fleet.Release(m.slot.id, observed) {
		m.config.Fleet.Flush(m.ctx, m.slot.id)
	}
}

// attendFleet lets the fleet ask about the claims that it finds.
func (s *Supervisor) attendFleet() {
	if s.config.Fleet == nil {
		return
	}
	s.config.Fleet.Attend(fleet.Local{Run: s.runFence, Review: func(id string) error {
		result, err := s.with(id, func(sl *slot) (ipc.Result, error) {
			s.reviewClaim(sl)
			s.saveOrWarn(sl)
			return ipc.Result{}, nil
		})
		if result.Outcome != "" {
			return errors.New(result.Message) // its records could not be loaded
		}
		return err
	}})
}

// reviewClaim needs sl.mu held, the slot loaded, and a save after it.
func (s *Supervisor) reviewClaim(sl *slot) {
	if s.config.Fleet == nil {
		return
	}
	if sl.child == nil {
		// Its last life was seen to end, or its records were loaded and show no process.
		s.config.Fleet.Release(sl.id, release.Exited)
	} else if why := s.config.Fleet.Taken(sl.id); why != "" {
		sl.child.stopFor(causeTaken, "it is being stopped, and may have run twice: "+why)
	}
}

// standBy has the order's next attempt wait until the holder has let go. With
// "" it waits for etcd. It needs sl.mu held.
func (sl *slot) standBy(holder string) {
	if sl.order.Order == nil {
		return
	}
	if sl.order.standby = &holder; holder != "" {
		sl.order.failures = 0
	}
}

// awaitHolder returns at once unless the fleet has a holder to wait for.
func (s *Supervisor) awaitHolder(ctx context.Context, id string, holder *string) {
	if holder != nil && s.config.Fleet != nil {
		s.config.Fleet.Standby(ctx, id, *holder)
	}
}
