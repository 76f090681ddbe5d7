package supervisor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// serviceNow is what the services in force say of a live child.
type serviceNow struct {
	outdated    bool
	requires    []string
	accessGroup string
	// overrides is what its caller changed of the service, if this daemon knows.
	overrides *ipc.Spec
}

// hash covers what a live child keeps until it is restarted.
func (service Service) hash() string {
	service.Restart = ""
	text, _ := json.Marshal(struct {
		ipc.Spec
		Rest [][]string
	}{service.Spec, [][]string{service.ResumeCommand, {service.User, service.Group}}})
	return ident.Hash(string(text))
}

// Reload applies a change of the services to the IDs that came from them. A
// restart policy and an access group apply at once, and the order of a removed
// service is withdrawn. No child is stopped.
func (s *Supervisor) Reload(ctx context.Context) error {
	s.reloads.Add(1)
	var failures []error
	s.eachSlot(func(sl *slot) {
		if !sl.loaded {
			return // loading it will do the same
		}
		unread := s.applyService(sl, true)
		_, err := s.save(sl)
		err = cmp.Or(unread, err)
		if c := sl.child; c != nil && err == nil {
			err = s.await(ctx, sl, func() bool { return !c.serving() || c.life.AccessGroup == c.service.accessGroup })
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("cannot apply the change to %q: %w", sl.id, err))
		}
	})
	return errors.Join(failures...)
}

// applyService needs sl.mu held, and a save after it.
func (s *Supervisor) applyService(sl *slot, mayWithdraw bool) (unread error) {
	c, standing := sl.child, sl.order.Order
	if !s.servicesKnown() || c == nil && standing == nil {
		return nil
	}
	var socket string
	if c != nil {
		socket = c.life.Socket
	}
	service, declared, err := s.service(sl.id, socket)
	now := reloaded{declared: declared, restart: service.Restart, starting: !sl.summary.BeenReady || c != nil && c.attempt != nil}
	if c != nil && cameFrom(service, c.life, standing) {
		c.service.outdated = !declared || err != nil || c.life.Definition != service.hash() &&
			(c.life.Definition != "" || c.life.CommandHash != commandHash(service.Command))
		c.service.requires = service.Requires
		if s.pools.require(c, c.requires()); c.service.accessGroup != service.AccessGroup {
			if c.service.accessGroup = service.AccessGroup; c.serving() {
				c.wake()
			}
		}
		if c.wanted() && c.state != ipc.StateStopping && standing == nil && cmp.Or(service.Restart, spec.RestartNever) != spec.RestartNever {
			now.overrides, unread = s.overridesOf(c)
		}
	}
	switch wanted := orderAfterReload(standing, now); {
	case err != nil, !declared && !mayWithdraw:
	case wanted == nil:
		sl.removeOrder("order.withdrawn")
	case wanted != standing:
		if sl.setOrder(wanted); c != nil && c.serving() {
			sl.serveOrder()
		}
	}
	if mayWithdraw && sl.order.Order != nil && c == nil && sl.order.cancel == nil {
		s.arm(sl, 0) // its service is back
	}
	sl.announce()
	return unread
}

// cameFrom reports whether a life was started from its ID's service. Records of
// version 1 do not say, but what only a service leads to gives them away.
func cameFrom(service Service, life record.Life, order *record.Order) bool {
	if life.Definition != "" || life.Tree.Since != 0 || life.Attached {
		return life.Definition != ""
	}
	return life.AccessGroup != "" || order != nil && order.OfService() || len(service.Command) > 0 && life.CommandHash == commandHash(service.Command)
}

func (s *Supervisor) overridesOf(c *child) (*ipc.Spec, error) {
	if c.service.overrides != nil {
		return c.service.overrides, nil
	}
	launch, err := s.records.Launch(c.slot.id)
	if record.Unread(err) {
		return nil, err
	}
	if launch == nil {
		c.slot.note("warning", fmt.Sprintf("its restart policy applies from its next start, since its command is not on record (%v)", err))
		return nil, nil
	}
	return launch.Overrides, nil
}
