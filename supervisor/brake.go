package supervisor

import (
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// The crash-loop brake: after so many short lives in a row, spawns back off.
// Everything in this file needs the slot's mutex held.
const (
	shortLife     = 2 * time.Second
	maxShortLives = 5
)

func brakeDelay(shortLives int) time.Duration {
	if shortLives < maxShortLives {
		return 0
	}
	return doubling(2*time.Second, shortLives-maxShortLives, time.Minute)
}

// applyBrake counts the life that has just ended.
func (sl *slot) applyBrake(stopAsked, wasReady bool, spawnedAt time.Time) {
	count := 0
	switch {
	case stopAsked:
	case spawnedAt.IsZero() && !wasReady:
		return // there was no life to measure
	case !spawnedAt.IsZero() && time.Since(spawnedAt) < shortLife:
		count = sl.summary.ShortLives + 1
	case wasReady:
		sl.order.failures = 0
	}
	sl.remember(func(summary *record.Summary) { summary.ShortLives = count })
	if delay := brakeDelay(count); delay > 0 {
		if sl.brakeUntil = time.Now().Add(delay); !sl.ephemeral {
			sl.note("crash-loop", fmt.Sprintf("%d short lives in a row; no spawn for %s", count, duration.Format(delay)))
		}
	}
}

// restoreBrake carries the brake over from an earlier daemon. It can only go by
// the wall clock, so it never brakes for longer than the full delay.
func (sl *slot) restoreBrake() {
	delay := brakeDelay(sl.summary.ShortLives)
	sl.brakeUntil = time.Now().Add(min(delay, delay-time.Since(sl.summary.Ended)))
}

func (sl *slot) liftBrake() {
	sl.brakeUntil, sl.order.failures = time.Time{}, 0
	sl.remember(func(summary *record.Summary) { summary.ShortLives = 0 })
}

func brakedResult(sl *slot, left time.Duration) ipc.Result {
	return ipc.Result{
		ID: sl.id, Outcome: ipc.OutcomeStartFailed, Reason: "crash-loop", Managed: true,
		Socket: sl.summary.Socket, Generation: sl.summary.Generation, Exit: sl.summary.LastExit,
		Message: fmt.Sprintf("crash loop: after %d short lives in a row, spawns back off for %s more; `%s` shows why, and `%s` resets this",
			sl.summary.ShortLives, duration.Rough(left), shell.Holdfast("logs", sl.id), shell.Holdfast("stop", sl.id)),
	}
}
