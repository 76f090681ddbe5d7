package idle

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// child is up until it is asked to stop. Its hooks are set before it is added.
type child struct {
	Meter
	lastLook  func() Look
	busyCheck func(context.Context) (ipc.Exit, error)

	mu   sync.Mutex
	seen seen
}

type seen struct {
	state    idstate.State
	look     Look
	detail   string
	warnings []error
}

func (c *child) set(change func(*seen)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.seen)
}

func (c *child) now() seen {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.seen
}

func (c *child) show(look Look) { c.set(func(s *seen) { s.look = look }) }

func (c *child) ensure() {
	c.BeginCall()
	c.EndCall()
}

func (c *child) State() idstate.State  { return c.now().state }
func (c *child) Explain(detail string) { c.set(func(s *seen) { s.detail = detail }) }
func (c *child) Warn(err error)        { c.set(func(s *seen) { s.warnings = append(s.warnings, err) }) }

func (c *child) RunBusyCheck(ctx context.Context) (ipc.Exit, error) { return c.busyCheck(ctx) }

func (c *child) LastLook() Look {
	if c.lastLook != nil {
		return c.lastLook()
	}
	return c.now().look
}

func (c *child) StopIf(cause idstate.Cause, _ string, still func() bool) (asked bool) {
	c.set(func(s *seen) {
		asked = s.state.Serving() && still()
		if asked {
			s.state = s.state.Stop(cause)
		}
	})
	return asked
}

func exitsWith(code int) func(context.Context) (ipc.Exit, error) {
	return func(context.Context) (ipc.Exit, error) { return ipc.Exit{Code: &code}, nil }
}

func hangs(ctx context.Context) (ipc.Exit, error) {
	<-ctx.Done()
	return ipc.Exit{}, ctx.Err()
}

// rig is a Watch on a fake clock.
type rig struct {
	*Watch
	// sweep is how long the first sweep takes, and jobs counts those that are running.
	sweep time.Duration
	jobs  atomic.Int32
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r, began := &rig{}, time.Now()
		var jobs sync.WaitGroup
		t.Cleanup(jobs.Wait)
		r.Watch = New(Config{
			Look: func(children []Child) (looks []Look) {
				for _, c := range children {
					looks = append(looks, c.(*child).now().look)
				}
				return looks
			},
			Go: func(job func(context.Context)) bool {
				r.jobs.Add(1)
				jobs.Go(func() {
					defer r.jobs.Add(-1)
					job(t.Context())
				})
				return true
			},
			AwaitSweep: func(context.Context) error {
				time.Sleep(r.sweep - time.Since(began))
				return nil
			},
		})
		test(t, r)
	})
}

// add has a child come up, and be used, at this moment.
func (r *rig) add(id string, timeout time.Duration, c *child) *child {
	c.set(func(s *seen) { s.state = idstate.Start().Up(true) })
	c.Touch()
	r.Add(Terms{ID: id, Child: c, Meter: &c.Meter, Timeout: timeout, HasBusyCheck: c.busyCheck != nil})
	return c
}

func pass(length time.Duration) {
	time.Sleep(length)
	synctest.Wait()
}
