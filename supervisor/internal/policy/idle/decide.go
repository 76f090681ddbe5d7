package idle

import (
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// usage is what was known, at one moment, of a child that is up and that no live ID requires.
type usage struct {
	*watched
	reading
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
	return u.callers == 0 && at.Sub(u.lastUsed) >= u.Timeout+replyTime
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
	case at.Sub(u.busyAt) < busyTime:
		return never
	case u.callers > 0, at.Sub(u.lastUsed) < min(connectTime, u.Timeout)+replyTime:
		return notYet
	}
	return atOnce
}

// lookPeriod is a quarter of the timeout or less. Each period is twice the one
// below, so that the looks for different timeouts coincide, and share their work.
func lookPeriod(timeout time.Duration) time.Duration {
	period := 8 * time.Millisecond
	for period <= timeout/8 {
		period *= 2
	}
	return period
}

// isBusy reads a busy_check. Only a clear no lets the stop go ahead.
func isBusy(exit ipc.Exit) (busy, unclear bool) {
	const cannotRun = 126 // A shell gives this status, or a higher one, if it could not run the command.
	unclear = exit.Code == nil || *exit.Code >= cannotRun
	return unclear || *exit.Code == 0, unclear
}
