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

// applyBrake counts the life that has just ended. It needs slot.mu held.
func (t *tenure) applyBrake() {
	sl, count := t.slot, 0
	switch {
	case t.stopAsked:
	case t.spawnedAt.IsZero() && !t.life.WasReady:
		return // there was no life to measure
	case !t.spawnedAt.IsZero() && time.Since(t.spawnedAt) < shortLife:
		count = sl.memory.ShortLives + 1
	case t.life.WasReady:
		sl.order.failures = 0
	}
	if count != sl.memory.ShortLives {
		t.s.warn(sl.id, t.remember(func(memory *record.Memory) { memory.ShortLives = count }))
	}
	if delay := brakeDelay(count); delay > 0 {
		sl.brakeUntil = time.Now().Add(delay)
		t.emit("crash-loop", fmt.Sprintf("%d short lives in a row; no spawn for %s", count, duration.Format(delay)))
	}
}

// restoreBrake carries the brake over from an earlier daemon. It can only go by
// the wall clock, so it never brakes for longer than the full delay.
func (sl *slot) restoreBrake() {
	delay := brakeDelay(sl.memory.ShortLives)
	sl.brakeUntil = time.Now().Add(min(delay, delay-time.Since(sl.memory.Ended)))
}

// liftBrake needs sl.mu held.
func (s *Supervisor) liftBrake(sl *slot) {
	sl.brakeUntil, sl.order.failures = time.Time{}, 0
	if sl.memory.ShortLives > 0 {
		sl.memory.ShortLives = 0
		s.warn(sl.id, s.records.SaveMemory(sl.id, sl.memory))
	}
}

func (s *Supervisor) braked(sl *slot, left time.Duration) ipc.Result {
	return ipc.Result{
		ID: sl.id, Outcome: ipc.OutcomeStartFailed, Reason: "crash-loop", Managed: true,
		Socket: sl.memory.Socket, Generation: sl.memory.Generation, Exit: sl.memory.LastExit,
		Message: fmt.Sprintf("crash loop: after %d short lives in a row, spawns back off for %s more; `%s` shows why, and `%s` resets this",
			sl.memory.ShortLives, duration.Rough(left), shell.Holdfast("logs", sl.id), shell.Holdfast("stop", sl.id)),
	}
}
