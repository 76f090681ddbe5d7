package answer

import (
	"cmp"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// NeverRan refuses a request that is only for an ID that has run.
func NeverRan(id string) error {
	return refuse.With(ipc.KindUnknownID, "%q has never run, and the request is only for an ID that has", id)
}

// Refused is for an ID that the fleet keeps this host from having.
func Refused(id string, refusal *fleet.Refusal) (ipc.Result, error) {
	switch refusal.Obstacle {
	case fleet.Unknown:
		return ipc.Result{}, NeverRan(id)
	case fleet.Disabled:
		return Barred(id, record.Bar{Disabled: refusal.Disabled}), nil
	case fleet.Cordoned:
		return Occupied(id, record.Life{}, "cordoned", "this host takes no new IDs: ask another, or run `holdfast fleet uncordon`"), nil
	case fleet.Held, fleet.Home, fleet.Expected, fleet.Room, fleet.Replaced:
	}
	return Elsewhere(id, refusal), nil
}

// Elsewhere is for a refusal that names another host.
func Elsewhere(id string, refusal *fleet.Refusal) ipc.Result {
	host := refusal.Host
	result := ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Reason: "elsewhere", Host: host.Name, Gateway: host.Gateway}
	switch refusal.Obstacle { //nolint:exhaustive // The others name no host.
	case fleet.Room:
		result.Message = fmt.Sprintf("this host is full or cordoned, and host %q can take it", host.Name)
	case fleet.Replaced:
		result.Reason, result.Gateway = "home-replaced", ""
		result.Message = fmt.Sprintf("its home was another state directory with this host's name, so its data may not be here: put that in place, and run `%s`",
			shell.Holdfast("fleet move", id, host.Name, "--without-data"))
	case fleet.Expected:
		result.Message = fmt.Sprintf("it has been moved to host %q", host.Name)
	case fleet.Home:
		result.Message = fmt.Sprintf("its home is host %q", host.Name)
		if host.Awaited {
			result.Message += ", which is awaited after a restore of etcd"
		} else if host.State != fleet.Alive {
			result.Message += fmt.Sprintf(", which is %s: bring that back, or put its data on another and run `%s HOST --without-data`", host.State, shell.Holdfast("fleet move", id))
		}
		if host.State == fleet.Gone {
			result.Gateway = ""
		}
	default:
		result.Message = fmt.Sprintf("held by host %q", host.Name)
		if host.State != fleet.Alive {
			result.Outcome, result.Reason = ipc.OutcomeRetained, "host-silent"
			result.Retained = &ipc.Retention{Reason: result.Reason, Since: cmp.Or(host.Heard, time.Now()), CannotTell: "it is on another host"}
			result.Message += fmt.Sprintf(", which is silent and may still run it: bring that back, or run `holdfast fleet fence %s` or `holdfast fleet attest %[1]s WHY`", host.Name)
		}
	}
	return result
}

// NotHere is Elsewhere for a request that only the other host can carry out.
func NotHere(id string, refusal *fleet.Refusal) ipc.Result {
	result := Elsewhere(id, refusal)
	if result.Reason == "elsewhere" && refusal.Host.State == fleet.Alive {
		result.Message += ": run this there"
	}
	return result
}

// Rivalled is for an ID that has run here since before it was the fleet's, and is another host's.
func Rivalled(id string, rival *fleet.Refusal) ipc.Result {
	result := Elsewhere(id, rival)
	result.Message += fmt.Sprintf("; it also runs here, and is given no caller, until `%s`", shell.Holdfast("stop", id))
	return result
}

// Moved is for an ID that is now to run on another host.
func Moved(id, to string) ipc.Result {
	return ipc.Result{ID: id, Outcome: ipc.OutcomeMoved, Host: to, Message: fmt.Sprintf("moved to host %q", to)}
}
