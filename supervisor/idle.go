package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// idleWatch has the children with an idle timeout. One goroutine looks at them
// all, and runs only while there are any.
type idleWatch struct {
	mu       sync.Mutex
	children map[*child]*idleLook
	running  bool
	// next is when that goroutine wakes, unless sooner tells it to.
	next   time.Time
	sooner chan struct{}
	// lastLooks bounds the looks that each need a dump of their own.
	lastLooks turnstile
}

type idleLook struct {
	period time.Duration
	due    time.Time
	// stopping is true while a stop is being weighed.
	stopping bool
}

// watchIdle begins to look at a child, until the function that it returns is called.
func (s *Supervisor) watchIdle(c *child, timeout time.Duration) (unwatch func()) {
	w, look := &s.idle, &idleLook{period: lookPeriod(timeout)}
	look.due = s.nextMultiple(look.period)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.children[c] = look; !w.running {
		w.running = s.background(s.lookForIdle)
	} else if look.due.Before(w.next) {
		select {
		case w.sooner <- struct{}{}:
		default:
		}
	}
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.children, c)
	}
}

func (s *Supervisor) nextMultiple(period time.Duration) time.Time {
	return s.opened.Add(time.Since(s.opened).Truncate(period) + period)
}

func (s *Supervisor) lookForIdle() {
	if s.awaitSweep(s.ctx) != nil { // which shows who requires whom
		return
	}
	for w := &s.idle; ; {
		due, next := s.dueForALook()
		if next.IsZero() {
			return
		}
		seen := make([]usage, 0, len(due))
		for _, c := range due {
			c.slot.mu.Lock()
			if u := s.usageOf(c); u.stoppable {
				seen = append(seen, u)
			}
			c.slot.mu.Unlock()
		}
		for _, u := range s.withoutConnections(seen) {
			if isIdle(u, time.Now()) {
				w.setStopping(u.child, true)
				s.background(func() {
					defer w.setStopping(u.child, false)
					s.stopIfUnused(s.ctx, u, nil)
				})
			}
		}
		select {
		case <-time.After(time.Until(next)):
		case <-w.sooner:
		case <-s.ctx.Done():
			return
		}
	}
}

// dueForALook also returns when the next is, which is zero once there are no children.
func (s *Supervisor) dueForALook() (due []*child, next time.Time) {
	w, now := &s.idle, time.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	for c, look := range w.children {
		if !look.due.After(now) {
			if look.due = s.nextMultiple(look.period); !look.stopping {
				due = append(due, c)
			}
		}
		if next.IsZero() || look.due.Before(next) {
			next = look.due
		}
	}
	w.next, w.running = next, !next.IsZero()
	return due, next
}

func (w *idleWatch) setStopping(c *child, stopping bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if look := w.children[c]; look != nil {
		look.stopping = stopping
	}
}

// usageOf needs the slot's mutex held. Being required counts as being used.
func (s *Supervisor) usageOf(c *child) usage {
	u := usage{child: c, life: c.life, callers: c.slot.callers > 0, busyAt: c.busyAt, checks: c.checks}
	if u.stoppable = c.serving() && c.life.IdleTimeout > 0; u.stoppable && s.pools.isRequired(c.slot.id) {
		u.stoppable, c.lastUsed = false, time.Now()
	}
	u.lastUsed = c.lastUsed
	return u
}

// withoutConnections returns those of the children that are seen to have none.
func (s *Supervisor) withoutConnections(all []usage) (unconnected []usage) {
	unconnected = make([]usage, 0, len(all))
	lives := make([]record.Life, len(all))
	for i, u := range all {
		lives[i] = u.life
	}
	for i, use := range s.sockets.Connections(lives) {
		if use == (host.Use{}) {
			unconnected = append(unconnected, all[i])
		}
		s.noteUse(all[i], use)
	}
	return unconnected
}

// noteUse restarts the idle clock for a connection, and for a look that cannot tell.
func (s *Supervisor) noteUse(before usage, use host.Use) {
	c, cannotTell := before.child, ""
	if use.Err != nil {
		cannotTell = "it is not stopped when idle, since holdfast cannot tell whether it has connections: " + use.Err.Error()
	}
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	// A connection during one of our own checks may be that check's. It only puts off the stop.
	if use.Err != nil || use.Connected && before.checks == c.checks && c.checks.running == 0 {
		c.lastUsed = time.Now()
	}
	if c.serving() && cannotTell != c.detail {
		if c.detail = cannotTell; use.Err != nil {
			c.slot.note("warning", cannotTell)
			s.saveOrWarn(c.slot)
		}
	}
}

func (s *Supervisor) changedSince(before usage) bool {
	before.child.slot.mu.Lock()
	defer before.child.slot.mu.Unlock()
	return !s.usageOf(before.child).sameAs(before)
}

func (u usage) sameAs(before usage) bool {
	return u.stoppable && !u.callers && u.lastUsed.Equal(before.lastUsed)
}

// stopIfUnused asks for the stop of a child that has been found unused, if a
// last look agrees and nobody has come since. With an heir it is an eviction.
// That is only a request: the ID is released as after any other stop.
func (s *Supervisor) stopIfUnused(ctx context.Context, before usage, heir *child) (asked bool) {
	c, sl, cause, patience := before.child, before.child.slot, causeIdle, busyTime
	if heir != nil {
		cause, patience = causeEvicted, 2*connectTime // others queue behind it
	}
	if before.life.BusyCheck != "" && s.isBusy(ctx, before, patience) || s.idle.lastLooks.enter(ctx, 4) != nil {
		return false
	}
	use := s.sockets.LastLook(before.life)
	if s.idle.lastLooks.leave(); use != (host.Use{}) {
		s.noteUse(before, use)
		return false
	}
	sl.mu.Lock()
	defer sl.mu.Unlock()
	if !s.usageOf(c).sameAs(before) || heir != nil && !s.pools.promise(c, heir) {
		return false
	}
	// It is no failure, so nothing restarts it. The next ensure places the order again.
	sl.removeOrder("order.withdrawn")
	c.stopFor(cause, "unused for "+duration.Rough(time.Since(c.lastUsed)))
	s.saveOrWarn(sl)
	return true
}

func (s *Supervisor) isBusy(ctx context.Context, u usage, patience time.Duration) (busy bool) {
	c, id := u.child, u.child.slot.id
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var exit ipc.Exit
	var err error
	c.duringCheck(func() { exit, err = s.processes.RunShell(ctx, u.life.BusyCheck, s.recallCommand(id, u.life)) })
	busy, unclear := isBusy(exit)
	c.slot.mu.Lock()
	defer c.slot.mu.Unlock()
	if unclear && c.busyAt.IsZero() && !errors.Is(err, context.Canceled) {
		c.slot.note("warning", fmt.Sprintf("it counts as busy, since its busy_check gave no answer: %v", cmp.Or(err, errors.New("it "+describeExit(exit)))))
		s.saveOrWarn(c.slot)
	}
	if busy {
		c.busyAt = time.Now()
	}
	return busy
}
