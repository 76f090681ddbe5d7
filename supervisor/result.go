package supervisor

import (
	"cmp"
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
	"github.com/holdfast/holdfast/supervisor/watch"
)

func lifeResult(id string, life record.Life, outcome ipc.Outcome) ipc.Result {
	return ipc.Result{
		ID: id, Outcome: outcome, Managed: true,
		PID: life.Leader().PID, Socket: life.Socket, Generation: life.Generation, Resumed: life.Resumed,
		Address: life.Address(), Port: life.Port, IdleTimeout: life.IdleTimeout,
	}
}

func (c *child) result(outcome ipc.Outcome) ipc.Result { return lifeResult(c.slot.id, c.life, outcome) }

func usable(result ipc.Result) bool {
	return result.Outcome == ipc.OutcomeReady || result.Outcome == ipc.OutcomeRunning
}

func withWarning(result ipc.Result, warning string) ipc.Result {
	if result.Warning != "" && warning != "" {
		result.Warning += "; "
	}
	result.Warning += warning
	return result
}

// attemptResult adds what only the callers of the attempt are told.
func (m *monitor) attemptResult(result ipc.Result, v watch.Verdict) ipc.Result {
	result.Spawned, result.TimedOut = !m.spawnedAt.IsZero(), v.TimedOut
	return withWarning(result, m.warning)
}

func (c *child) liveResult() ipc.Result {
	if c.state == ipc.StateRunning {
		return c.result(ipc.OutcomeRunning)
	}
	if outsider := c.probe.outsider; outsider != nil {
		return withWarning(c.result(ipc.OutcomeReady), outsider.Error()+"; `--ready check:COMMAND` can make sure that it is the right one")
	}
	return c.result(ipc.OutcomeReady)
}

func (c *child) noteOtherCommand(result ipc.Result, command []string) ipc.Result {
	if usable(result) && len(command) > 0 && c.life.CommandHash != "" && commandHash(command) != c.life.CommandHash {
		return withWarning(result, fmt.Sprintf("%q is running a different command and was left alone; `holdfast restart %s -- CMD` changes it", c.slot.id, shell.Quote(c.slot.id)))
	}
	return result
}

func (m *monitor) exitedResult(v watch.Verdict) ipc.Result {
	result := m.attemptResult(lifeResult(m.slot.id, m.life, ipc.OutcomeExited), v)
	result.Exit = cmp.Or(m.seen.exit, &ipc.Exit{})
	if result.Message = describeExit(*result.Exit); m.published().attempt == nil {
		return result
	}
	result.Output = m.upkeep.Tail(m.slot.id, m.life)
	switch outsider, _ := errors.AsType[*host.Outsider](v.Cause); {
	case m.failure != nil:
		result.Reason, result.Message = "pre-start", m.failure.Error()
	case outsider != nil && outsider.Owner != "":
		return m.attemptResult(outsiderResult(m.slot.id, m.life, outsider), v)
	case errors.Is(v.Cause, host.ErrMismatch):
		result.Reason, result.Message = "identity-mismatch", fmt.Sprintf("%v; the child was stopped", v.Cause)
	case v.Cause != nil:
		result.Reason, result.Message = string(watch.ObserveFailed), fmt.Sprintf("stopped because it could not be watched: %v", v.Cause)
	case v.TimedOut:
		result.Message = fmt.Sprintf("timed out after %s waiting for %s, and then %s", m.life.ReadyTimeout, awaited(m.life), result.Message)
		if refusal := m.seen.server.Refusal; refusal != nil {
			result.Message += "; " + refusal.Error()
		}
	case m.life.Stopping:
		result.Reason, result.Message = reasonStopped, "it was stopped before it was ready"
	default:
		result.Message += " before it was ready"
	}
	return result
}

func describeExit(exit ipc.Exit) string {
	switch {
	case exit.Cause == causeOOM:
		return "was killed by the kernel, out of memory"
	case exit.Cause != "":
		return describeExit(ipc.Exit{Code: exit.Code, Signal: exit.Signal}) + " (" + exit.Cause + ")"
	case exit.Signal != nil:
		return "was killed by SIG" + *exit.Signal
	case exit.Code != nil:
		return fmt.Sprintf("exited with code %d", *exit.Code)
	}
	return "ended with an unknown status"
}

