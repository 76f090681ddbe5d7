package supervisor

import (
	"context"
	"slices"
	"sync"
)

// turnstile lets so many through at a time, in the order in which they came.
// The zero turnstile is ready for use.
type turnstile struct {
	mu     sync.Mutex
	inside int
	queue  []*ticket
}

type ticket struct {
	// limit is the ticket's own, since a reload may change it. 0 is none.
	limit    int
	admitted chan struct{}
}

// enter returns nil once the caller is inside, and must leave.
func (t *turnstile) enter(ctx context.Context, limit int) error {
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
			t.inside--
		}
	})
	return context.Cause(ctx)
}

// push counts someone who is inside already.
func (t *turnstile) push()  { t.change(func() { t.inside++ }) }
func (t *turnstile) leave() { t.change(func() { t.inside-- }) }

func (t *turnstile) change(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for do(); len(t.queue) > 0 && (t.queue[0].limit == 0 || t.inside < t.queue[0].limit); t.queue = t.queue[1:] {
		t.inside++
		close(t.queue[0].admitted)
	}
}
