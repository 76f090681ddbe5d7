// Package answer puts into words what the supervisor has decided. It looks at nothing, and decides nothing.
package answer

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/policy/seats"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// ErrStopped is the cause of a start that a stop has cut short, and ReasonStopped marks its result.
var ErrStopped = errors.New("it was stopped before it was spawned")

// ReasonStopped marks an attempt that a stop cut short.
const ReasonStopped = "stopped"

func about(id string, life record.Life, outcome ipc.Outcome) ipc.Result {
	return ipc.Result{
		ID: id, Outcome: outcome, Managed: true,
		PID: life.Leader().PID, Socket: life.Socket, Generation: life.Generation, Resumed: life.Resumed,
		Address: life.Address(), Port: life.Port, IdleTimeout: life.IdleTimeout,
	}
}

// Usable reports whether a caller may use the ID.
func Usable(result ipc.Result) bool {
	return result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeRunning
}

// WithWarning adds a warning, unless it is "".
func WithWarning(result ipc.Result, warning string) ipc.Result {
	if result.Warning != "" && warning != "" {
		result.Warning += "; "
	}
	result.Warning += warning
	return result
}

// Live is for a child that is up. The outsider, if any, is who listens at its address.
func Live(id string, life record.Life, outsider *host.Outsider) ipc.Result {
	if life.Ready.Kind == spec.ReadyNone {
		return about(id, life, ipc.OutcomeRunning)
	}
	result := about(id, life, ipc.OutcomeReady)
	if outsider != nil {
		result.Warning = outsider.Error() + "; `--ready check:COMMAND` can make sure that it is the right one"
	}
	return result
}

// NoteOtherCommand warns a caller who has asked for a command that is not the one that runs.
func NoteOtherCommand(result ipc.Result, life record.Life, asked []string) ipc.Result {
	if Usable(result) && len(asked) > 0 && life.CommandHash != "" && record.HashCommand(asked) != life.CommandHash {
		return WithWarning(result, fmt.Sprintf("%q is running a different command and was left alone; `holdfast restart %s -- CMD` changes it", result.ID, shell.Quote(result.ID)))
	}
	return result
}

// Pending is for a caller whose own timeout has passed.
func Pending(now ipc.Entry, timeout ipc.Duration) ipc.Result {
	return ipc.Result{
		ID: now.ID, Outcome: ipc.OutcomePending, Managed: true, PID: now.PID, Socket: now.Socket, Address: now.Address, Generation: now.Generation,
		Message: fmt.Sprintf("still %s after %s; the daemon carries on", now.State, timeout),
	}
}

// Exited is for a life that has ended.
func Exited(id string, life record.Life, exit *ipc.Exit) ipc.Result {
	result := about(id, life, ipc.OutcomeExited)
	result.Exit = exit
	result.Message = exits.Describe(*exit)
	return result
}

// FailedStart is what is known of a start whose child has ended before it was ready.
type FailedStart struct {
	Exit    *ipc.Exit
	Output  []string
	Verdict watch.Verdict
	// PreStart is why that has failed, and Refusal how the child last failed its readiness check.
	PreStart, Refusal error
}

// ExitedEarly is Exited for the callers of a start.
func ExitedEarly(id string, life record.Life, start FailedStart) ipc.Result {
	result, cause := Exited(id, life, start.Exit), start.Verdict.Cause
	result.Output = start.Output
	switch outsider, _ := errors.AsType[*host.Outsider](cause); {
	case start.PreStart != nil:
		result.Reason, result.Message = "pre-start", start.PreStart.Error()
	case outsider != nil && outsider.Owner != "":
		return Outsider(id, life, outsider)
	case errors.Is(cause, host.ErrMismatch):
		result.Reason, result.Message = "identity-mismatch", fmt.Sprintf("%v; the child was stopped", cause)
	case cause != nil:
		result.Reason, result.Message = string(watch.ObserveFailed), fmt.Sprintf("stopped because it could not be watched: %v", cause)
	case start.Verdict.TimedOut:
		result.Message = fmt.Sprintf("timed out after %s waiting for %s, and then %s", life.ReadyTimeout, Awaited(life), result.Message)
		if start.Refusal != nil {
			result.Message += "; " + start.Refusal.Error()
		}
	case life.Stopping:
		result.Reason, result.Message = ReasonStopped, "it was stopped before it was ready"
	default:
		result.Message += " before it was ready"
		if signal := start.Exit.Signal; signal != nil && *signal == "SYS" {
			result.Message += ": a seccomp filter that it inherits, such as a unit's SystemCallFilter=, forbids one of its system calls"
		}
	}
	return result
}

// Awaited says what would show a life to be ready.
func Awaited(life record.Life) string {
	switch {
	case life.Ready.HTTP != "":
		return fmt.Sprintf("a 2xx for %s at %s", life.Ready.HTTP, cmp.Or(life.Address(), life.Socket))
	case life.Ready.Kind == spec.ReadyTCP:
		return "a listener at " + life.Ready.Target
	case life.Ready.Kind == spec.ReadyNotify:
		return "READY=1 on $NOTIFY_SOCKET"
	case life.Ready.Kind == spec.ReadyCheck:
		return "its check to pass"
	}
	return "a listener at " + life.Socket
}

// StartFailed is for a start that has spawned nothing.
func StartFailed(id string, life record.Life, cause error) ipc.Result {
	result := ipc.Result{ID: id, Outcome: ipc.OutcomeStartFailed, Socket: life.Socket, Message: cause.Error() + Remedy(cause)}
	switch outsider, _ := errors.AsType[*host.Outsider](cause); {
	case errors.Is(cause, proc.ErrSurvivor):
		return Occupied(id, life, "survivor", cause.Error())
	case errors.Is(cause, seats.ErrAtCapacity):
		return Occupied(id, life, "at-capacity", cause.Error())
	case outsider != nil && outsider.Owner != "":
		return Outsider(id, life, outsider)
	case errors.Is(cause, ErrStopped):
		result.Reason = ReasonStopped
	case errors.Is(cause, host.ErrLimits):
		result.Reason = "limits"
	}
	return result
}

// Braked is for an ID that may not be spawned for some time yet.
func Braked(id string, summary record.Summary, left time.Duration) ipc.Result {
	return ipc.Result{
		ID: id, Outcome: ipc.OutcomeStartFailed, Reason: "crash-loop", Managed: true,
		Socket: summary.Socket, Generation: summary.Generation, Exit: summary.LastExit,
		Message: fmt.Sprintf("crash loop: after %d short lives in a row, spawns back off for %s more; `%s` shows why, and `%s` resets this",
			summary.ShortLives, duration.Rough(left), shell.Holdfast("logs", id), shell.Holdfast("stop", id)),
	}
}

// Remedy is the next step after an error of the daemon's own, if there is a plain one.
func Remedy(err error) string {
	switch {
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return "; free some disk space and try again"
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return "; stop some IDs or raise the daemon's limit on open files"
	case errors.Is(err, unix.EIO):
		return "; check the disk, and if that file stays unreadable, remove it"
	}
	return ""
}
