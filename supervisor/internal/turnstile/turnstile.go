// Package turnstile lets so many through at a time, in the order in which they came.
package turnstile

import (
	"context"
	"slices"
	"sync"
)

// Turnstile is a queue and a count of those inside. The zero Turnstile is ready for use.
type Turnstile struct {
	mu     sync.Mutex
	inside int
	queue  []*ticket
}

type ticket struct {
	// Each ticket has a limit of its own, since a reload may change it.
	limit    int
	admitted chan struct{}
}

// Enter waits until it is the caller's turn and fewer than limit are inside; 0 is
// no limit. If it returns nil, the caller must Leave.
func (t *Turnstile) Enter(ctx context.Context, limit int) error {
	mine := &ticket{limit, make(chan struct{})}
	t.change(func() { t.queue = append(t.queue, mine) })
	select {
	case <-mine.admitted:
		return nil
	case <-ctx.Done():
	}
	t.change(func() {
		if at := slices.Index(t.queue, mine); at >= 0 {
			t.queue = slices.Delete(t.queue, at, at+1)
		} else {
			t.inside-- // It was admitted as its context ended.
		}
	})
	return context.Cause(ctx)
}

// Push counts someone who is inside already.
func (t *Turnstile) Push() { t.change(func() { t.inside++ }) }

// Leave makes room for the next.
func (t *Turnstile) Leave() { t.change(func() { t.inside-- }) }

func (t *Turnstile) change(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	do()
	for len(t.queue) > 0 && (t.queue[0].limit == 0 || t.inside < t.queue[0].limit) {
		t.inside++
		close(t.queue[0].admitted)
		t.queue = t.queue[1:]
	}
	if len(t.queue) == 0 {
		t.queue = nil // Each live ID has a turnstile, which would otherwise keep its last ticket.
	}
}
