package supervisor

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// checks counts our own checks of a child, which may connect to it.
type checks struct{ begun, running int }

// duringCheck must be called without the slot's mutex.
func (c *child) duringCheck(check func()) {
	count := func(begun, running int) {
		c.slot.mu.Lock()
		defer c.slot.mu.Unlock()
		c.checks = checks{c.checks.begun + begun, c.checks.running + running}
	}
	count(1, 1)
	defer count(0, -1)
	check()
}

// keepWatch runs whatever may stop a live child, until the function that it returns is called.
func (m *monitor) keepWatch() (end func()) {
	s, c, life := m.Supervisor, m.child, m.life
	if life.IdleTimeout == 0 && life.Health == nil && life.Watchdog == 0 {
		return func() {}
	}
	ctx, cancel := context.WithCancel(m.ctx)
	var guards sync.WaitGroup
	unwatch := func() {}
	if life.IdleTimeout > 0 {
		unwatch = s.watchIdle(c, time.Duration(life.IdleTimeout))
	}
	guard := func(await func(context.Context, *child, record.Life) (string, error)) {
		guards.Go(func() {
			if why, err := await(ctx, c, life); err == nil {
				s.stopUnhealthy(c, why)
			} else if ctx.Err() == nil {
				s.warn(c.slot.id, err)
			}
		})
	}
	if life.Health != nil {
		guard(s.awaitFailedChecks)
	}
	if life.Watchdog > 0 {
		guard(s.awaitWatchdog)
	}
	return func() {
		unwatch()
		cancel()
		guards.Wait()
	}
}

// heldUp is how late we may notice a deadline before it is we who were paused,
// perhaps with the answer waiting.
const heldUp = time.Second

// awaitFailedChecks returns once enough checks in a row have failed. One that
// could not be made says nothing of the child.
func (s *Supervisor) awaitFailedChecks(ctx context.Context, c *child, life record.Life) (why string, err error) {
	id, health, interval := c.slot.id, life.Health, time.Duration(life.Health.Interval)
	var command proc.Command
	for failures, warned := 0, false; sleep(ctx, interval) == nil; {
		if command.Env == nil && health.Check.HTTP == "" {
			command = s.recallCommand(id, life)
		}
		due := time.Now().Add(interval)
		try, cancel := context.WithDeadline(ctx, due)
		c.duringCheck(func() { err = s.sockets.Check(try, life, health.Check, command) })
		if cancel(); errors.Is(err, context.DeadlineExceeded) {
			if time.Since(due) > heldUp {
				continue
			}
			err = fmt.Errorf("%w: there was no answer in %s", host.ErrCheckFailed, health.Interval)
		}
		switch {
		case err == nil:
			failures = 0
		case ctx.Err() != nil:
		case errors.Is(err, host.ErrCheckFailed):
			failures++
			s.emitAbout(id, life, ipc.Event{Type: "health.failed", Detail: fmt.Sprintf("%d of %d: %v", failures, health.Failures, err)})
			if failures >= health.Failures {
				return err.Error(), nil
			}
		case !warned:
			warned = true
			s.warn(id, fmt.Errorf("cannot check its health: %w", err))
		}
	}
	return "", ctx.Err()
}

func (s *Supervisor) awaitWatchdog(ctx context.Context, c *child, life record.Life) (why string, err error) {
	period := time.Duration(life.Watchdog)
	for warned := false; ; warned = true {
		err := s.sockets.AwaitWatchdog(ctx, c.slot.id, period)
		if err == nil || ctx.Err() != nil {
			return "its watchdog has run out", err
		}
		if !warned {
			s.warn(c.slot.id, err)
		}
		_ = sleep(ctx, period)
	}
}

// stopUnhealthy keeps the order, which replaces the child once it is seen gone.
func (s *Supervisor) stopUnhealthy(c *child, why string) {
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	if c.serving() {
		c.stopFor(causeUnhealthy, why)
		s.saveOrWarn(c.slot)
	}
}
