package supervisor

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// The reasons for which a lock is retained.
const (
	killUnconfirmed  = "kill-unconfirmed"
	observeFailed    = "observe-failed"
	recordUnreadable = "record-unreadable"
	foreignHost      = "foreign-host"
	otherNamespace   = "other-namespace"
	releaseFailed    = "release-failed"
)

// watch follows one claim until an observation releases it or time runs out.
// Time running out sends signals, and then retains the lock; it never releases.
type watch struct {
	reducer *release.State
	policy  release.Policy

	readyTimeout, killGrace time.Duration
	stopSignal              unix.Signal
	forceKill               bool
	// abort closes when the child is no longer wanted, so only its exit counts.
	abort <-chan struct{}

	// The seams. Those with a context block, and return soon after it ends.
	spawn      func() error
	awaitReady watcher
	awaitExit  watcher
	timer      func(context.Context, time.Duration) error
	kill       func(unix.Signal) error
	release    func(release.Permit, observation) error
	// extension is the time that the child has asked for since then, if any.
	extension func(since time.Time) time.Time
	// stopInSteps, if set, replaces the stop signal. What it returns runs during the grace.
	stopInSteps func() watcher
}

type watcher func(context.Context) observation

// observation is what a watcher saw, or why it could not see.
type observation struct {
	server host.Server
	// exit is how the life ended, or with a server how the first process did.
	exit *ipc.Exit
	err  error
}

// verdict is how a watch ended: with a permit, with a reason to retain the
// lock, or with neither if its context ended first.
type verdict struct {
	permit     release.Permit
	seen       observation
	releaseErr error
	retained   string
	timedOut   bool
	// cause is what failed along the way.
	cause error
}

// start spawns the child and returns within readyTimeout + killGrace.
func (w watch) start(ctx context.Context) verdict {
	began := time.Now()
	err := catchPanic(w.spawn)
	// After a panic a child may exist, so that is no failed spawn.
	if err != nil && !errors.Is(err, errPanic) {
		return w.observe(release.SpawnFailed, verdict{cause: err})
	}
	w.observe(release.SpawnStarted, verdict{})

	group := newWatchGroup(ctx)
	defer group.stop()
	exit := group.start(w.awaitExit)
	if err != nil {
		return w.grace(group, nil, exit, verdict{cause: err})
	}
	ready := group.start(w.awaitReady)
	select {
	case seen := <-ready:
		if seen.err == nil {
			return w.observe(release.Ready, verdict{seen: seen})
		}
		return w.grace(group, nil, exit, verdict{cause: seen.err})
	case seen := <-exit:
		if seen.err == nil {
			group.stop()
			return w.observe(release.Exited, verdict{seen: seen})
		}
		return w.grace(group, nil, group.start(w.awaitExit), verdict{cause: seen.err})
	case rang := <-group.start(w.after(w.readyTimeout, began, 0)):
		if rang.err == nil {
			return w.grace(group, ready, exit, verdict{timedOut: true})
		}
		return w.grace(group, nil, exit, verdict{cause: rang.err})
	case <-w.abort:
		return w.grace(group, nil, exit, verdict{})
	}
}

// stop ends a child that exists, and returns within killGrace.
func (w watch) stop(ctx context.Context) verdict {
	w.observe(release.SpawnStarted, verdict{})
	group := newWatchGroup(ctx)
	defer group.stop()
	return w.grace(group, nil, group.start(w.awaitExit), verdict{})
}

// grace tells the child to stop, and gives it killGrace to be seen doing so.
func (w watch) grace(group *watchGroup, ready, exit <-chan observation, v verdict) verdict {
	reason := killUnconfirmed
	if v.cause != nil {
		reason = observeFailed
	}
	retain := func(err error) verdict {
		if group.cancelled() {
			return verdict{}
		}
		v.retained, v.cause = reason, cmp.Or(v.cause, err)
		return v
	}
	if group.cancelled() {
		return verdict{} // the daemon is leaving, which is no reason to kill
	}
	began := time.Now()
	deadline := group.start(w.after(w.killGrace, began, w.killGrace/2))
	var force <-chan observation
	if w.forceKill {
		force = group.start(w.after(w.killGrace/2, began, 0))
	}
	// A kill that fails changes nothing: the child may still exit by itself.
	killErr := catchPanic(func() error {
		if w.stopInSteps == nil {
			return w.kill(w.stopSignal)
		}
		group.start(w.stopInSteps())
		return nil
	})
	for abort := w.abort; ; {
		select {
		case seen := <-ready:
			if v.seen = seen; seen.err != nil {
				return retain(seen.err)
			}
			return w.observe(release.Ready, v)
		case seen := <-exit:
			if v.seen = seen; seen.err != nil {
				return retain(seen.err)
			}
			group.stop()
			return w.observe(release.Exited, v)
		case rang := <-force:
			if rang.err != nil {
				return retain(rang.err)
			}
			killErr = cmp.Or(killErr, catchPanic(func() error { return w.kill(unix.SIGKILL) }))
		case rang := <-deadline:
			return retain(cmp.Or(rang.err, killErr))
		case <-abort:
			ready, abort = nil, nil
		}
	}
}

// waitRetained watches a retained lock for as long as it takes, or until ctx ends.
func (w watch) waitRetained(ctx context.Context) verdict {
	group := newWatchGroup(ctx)
	defer group.stop()
	var ready <-chan observation
	if w.policy == release.UntilReady {
		ready = group.start(w.retrying(w.awaitReady))
	}
	var seen observation
	event := release.Exited
	select {
	case seen = <-group.start(w.retrying(w.awaitExit)):
	case seen = <-ready:
		event = release.Ready
	}
	if group.stop(); seen.err != nil {
		return verdict{}
	}
	return w.observe(event, verdict{seen: seen})
}

// observe is the only way to a release: through the reducer.
func (w watch) observe(event release.Event, v verdict) verdict {
	var released bool
	if *w.reducer, v.permit, released = release.Reduce(w.policy, *w.reducer, event); released {
		v.releaseErr = catchPanic(func() error { return w.release(v.permit, v.seen) })
	}
	return v
}

// after rings when d has passed, and margin more than the child has asked for.
func (w watch) after(d time.Duration, since time.Time, margin time.Duration) watcher {
	return func(ctx context.Context) (rang observation) {
		for left := d; left > 0 && rang.err == nil; left = time.Until(w.extension(since).Add(margin)) {
			rang.err = w.timer(ctx, left)
		}
		return rang
	}
}

// retrying tries a failing watcher again until ctx ends.
func (w watch) retrying(look watcher) watcher {
	return func(ctx context.Context) observation {
		for failures := 0; ; failures++ {
			seen := look.safely(ctx)
			if seen.err == nil || w.timer(ctx, repairDelay(failures)) != nil {
				return seen
			}
		}
	}
}
