package seats

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

var ready = idstate.Start().Up(true)

// child is a life with its seat.
type child struct {
	*Seat
	state   atomic.Pointer[idstate.State]
	settled chan struct{}
}

func (c *child) State() idstate.State { return *c.state.Load() }

func (c *child) AwaitSettled(ctx context.Context) error {
	select {
	case <-c.settled:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *child) become(state idstate.State) {
	c.state.Store(&state)
	if state.Settled() {
		close(c.settled)
	}
}

func (c *child) end() {
	c.Leave()
	c.become(c.State().End())
}

// rig has Seats on a fake clock, and an Evict that stops the first ID which is offered.
type rig struct {
	*Seats
	t        *testing.T
	children map[string]*child
	// sweep is how long the first sweep takes. With used, every child is always about to be evictable.
	sweep time.Duration
	used  bool
	// With busy, every child has a connection. With spare, it has one until the gateways shed theirs.
	busy, spare atomic.Bool
	// limit is the cap that a reload has set, if any.
	limit atomic.Int64
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r, began := &rig{t: t, children: map[string]*child{}}, time.Now()
		r.Seats = New(Config{Evict: r.evict, Shed: func(context.Context, string) { r.spare.Store(false) }, AwaitSweep: func(ctx context.Context) error {
			if left := r.sweep - time.Since(began); left > 0 {
				return sleep.For(ctx, left)
			}
			return nil
		}})
		test(t, r)
	})
}

func (r *rig) evict(_ context.Context, ids []string, _ func() bool, reserve func(string) bool) (evicted string, soon bool) {
	if r.used {
		return "", true
	}
	if r.busy.Load() || r.spare.Load() {
		return "", false
	}
	for _, id := range slices.Sorted(slices.Values(ids)) {
		if reserve(id) {
			r.children[id].become(ready.Stop(idstate.Evicted))
			return id, false
		}
	}
	return "", false
}

const (
	idles  = true
	pinned = false
)

// newcomer is a life of the service app that has no seat yet.
func (r *rig) newcomer(id string) *child { return r.newChild(id, idstate.Start(), pinned) }

func (r *rig) newChild(id string, state idstate.State, idles bool) *child {
	c := &child{settled: make(chan struct{})}
	c.Seat = r.For(Occupant{Service: "app", ID: id, Child: c, Idles: idles})
	c.become(state)
	return c
}

func (r *rig) seated(id string, state idstate.State, idles bool) *child {
	c := r.newChild(id, state, idles)
	r.children[id] = c
	c.Adopt(state == idstate.Start())
	return c
}

// call is a Take or a QueueToStart that runs in the background.
type call struct {
	t      *testing.T
	cancel func()
	result chan error
}

func (r *rig) call(do func(context.Context) error) call {
	ctx, cancel := context.WithCancel(r.t.Context())
	c := call{r.t, cancel, make(chan error, 1)}
	go func() { c.result <- do(ctx) }()
	synctest.Wait()
	return c
}

func (r *rig) take(c *child, limit int) call {
	return r.call(func(ctx context.Context) error { return c.Take(ctx, Terms{Limit: limit, Patience: 10 * time.Second}) })
}

// line is take with a cap of one, and a queue_timeout of a minute.
func (r *rig) line(c *child) call {
	limit := func() int { return int(max(1, r.limit.Load())) }
	return r.call(func(ctx context.Context) error {
		return c.Take(ctx, Terms{Limit: 1, Patience: 10 * time.Second, Queue: time.Minute, LimitNow: limit})
	})
}

func (r *rig) queue(c *child, limit int) call {
	c.Adopt(false)
	return r.call(func(ctx context.Context) error { return c.QueueToStart(ctx, limit) })
}

func (c call) waitsFor(length time.Duration) call {
	c.t.Helper()
	time.Sleep(length)
	synctest.Wait()
	check.Same(c.t, "whether the call still waits", len(c.result) == 0, true)
	return c
}

func (c call) returns(want error) {
	c.t.Helper()
	synctest.Wait()
	check.Same(c.t, "whether the call has returned", len(c.result) == 1, true)
	if err := <-c.result; !errors.Is(err, want) {
		c.t.Fatalf("the call returns %v, want %v", err, want)
	}
}

// soonReturns allows for the pause between two searches.
func (c call) soonReturns(want error) {
	c.t.Helper()
	time.Sleep(50 * time.Millisecond)
	c.returns(want)
}
