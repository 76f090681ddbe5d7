package poll

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/flow"
)

// firstPatience is how long a read may take before it counts as hung. Patience
// doubles with each cut-off, so a target that is merely slow is read in the end.
const firstPatience = 10 * time.Second

// Reader reads a target once. When ctx ends it gives up and leaves nothing behind.
type Reader func(context.Context) (flow.Value, error)

// Shared lets any number of waits poll one target with one read at a time. It
// has no goroutine: whichever wait is due first reads for all.
type Shared struct {
	read Reader
	// patience belongs to the wait that is reading.
	patience time.Duration

	mu      sync.Mutex
	reading bool
	last    Reading
	// lastBegan is when the read that gave last began.
	lastBegan time.Time
	changed   chan struct{}
}

// Share returns a Shared that reads with read.
func Share(read Reader) *Shared {
	return &Shared{read: read, patience: firstPatience, changed: make(chan struct{})}
}

// Every returns a source that reads at once, and again an interval after each
// reading. It passes on only reads that began no earlier than since: an older
// one could show the target as it was before the steps that the wait follows.
func (s *Shared) Every(interval time.Duration, since time.Time) Source {
	return func(ctx context.Context, done func(Reading) bool) {
		for due := since; ; due = time.Now().Add(interval) {
			reading, began, ok := s.next(ctx, since, due)
			if !ok || done(reading) {
				return
			}
			since = began.Add(time.Nanosecond)
		}
	}
}

// next returns a reading that began no earlier than since, making it itself if
// no one else has by due.
func (s *Shared) next(ctx context.Context, since, due time.Time) (_ Reading, began time.Time, ok bool) {
	for ctx.Err() == nil {
		s.mu.Lock()
		last, began, changed := s.last, s.lastBegan, s.changed
		fresh, early := !began.Before(since), time.Until(due)
		ours := !fresh && !s.reading && early <= 0
		s.reading = s.reading || ours
		s.mu.Unlock()

		var isDue <-chan time.Time
		switch {
		case fresh:
			return last, began, true
		case ours:
			s.readForAll(ctx)
		case early > 0:
			isDue = time.After(early)
		}
		select {
		case <-changed:
		case <-isDue:
		case <-ctx.Done():
		}
	}
	return Reading{}, time.Time{}, false
}

func (s *Shared) readForAll(ctx context.Context) {
	began := time.Now()
	limited, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	value, err := s.read(limited)
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		err = fmt.Errorf("the read was cut off after %s", duration.Format(s.patience))
		s.patience *= 2
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	// A read that this wait abandoned says nothing; another wait makes its own.
	if ctx.Err() == nil {
		s.last, s.lastBegan = Reading{value, err}, began
	}
	s.reading = false
	close(s.changed)
	s.changed = make(chan struct{})
}
