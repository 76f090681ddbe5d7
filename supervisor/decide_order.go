package supervisor

import (
	"cmp"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// orderOfStart is the order that a start places.
func orderOfStart(asked ipc.Spec, launch record.Launch) *record.Order {
	order := &record.Order{Spec: asked, Restart: cmp.Or(launch.Restart, spec.RestartNever)}
	switch {
	case launch.Declared: // it is looked up at each attempt
	case launch.User != "" || launch.Group != "":
		order.LastCommand = true // which a Spec cannot say
	default:
		order.Spec, order.Traits = launch.Spec, launch.Traits
	}
	return order
}

// orderOfEnsure is the order that an ensure or a restart places, or nil. What it
// is asked to run replaces what the standing order would run again.
func orderOfEnsure(standing *record.Order, asked ipc.Spec, launch record.Launch) *record.Order {
	order := orderOfStart(asked, launch)
	if standing == nil {
		if order.Restart == spec.RestartNever {
			return nil
		}
		return order
	}
	chosen := asked.Restart != "" || launch.Declared && launch.Restart != ""
	// A policy that came from a service ends with that service's word.
	inherited := !standing.OfService() || standing.Spec.Restart != "" || len(asked.Command) > 0
	if !chosen && inherited && standing.Restart != spec.RestartNever {
		order.Restart, order.Spec.Restart = standing.Restart, standing.Restart
	}
	return order
}

// orderIsFulfilled reports whether the end of a life completes its order. Served
// is true if that life was ready under it. An exit that nobody saw is a failure.
func orderIsFulfilled(restart string, served bool, exit ipc.Exit) bool {
	return served && (restart == spec.RestartNever || restart == spec.RestartOnFailure && exitedZero(exit) && !isFailure(exit.Cause))
}

// retryDelay is the pause before an order's next attempt.
func retryDelay(failures int) time.Duration {
	return doubling(100*time.Millisecond, failures, 30*time.Second)
}

// reloaded is what bears on an order when the services have changed.
type reloaded struct {
	declared bool
	// restart is the service's policy now.
	restart string
	// overrides is what the caller changed of the service, and is nil unless the
	// ID is starting or up from it.
	overrides *ipc.Spec
	// starting is true while an attempt is under way, or none has ever succeeded.
	starting bool
}

// orderAfterReload returns the standing order itself if that does not change.
func orderAfterReload(standing *record.Order, now reloaded) *record.Order {
	restart := cmp.Or(now.restart, spec.RestartNever)
	switch {
	case standing != nil && !standing.OfService():
		return standing
	case !now.declared:
		return nil
	case standing == nil && now.overrides != nil && now.overrides.Restart == "" && restart != spec.RestartNever:
		return &record.Order{Spec: *now.overrides, Restart: restart}
	case standing == nil, standing.Spec.Restart != "", standing.Restart == restart:
		return standing // a caller's own choice outweighs the file
	case restart == spec.RestartNever && !now.starting:
		return nil
	}
	return &record.Order{Spec: standing.Spec, Restart: restart}
}
