package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// serviceNow is what the services in force say of a live child.
type serviceNow struct {
	outdated    bool
	requires    []string
	accessGroup string
	// overrides is what its caller changed of the service, if this daemon knows.
	overrides *ipc.Spec
}

// Reload applies a change of the services to the IDs that came from them. A
// restart policy and an access group apply at once, and the order of a removed
// service is withdrawn. No child is stopped.
func (s *Supervisor) Reload(ctx context.Context) error {
	s.reloads.Add(1)
	var failures []error
	s.table.each(func(sl *slot) {
		applyErr := sl.inTurn(func() error { return s.applyService(sl, true) })
		_, orderErr := sl.save()
		err := cmp.Or(applyErr, orderErr)
		if c, _ := sl.current(); c != nil && err == nil {
			err = sl.await(ctx, func() bool { return !c.state.Serving() || c.life.AccessGroup == c.service.accessGroup })
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("cannot apply the change to %q: %w", sl.id, err))
		}
	})
	return errors.Join(failures...)
}

// catchUpLater is called before a plan is made. The function that it returns
// applies any reload that has come since, once the plan's order has been placed.
func (s *Supervisor) catchUpLater(sl *slot) func() {
	before := s.reloads.Load()
	return func() {
		if s.reloads.Load() != before {
			s.machine.Warn(sl.id, sl.inTurn(func() error { return s.applyService(sl, true) }))
			sl.saveOrWarn()
		}
	}
}

// applyService needs the slot's turn, so that no older version of a service is
// applied after a newer one. It needs a save after it.
func (s *Supervisor) applyService(sl *slot, mayWithdraw bool) error {
	s.claimLate(sl)
	c, now := sl.current()
	// A slot that is not loaded has neither, and loading it will apply the service.
	if !s.machine.Planner.Known() || c == nil && peek(sl, func() bool { return sl.orders.Order() == nil }) {
		return nil
	}
	service, declared, broken := s.machine.Planner.Service(sl.id, now.life.Socket)
	var overrides *ipc.Spec
	var err error
	restarts := cmp.Or(service.Restart, spec.RestartNever) != spec.RestartNever
	standing := peek(sl, func() *order.Order { return sl.orders.Order() })
	started := c != nil && service.Started(now.life, standing != nil && standing.OfService())
	if started && restarts && (standing == nil || standing.Restart == spec.RestartNever) && now.state.Wanted() {
		overrides, err = s.overridesOf(sl.id, now)
	}
	sl.update(func() {
		event := order.Reloaded{Broken: broken != nil, Declared: declared, Restart: service.Restart, Starting: !sl.summary.BeenReady, MayWithdraw: mayWithdraw}
		if c != nil && c == sl.child {
			event.Starting = event.Starting || c.attempt != nil
			event.Serving = c.state.Serving()
			if c.state.Wanted() {
				event.Overrides = overrides
			}
			if started {
				c.service.outdated = !declared || broken != nil || service.Outdates(c.life)
				s.applyToChild(c, service)
			}
		}
		sl.tell(event)
	})
	return err
}

// applyToChild needs the slot's mutex held.
func (s *Supervisor) applyToChild(c *child, service plan.Service) {
	c.service.requires = service.Requires
	s.policies.idle.Require(c.slot.id, c.requires())
	if c.service.accessGroup != service.AccessGroup && c.state.Serving() {
		c.wake()
	}
	c.service.accessGroup = service.AccessGroup
}

func (s *Supervisor) overridesOf(id string, now view) (*ipc.Spec, error) {
	if now.service.overrides != nil {
		return now.service.overrides, nil
	}
	switch launch, err := s.machine.Records.Launch(id); {
	case record.Unread(err):
		return nil, err
	case launch == nil:
		s.machine.Warn(id, fmt.Errorf("its restart policy applies from its next start, since its command is not on record (%w)", cmp.Or(err, fs.ErrNotExist)))
		return nil, nil
	default:
		return launch.Overrides, nil
	}
}
