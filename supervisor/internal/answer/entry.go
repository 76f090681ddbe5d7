package answer

import (
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// DormantEntry is the status of an ID with no life.
func DormantEntry(id, lockPath string, summary record.Summary) ipc.Entry {
	return ipc.Entry{
		ID: id, State: ipc.StateDormant, Socket: summary.Socket, LockPath: lockPath,
		Since: summary.Ended, Generation: summary.Generation, LastExit: summary.LastExit, DataDir: summary.DataDir,
	}
}

// WithOrder adds to a dormant entry what its order or its brake is waiting for.
func WithOrder(entry ipc.Entry, orders order.State) ipc.Entry {
	entry.Detail = orders.LastFailure()
	if orders.Retry() != nil {
		entry.State = ipc.StateBackoff
	}
	if left := orders.BrakedFor(time.Now()); left > 0 {
		entry.State = ipc.StateBackoff
		entry.Detail = fmt.Sprintf("crash loop: %d short lives in a row; no spawn for %s", orders.ShortLives(), duration.Rough(left))
	}
	return entry
}

// WithLife turns a dormant entry into that of a life.
func WithLife(entry ipc.Entry, life record.Life, state ipc.State) ipc.Entry {
	entry.State = state
	entry.PID = life.Leader().PID
	entry.Socket, entry.Address = life.Socket, life.Address()
	entry.Since, entry.Generation = life.Since, life.Generation
	entry.Requires = life.Requires
	entry.IdleTimeout = life.IdleTimeout
	if life.Fleet {
		entry.Scope = spec.ScopeFleet
	}
	if life.Attached {
		entry.Detail = heldBy(life)
	}
	return entry
}

// WithFault marks a ready entry that a probe has failed to reach, unless the fault was the daemon's own.
func WithFault(entry ipc.Entry, fault error) ipc.Entry {
	if record.Transient(fault) {
		entry.Detail = "cannot tell whether it is reachable: " + fault.Error()
	} else if fault != nil {
		entry.State, entry.Detail = ipc.StateUnreachable, fault.Error()
	}
	return entry
}
