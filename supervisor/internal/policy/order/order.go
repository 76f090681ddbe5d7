// Package order decides when an ID is started unasked, and when it may not be.
//
// An order is the duty to start an ID, and to start it again as its restart
// policy says. The brake keeps a crash loop from spawning. Both are one pure
// function, [Step]: the supervisor tells it what has happened, stores the order
// that results, and carries out the retry that it asks for.
package order

import (
	"cmp"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Order has the fields of its record. It is replaced and never changed, so its
// address tells one from the next.
type Order struct {
	// Spec has no command if the order is for the ID's service, as that is declared
	// at each attempt, or with LastCommand for what the ID last ran.
	Spec        ipc.Spec
	Restart     string
	LastCommand bool
	Traits      *proc.Traits
}

// OfService reports whether the order stands and falls with a service.
func (o Order) OfService() bool { return len(o.Spec.Command) == 0 && !o.LastCommand }

// Request is what a caller has asked for, and what that turns out to run.
type Request struct {
	Asked, Planned ipc.Spec
	// Declared is true if the plan comes from a service that is still declared.
	Declared bool
	// BeyondSpec is true if it has what a Spec cannot say, such as a user or a data directory.
	BeyondSpec bool
	Traits     *proc.Traits
}

// OfStart is the order that a start places.
func OfStart(request Request) *Order {
	order := &Order{Spec: request.Asked, Restart: cmp.Or(request.Planned.Restart, spec.RestartNever)}
	switch {
	case request.Declared: // The service is looked up at each attempt.
	case request.BeyondSpec:
		order.LastCommand = true
	default:
		order.Spec = request.Planned
		order.Traits = request.Traits
	}
	return order
}

// OfEnsure is the order that an ensure or a restart places, or nil. What it is
// asked to run replaces what the standing order would run again.
func OfEnsure(standing *Order, request Request) *Order {
	order := OfStart(request)
	if standing == nil {
		if order.Restart == spec.RestartNever {
			return nil
		}
		return order
	}
	chosen := request.Asked.Restart != "" || request.Declared && request.Planned.Restart != ""
	// A policy that came from a service's file is not inherited, since the file may have dropped it.
	inherited := !standing.OfService() || standing.Spec.Restart != "" || len(request.Asked.Command) > 0
	if !chosen && inherited && standing.Restart != spec.RestartNever {
		order.Restart = standing.Restart
		order.Spec.Restart = standing.Restart
	}
	return order
}

// afterReload returns the standing order itself if that does not change.
func afterReload(standing *Order, now Reloaded) *Order {
	restart := cmp.Or(now.Restart, spec.RestartNever)
	switch {
	case standing != nil && !standing.OfService():
		return standing
	case !now.Declared && now.MayWithdraw:
		return nil
	case !now.Declared:
		return standing
	case standing == nil && now.Overrides != nil && now.Overrides.Restart == "" && restart != spec.RestartNever:
		return &Order{Spec: *now.Overrides, Restart: restart}
	case standing == nil, standing.Restart == restart:
		return standing
	case standing.Spec.Restart != "":
		return standing // A caller's own choice outweighs the file.
	case restart == spec.RestartNever && !now.Starting:
		return nil
	}
	return &Order{Spec: standing.Spec, Restart: restart}
}