// reasonStopped marks an attempt that a stop cut short.
const reasonStopped = "stopped"

func startFailedResult(id string, life record.Life, cause error) ipc.Result {
	if errors.Is(cause, proc.ErrSurvivor) {
		return occupiedResult(id, life, "survivor", cause.Error())
	}
	if errors.Is(cause, errAtCapacity) {
		return occupiedResult(id, life, "at-capacity", cause.Error())
	}
	if outsider, ok := errors.AsType[*host.Outsider](cause); ok && outsider.Owner != "" {
		return outsiderResult(id, life, outsider)
	}
	result := ipc.Result{ID: id, Outcome: ipc.OutcomeStartFailed, Socket: life.Socket, Message: cause.Error() + remedy(cause)}
	if errors.Is(cause, errStopped) {
		result.Reason = reasonStopped
	} else if errors.Is(cause, host.ErrLimits) {
		result.Reason = "limits"
	}
	return result
}

func occupiedResult(id string, life record.Life, reason, message string) ipc.Result {
	return ipc.Result{ID: id, Outcome: ipc.OutcomeOccupied, Socket: life.Socket, Reason: reason, Message: message}
}

// outsiderResult answers for an address that is served by a process not the ID's own.
func outsiderResult(id string, life record.Life, outsider *host.Outsider) ipc.Result {
	if outsider.Owner != "" {
		return occupiedResult(id, life, "other-id", outsider.Error()+": give each ID an address of its own")
	}
	who := "a process that it cannot see"
	if outsider.PID != 0 {
		who = describePID(outsider.PID)
	}
	return ipc.Result{
		ID: id, Outcome: ipc.OutcomeReady, PID: outsider.PID, Socket: life.Socket, Address: life.Address(),
		Warning: fmt.Sprintf("%s is served by %s, which holdfast did not start, and will neither watch nor stop", outsider.Address, who),
	}
}

func (c *child) unreachableResult(fault error) ipc.Result {
	result := c.result(ipc.OutcomeOccupied)
	result.Reason = string(ipc.StateUnreachable)
	result.Message = fmt.Sprintf("%s is alive but unreachable: %v; `%s` replaces it", describePID(result.PID), fault, shell.Holdfast("restart", c.slot.id))
	if record.Transient(fault) {
		result.Message = fmt.Sprintf("cannot tell whether %s is usable: %v%s", describePID(result.PID), fault, remedy(fault))
	}
	return result
}

// heldResult names whoever has the ID.
func (c *child) heldResult() ipc.Result {
	result := c.result(ipc.OutcomeOccupied)
	result.Reason, result.Message = "held", "held by "+describeHolder(c.life)
	if retained := c.life.Retained; retained != nil {
		result.Message = fmt.Sprintf("its lock is retained (%s); `%s` shows why", retained.Reason, shell.Holdfast("status", c.slot.id))
	}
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

// retainedResult needs the slot's mutex held.
func (s *Supervisor) retainedResult(c *child) ipc.Result {
	result := c.result(ipc.OutcomeRetained)
	result.Retained, result.PID = s.evidence(c.slot.id, c.life)
	result.LockPath, result.Reason = s.lockPath(c.slot.id), result.Retained.Reason
	result.Message = fmt.Sprintf("the lock is retained (%s)", result.Reason)
	return result
}

// evidence is a life's retention, with what a look finds now.
func (s *Supervisor) evidence(id string, life record.Life) (retained *ipc.Retention, pid int) {
	retained = new(*life.Retained)
	pid, alive, err := s.findProcess(id, life)
	if retained.Alive = alive; err != nil {
		retained.CannotTell = err.Error()
	}
	if alive {
		return retained, pid // which is 0 for one that can only be inferred
	}
	return retained, cmp.Or(pid, life.Leader().PID)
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
