package order

import (
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
)

const (
	shortLife     = 2 * time.Second
	maxShortLives = 5
)

// brake makes spawns back off after too many short lives in a row.
type brake struct {
	shortLives int
	until      time.Time
}

// ShortLives counts those in a row. It is stored, for the next daemon's Loaded.
func (b brake) ShortLives() int { return b.shortLives }

// CrashLooping is true if the last life has set the brake.
func (b brake) CrashLooping() bool { return b.shortLives >= maxShortLives }

// BrakedFor is how much longer nothing may be spawned, or 0.
func (b brake) BrakedFor(now time.Time) time.Duration { return max(0, b.until.Sub(now)) }

func brakeDelay(shortLives int) time.Duration {
	if shortLives < maxShortLives {
		return 0
	}
	return duration.Doubled(2*time.Second, shortLives-maxShortLives, time.Minute)
}

// restoredBrake can only go by the wall clock, which may have been set back. So
// it never brakes for longer than the full delay.
func restoredBrake(shortLives int, lastEnd, now time.Time) brake {
	delay := brakeDelay(shortLives)
	return brake{shortLives, now.Add(delay - max(0, min(delay, now.Sub(lastEnd))))}
}

func (s *step) countLife(life Ended) {
	spawned := !life.SpawnedAt.IsZero()
	switch {
	case life.AtWill:
		s.shortLives = 0
	case !spawned && !life.WasReady:
		return // There was no life to measure.
	case spawned && s.now.Sub(life.SpawnedAt) < shortLife:
		s.shortLives++
	case life.WasReady:
		s.shortLives = 0
		s.failures = 0
	default:
		s.shortLives = 0
	}
	if !s.CrashLooping() {
		return
	}
	delay := brakeDelay(s.shortLives)
	s.until = s.now.Add(delay)
	if !life.Quiet {
		s.note("crash-loop", fmt.Sprintf("%d short lives in a row; no spawn for %s", s.shortLives, duration.Format(delay)))
	}
}
