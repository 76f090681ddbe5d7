// Package health asks for the stop of a live child that fails its health check,
// or whose watchdog runs out. A check that could not be made says nothing of the child.
package health

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// Child is all that this package can learn of a child, or ask for it.
type Child interface {
	// PrepareCheck does what must not count against the check's time.
	PrepareCheck() Check
	// AwaitWatchdog returns nil once that has run out.
	AwaitWatchdog(context.Context) error
	// StopIf asks for a stop if the child is serving and still returns true.
	StopIf(cause idstate.Cause, why string, still func() bool) (asked bool)
	Report(eventType, detail string)
	Warn(error)
}

// Check returns no error if the child passes. With one, failed says whether that is the child's fault.
type Check func(context.Context) (failed bool, err error)

// Terms says what a child must do to count as healthy.
type Terms struct {
	// Interval is 0 for a child with no health check. So many Failures in a row are too many.
	Interval time.Duration
	Failures int
	Watchdog bool
}

// Guard watches over a child until end is called, which waits for any check that is running.
func Guard(ctx context.Context, child Child, terms Terms) (end func()) {
	if terms.Interval == 0 && !terms.Watchdog {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var guards sync.WaitGroup
	stop := func(why string) {
		if ctx.Err() == nil {
			child.StopIf(idstate.Unhealthy, why, func() bool { return true })
		}
	}
	if terms.Interval > 0 {
		guards.Go(func() { stop(awaitFailedChecks(ctx, child, terms)) })
	}
	if terms.Watchdog {
		guards.Go(func() { stop(awaitWatchdog(ctx, child)) })
	}
	return func() {
		cancel()
		guards.Wait()
	}
}

// awaitFailedChecks returns once enough checks in a row have failed, or ctx has ended.
func awaitFailedChecks(ctx context.Context, child Child, terms Terms) (why string) {
	failures, warned := 0, false
	for sleep.For(ctx, terms.Interval) == nil {
		switch failed, err := runCheck(ctx, child.PrepareCheck(), terms.Interval); {
		case err == nil:
			failures = 0
		case ctx.Err() != nil, errors.Is(err, errPaused):
		case failed:
			failures++
			child.Report("health.failed", fmt.Sprintf("%d of %d: %v", failures, terms.Failures, err))
			if failures >= terms.Failures {
				return err.Error()
			}
		case !warned:
			warned = true
			child.Warn(fmt.Errorf("cannot check its health: %w", err))
		}
	}
	return ""
}

var errPaused = errors.New("the daemon was paused during the check")

func runCheck(ctx context.Context, check Check, patience time.Duration) (failed bool, err error) {
	// A deadline that is noticed later than this means that the daemon was
	// paused, perhaps with the child's answer waiting.
	const heldUp = time.Second
	due := time.Now().Add(patience)
	ctx, cancel := context.WithDeadline(ctx, due)
	defer cancel()
	failed, err = check(ctx)
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		return failed, err
	case time.Since(due) > heldUp:
		return false, errPaused
	}
	return true, fmt.Errorf("the check fails: there was no answer in %s", duration.Format(patience))
}

// awaitWatchdog returns once that has run out, or ctx has ended. It tries a failing look again.
func awaitWatchdog(ctx context.Context, child Child) (why string) {
	for failures := 0; ; failures++ {
		err := child.AwaitWatchdog(ctx)
		if err == nil || ctx.Err() != nil {
			return "its watchdog has run out"
		}
		if failures == 0 {
			child.Warn(err)
		}
		if sleep.For(ctx, duration.Doubled(time.Second, failures, time.Minute)) != nil {
			return ""
		}
	}
}
