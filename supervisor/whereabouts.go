package supervisor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

// This file asks a fleet about IDs that do not run here, and tells it of those that have.

// listed is what the fleet's roster has of an ID's service. If that cannot be told, the plan of a start says so.
func (s *Supervisor) listed(id string) (service fleet.Service) {
	if s.fleet != nil {
		service, _ = s.fleet.Listed(id)
	}
	return service
}

// isFleets reports whether an ID has the scope fleet, as it lives, is ordered, is declared or last ran.
func (s *Supervisor) isFleets(sl *slot) (bool, error) {
	if s.fleet == nil || errors.Is(s.fleet.Check(), fleet.ErrNoFleet) {
		return false, nil
	}
	if peek(sl, sl.inFleet) {
		return true, nil
	}
	scope, err := s.machine.Planner.LastScope(sl.id)
	return scope == spec.ScopeFleet, err
}

// glance bounds a look at the fleet whose answer only adds to a message.
const glance = 500 * time.Millisecond

// locate says where an ID that does not run here is. One that this host knows nothing
// of may be another's too, but is no reason to wait for etcd or to fail.
func (s *Supervisor) locate(ctx context.Context, id string, fleets, unknown bool) (where fleet.Whereabouts, _ error) {
	switch {
	case fleets:
		return s.fleet.Locate(ctx, id)
	case unknown && s.fleet != nil:
		ctx, cancel := context.WithTimeout(ctx, glance)
		defer cancel()
		where, _ = s.fleet.Locate(ctx, id)
	}
	return where, nil
}

// neverRan answers a request for an ID that has run before, where neither this host nor the fleet's memory can have it.
func (s *Supervisor) neverRan(ctx context.Context, id string) (ipc.Result, error) {
	scope, _ := s.machine.Planner.Scope(id, "")
	switch where, err := s.locate(ctx, id, scope == spec.ScopeFleet && s.fleet != nil, false); {
	case err != nil:
		return ipc.Result{}, err
	case where.Away != nil:
		return answer.Elsewhere(id, where.Away), nil
	}
	return ipc.Result{}, answer.NeverRan(id)
}

// AddWhereabouts is for holdfast's own daemon. It adds what a fleet has of the entries that do not run here.
func (s *Supervisor) AddWhereabouts(ctx context.Context, entries []ipc.Entry) {
	ctx, cancel := context.WithTimeout(ctx, 2*glance)
	defer cancel()
	for i, entry := range entries {
		if s.fleet == nil || entry.State != ipc.StateDormant && entry.State != ipc.StateBackoff {
			continue
		}
		err := s.withLoaded(entry.ID, func(sl *slot) error {
			fleets, err := s.isFleets(sl)
			if err != nil {
				return err
			}
			if fleets {
				entries[i].Scope = spec.ScopeFleet
			}
			where, err := s.locate(ctx, sl.id, fleets, !peek(sl, func() bool { return sl.listed }))
			if where.Away != nil {
				entries[i].Host = where.Away.Host.Name
				entries[i].Detail = answer.Elsewhere(sl.id, where.Away).Message
			}
			if where.Disabled != nil {
				entries[i].Disabled = where.Disabled
			}
			return err
		})
		if err != nil && entry.Detail == "" {
			entries[i].Detail = fmt.Sprintf("cannot tell whether another host has it: %v", err)
		}
	}
}

// InFleet is for holdfast's own daemon. It lists the fleet's IDs that are held here, or that an order may start here even under a cordon.
func (s *Supervisor) InFleet() []string {
	ids := []string{}
	s.table.each(func(sl *slot) {
		listed := s.listed(sl.id).Fleet
		sl.read(func() {
			held := sl.child != nil && (listed || sl.child.life.Fleet)
			if held || listed && sl.orders.Order() != nil {
				ids = append(ids, sl.id)
			}
		})
	})
	return ids
}

// survey is fleet.Local.Survey.
func (s *Supervisor) survey(ctx context.Context, wanted func(id string) bool, tell func(fleet.Account) error) error {
	stored, err := s.machine.Records.IDs()
	if err != nil {
		return err
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(append(stored, s.table.ids(false)...)))) {
		if _, invalid := ident.Parse(id); invalid != nil || !wanted(id) {
			continue
		}
		var account fleet.Account
		err := s.withLoaded(id, func(sl *slot) error {
			return sl.inTurn(func() (err error) {
				s.claimLate(sl)
				account, err = s.account(sl)
				account.Disabled = peek(sl, func() *ipc.Disabled { return sl.bar.Disabled })
				return err
			})
		})
		if err == nil && account.ID != "" {
			err = tell(account)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return fmt.Errorf("%q: %w", id, err)
		}
	}
	return nil
}

// account has no ID if this host has nothing to tell.
func (s *Supervisor) account(sl *slot) (fleet.Account, error) {
	c, now := sl.current()
	summary := sl.currentSummary()
	account := fleet.Account{ID: sl.id, Host: summary.Host, Generation: summary.Generation, Ready: summary.Served()}
	unclaimed := c != nil && !now.life.Fleet && !now.life.Attached
	switch {
	case unclaimed:
		return fleet.Account{ID: sl.id, Late: true, Ready: account.Ready}, nil
	case summary.Host != "":
		return account, nil
	case !account.Ready && summary.DataDir == "" && (summary.LiveIn == nil || summary.Attached):
		return fleet.Account{}, nil
	}
	launch, err := s.machine.Records.Launch(sl.id)
	if record.Unread(err) {
		return fleet.Account{}, err
	}
	if launch == nil || launch.Scope != spec.ScopeFleet {
		account.Generation = 0
	}
	return account, nil
}

// startArrival is fleet.Local.Start.
func (s *Supervisor) startArrival(ctx context.Context, id, restart string) error {
	_, err := s.Start(ctx, ipc.EnsureRequest{ID: id, Spec: ipc.Spec{Restart: restart}})
	return err
}
