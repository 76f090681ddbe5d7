package answer

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
)

// Occupied is for an ID that something keeps from being started.
func Occupied(id string, life record.Life, reason, message string) ipc.Result {
	return ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Socket: life.Socket, Reason: reason, Message: message}
}

// Outsider is for an address that is served by a process not the ID's own.
func Outsider(id string, life record.Life, outsider *host.Outsider) ipc.Result {
	if outsider.Owner != "" {
		return Occupied(id, life, "other-id", outsider.Error()+": give each ID an address of its own")
	}
	who := "a process that it cannot see"
	if outsider.PID != 0 {
		who = Process(outsider.PID)
	}
	return ipc.Result{
		ID: id, Outcome: ipc.OutcomeReady, PID: outsider.PID, Socket: life.Socket, Address: life.Address(),
		Warning: fmt.Sprintf("%s is served by %s, which holdfast did not start, and will neither watch nor stop", outsider.Address, who),
	}
}

// Unreachable is for a live child that a probe has failed to reach.
func Unreachable(id string, life record.Life, fault error) ipc.Result {
	result := about(id, life, ipc.OutcomeOccupied)
	result.Reason = string(ipc.StateUnreachable)
	result.Message = fmt.Sprintf("%s is alive but unreachable: %v; `%s` replaces it", Process(result.PID), fault, shell.Holdfast("restart", id))
	if record.Transient(fault) {
		result.Message = fmt.Sprintf("cannot tell whether %s is usable: %v%s", Process(result.PID), fault, Remedy(fault))
	}
	return result
}

// Held names whoever has the ID.
func Held(id string, life record.Life) ipc.Result {
	result := about(id, life, ipc.OutcomeOccupied)
	result.Reason, result.Message = "held", heldBy(life)
	if life.Retained != nil {
		result.Message = fmt.Sprintf("its lock is retained (%s); `%s` shows why", life.Retained.Reason, shell.Holdfast("status", id))
	}
	return result
}

func heldBy(life record.Life) string {
	if life.MovingTo != "" {
		return fmt.Sprintf("it has been moving to host %q for %s", life.MovingTo, duration.Rough(time.Since(life.Since)))
	}
	where := "under the daemon, with no terminal"
	if life.Attached && life.Terminal != "" {
		where = "through `holdfast exec` on " + life.Terminal
	} else if life.Attached {
		where = "through `holdfast exec`, with no terminal"
	}
	return fmt.Sprintf("held by %s %s, for %s", Process(life.Leader().PID), where, duration.Rough(time.Since(life.Since)))
}

// Process names a process whose pid may be unknown.
func Process(pid int) string {
	if pid == 0 {
		return "a process"
	}
	return fmt.Sprint("pid ", pid)
}

// Evidence is why a lock is retained, with what a look has just found.
type Evidence struct {
	Retention *ipc.Retention
	PID       int
}

// Retained is for an ID whose lock is kept for want of an observation.
func Retained(id string, life record.Life, evidence Evidence, lockPath string) ipc.Result {
	result := about(id, life, ipc.OutcomeRetained)
	result.Retained, result.PID = evidence.Retention, evidence.PID
	result.LockPath = lockPath
	result.Reason = evidence.Retention.Reason
	result.Message = fmt.Sprintf("the lock is retained (%s)", result.Reason)
	return result
}

// Blocked explains why an ID's lock or records could not be had.
func Blocked(id, lockPath string, err error) (ipc.Result, error) {
	if errors.Is(err, lock.ErrBusy) || errors.Is(err, lock.ErrClaimed) {
		return ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Reason: "locked", LockPath: lockPath, Message: fmt.Sprintf("%v: %s", err, lockPath)}, nil
	}
	if _, explained := errors.AsType[*ipc.Error](err); explained {
		return ipc.Result{}, err
	}
	return ipc.Result{}, fmt.Errorf("cannot keep the records of %q, so nothing was started: %w%s", id, err, Remedy(err))
}
