package supervisor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
)

func (t *tenure) result(outcome ipc.Outcome) ipc.Result {
	return ipc.Result{
		ID: t.slot.id, Outcome: outcome, Managed: true,
		PID: t.life.Leader().PID, Socket: t.life.Socket, Generation: t.life.Generation, Resumed: t.life.Resumed,
	}
}

// attemptResult adds what only the callers of the attempt are told.
func (t *tenure) attemptResult(result ipc.Result, v verdict) ipc.Result {
	result.Spawned, result.TimedOut = !t.spawnedAt.IsZero(), v.timedOut
	return result
}

func (t *tenure) liveResult() ipc.Result {
	if t.state == ipc.StateRunning {
		return t.result(ipc.OutcomeRunning)
	}
	return t.result(ipc.OutcomeReady)
}

func (t *tenure) noteOtherCommand(result ipc.Result, request ipc.EnsureRequest) ipc.Result {
	usable := result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeRunning
	if usable && len(request.Command) > 0 && t.life.CommandHash != "" && commandHash(request.Command) != t.life.CommandHash {
		result.Warning = fmt.Sprintf("%q is running a different command and was left alone; `holdfast restart %s -- CMD` changes it", t.slot.id, shell.Quote(t.slot.id))
	}
	return result
}

func (t *tenure) exitedResult(v verdict) ipc.Result {
	result := t.attemptResult(t.result(ipc.OutcomeExited), v)
	result.Exit, result.Message = &v.seen.exit, describeExit(v.seen.exit)
	if t.attempt == nil {
		return result
	}
	result.Output = t.s.machine.Tail(t.slot.id, t.life)
	switch {
	case errors.Is(v.cause, host.ErrMismatch):
		result.Reason, result.Message = "identity-mismatch", fmt.Sprintf("%v; the child was stopped", v.cause)
	case v.cause != nil:
		result.Reason, result.Message = observeFailed, fmt.Sprintf("stopped because it could not be watched: %v", v.cause)
	case v.timedOut:
		result.Message = fmt.Sprintf("timed out after %s waiting for %s, and then %s", t.life.ReadyTimeout, awaited(t.life), result.Message)
	case t.life.Stopping:
		result.Reason, result.Message = reasonStopped, "it was stopped before it was ready"
	default:
		result.Message += " before it was ready"
	}
	return result
}

func describeExit(exit ipc.Exit) string {
	switch {
	case exit.Signal != nil:
		return "was killed by SIG" + *exit.Signal
	case exit.Code != nil:
		return fmt.Sprintf("exited with code %d", *exit.Code)
	}
	return "ended with an unknown status"
}

// reasonStopped marks an attempt that a stop cut short.
const reasonStopped = "stopped"

func (t *tenure) startFailedResult(cause error) ipc.Result {
	if errors.Is(cause, proc.ErrSurvivor) {
		return t.occupiedResult("survivor", cause.Error())
	}
	result := ipc.Result{ID: t.slot.id, Outcome: ipc.OutcomeStartFailed, Socket: t.life.Socket, Message: cause.Error() + remedy(cause)}
	if errors.Is(cause, errStopped) {
		result.Reason = reasonStopped
	}
	return result
}

func (t *tenure) occupiedResult(reason, message string) ipc.Result {
	return ipc.Result{ID: t.slot.id, Outcome: ipc.OutcomeOccupied, Socket: t.life.Socket, Reason: reason, Message: message}
}

func (t *tenure) unreachableResult(fault error) ipc.Result {
	result := t.result(ipc.OutcomeOccupied)
	result.Reason = string(ipc.StateUnreachable)
	result.Message = fmt.Sprintf("%s is alive but unreachable: %v; `%s` replaces it", describePID(result.PID), fault, shell.Holdfast("restart", t.slot.id))
	return result
}

// heldResult names whoever has the ID.
func (t *tenure) heldResult() ipc.Result {
	result := t.result(ipc.OutcomeOccupied)
	result.Reason, result.Message = "held", "held by "+describeHolder(t.life)
	return result
}

func describeHolder(life record.Life) string {
	where := "under the daemon, with no terminal"
	if life.Attached && life.Terminal != "" {
		where = "through `holdfast exec` on " + life.Terminal
	} else if life.Attached {
		where = "through `holdfast exec`, with no terminal"
	}
	return fmt.Sprintf("%s %s, for %s", describePID(life.Leader().PID), where, duration.Rough(time.Since(life.Since)))
}

func describePID(pid int) string {
	if pid == 0 {
		return "a process"
	}
	return fmt.Sprint("pid ", pid)
}

// retainedResult needs slot.mu held.
func (t *tenure) retainedResult() ipc.Result {
	result := t.result(ipc.OutcomeRetained)
	retention := *t.life.Retained
	var pid int
	if pid, retention.Alive, _ = t.s.sighted(t.life); pid != 0 {
		result.PID = pid
	}
	result.LockPath, result.Retained, result.Reason = t.s.lockPath(t.slot.id), &retention, retention.Reason
	result.Message = fmt.Sprintf("the lock is retained (%s)", retention.Reason)
	return result
}

// blocked explains why an ID's lock or records could not be had.
func (s *Supervisor) blocked(id string, err error) (ipc.Result, error) {
	if errors.Is(err, lock.ErrBusy) || errors.Is(err, lock.ErrClaimed) {
		path := s.lockPath(id)
		return ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Reason: "locked", LockPath: path, Message: fmt.Sprintf("%v: %s", err, path)}, nil
	}
	if _, explained := errors.AsType[*ipc.Error](err); explained {
		return ipc.Result{}, err
	}
	return ipc.Result{}, fmt.Errorf("cannot keep the records of %q, so nothing was started: %w%s", id, err, remedy(err))
}

func remedy(err error) string {
	switch {
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return "; free some disk space and try again"
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return "; stop some IDs or raise the daemon's limit on open files"
	}
	return ""
}
