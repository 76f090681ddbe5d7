package supervisor

import (
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// The causes for which holdfast itself ends a life.
const (
	causeIdle      = "idle"
	causeEvicted   = "evicted"
	causeUnhealthy = "unhealthy"
	causeOOM       = "oom"
)

// isFailure is true of a cause that makes a life a failure, whatever its status.
func isFailure(cause string) bool { return cause == causeUnhealthy || cause == causeOOM }

// usage is what was known, at one moment, of how a live child is used.
type usage struct {
	child *child
	life  record.Life
	// stoppable is true if it is up, has an idle timeout, and no live ID requires it.
	stoppable bool
	// callers is true while an ensure of it is in flight.
	callers  bool
	lastUsed time.Time
	// busyAt is when its busy_check last put off a stop.
	busyAt time.Time
	checks checks
}

const (
	// replyTime allows for an answer to reach its caller, whose timeout begins then.
	replyTime = 100 * time.Millisecond
	// connectTime is how long a caller has to connect before an eviction.
	connectTime = time.Second
	// busyTime is how long a busy_check may take, and how long its word stands against evictions.
	busyTime = 10 * time.Second
)

// isIdle is for a child that has just been seen with no connection.
func isIdle(u usage, at time.Time) bool {
	return u.stoppable && !u.callers && at.Sub(u.lastUsed) >= time.Duration(u.life.IdleTimeout)+replyTime
}

type when string

const (
	atOnce when = "now"
	notYet when = "in a moment"
	never  when = "not while this lasts"
)

// evictable is for a child that has just been seen with no connection.
func evictable(u usage, at time.Time) when {
	switch {
	case !u.stoppable, at.Sub(u.busyAt) < busyTime:
		return never
	case u.callers, at.Sub(u.lastUsed) < min(connectTime, time.Duration(u.life.IdleTimeout))+replyTime:
		return notYet
	}
	return atOnce
}

// keepsWaiting reports whether a start at the cap should wait for an instance
// that may soon be evictable. It does while the seats keep changing hands.
func keepsWaiting(waited, sinceMove, readyTimeout time.Duration) bool {
	return waited < readyTimeout && min(waited, sinceMove) < 3*connectTime
}

// lookPeriod is a quarter of the timeout or less. Each is twice the one below,
// so that the looks at different timeouts coincide, and share a dump.
func lookPeriod(timeout time.Duration) time.Duration {
	period := 8 * time.Millisecond
	for period <= timeout/8 {
		period *= 2
	}
	return period
}

// isBusy reads a busy_check. Only a clear no lets the stop go ahead.
func isBusy(exit ipc.Exit) (busy, unclear bool) {
	const cannotRun = 126 // and above, as a shell has it
	unclear = exit.Code == nil || *exit.Code >= cannotRun
	return unclear || *exit.Code == 0, unclear
}
