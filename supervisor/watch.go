package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// The reasons for which a lock is retained.
const (
	killUnconfirmed  = "kill-unconfirmed"
	observeFailed    = "observe-failed"
	recordUnreadable = "record-unreadable"
	foreignHost      = "foreign-host"
	releaseFailed    = "release-failed"
)

// watch follows one claim until an observation releases it or time runs out.
// Time running out sends signals, and then retains the lock; it never releases.
type watch struct {
	ledger *release.State
	policy release.Policy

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
	release    func(release.Permit, sighting) error
}

type watcher func(context.Context) sighting

// sighting is what a watcher saw, or why it could not see.
type sighting struct {
	server proc.Identity
	exit   ipc.Exit
	err    error
}

// verdict is how a watch ended: with a permit, with a reason to retain the
// lock, or with neither if its context ended first.
type verdict struct {
	permit     release.Permit
	seen       sighting
	releaseErr error
	retained   string
	timedOut   bool
	// cause is what failed along the way.
	cause error
}

// start spawns the child and returns within readyTimeout + killGrace.
func (w watch) start(ctx context.Context) verdict {
	err := shield(w.spawn)
	// After a panic a child may exist, so that is no failed spawn.
	if err != nil && !errors.Is(err, errPanic) {
		return w.observe(release.SpawnFailed, verdict{cause: err})
	}
	w.observe(release.SpawnStarted, verdict{})

	lookouts := newLookouts(ctx)
	defer lookouts.dismiss()
	exit := lookouts.post(w.awaitExit)
	if err != nil {
		return w.grace(lookouts, nil, exit, verdict{cause: err})
	}
	ready := lookouts.post(w.awaitReady)
	select {
	case seen := <-ready:
		if seen.err == nil {
			return w.observe(release.Ready, verdict{seen: seen})
		}
		return w.grace(lookouts, nil, exit, verdict{cause: seen.err})
	case seen := <-exit:
		if seen.err == nil {
			return w.observe(release.Exited, verdict{seen: seen})
		}
		return w.grace(lookouts, nil, lookouts.post(w.awaitExit), verdict{cause: seen.err})
	case rang := <-lookouts.post(w.after(w.readyTimeout)):
		if rang.err == nil {
			return w.grace(lookouts, ready, exit, verdict{timedOut: true})
		}
		return w.grace(lookouts, nil, exit, verdict{cause: rang.err})
	case <-w.abort:
		return w.grace(lookouts, nil, exit, verdict{})
	}
}

// stop ends a child that exists, and returns within killGrace.
func (w watch) stop(ctx context.Context) verdict {
	w.observe(release.SpawnStarted, verdict{})
	lookouts := newLookouts(ctx)
	defer lookouts.dismiss()
	return w.grace(lookouts, nil, lookouts.post(w.awaitExit), verdict{})
}

// grace tells the child to stop, and gives it killGrace to be seen doing so.
func (w watch) grace(lookouts *lookouts, ready, exit <-chan sighting, v verdict) verdict {
	reason := killUnconfirmed
	if v.cause != nil {
		reason = observeFailed
	}
	retain := func(err error) verdict {
		if lookouts.recalled() {
			return verdict{}
		}
		v.retained, v.cause = reason, cmp.Or(v.cause, err)
		return v
	}
	if lookouts.recalled() {
		return verdict{} // the daemon is leaving, which is no reason to kill
	}
	deadline := lookouts.post(w.after(w.killGrace))
	var force <-chan sighting
	if w.forceKill {
		force = lookouts.post(w.after(w.killGrace / 2))
	}
	// A kill that fails changes nothing: the child may still exit by itself.
	killErr := shield(func() error { return w.kill(w.stopSignal) })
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
			return w.observe(release.Exited, v)
		case rang := <-force:
			if rang.err != nil {
				return retain(rang.err)
			}
			killErr = cmp.Or(killErr, shield(func() error { return w.kill(unix.SIGKILL) }))
		case rang := <-deadline:
			return retain(cmp.Or(rang.err, killErr))
		case <-abort:
			ready, abort = nil, nil
		}
	}
}

// linger watches a retained lock for as long as it takes, or until ctx ends.
func (w watch) linger(ctx context.Context) verdict {
	lookouts := newLookouts(ctx)
	defer lookouts.dismiss()
	var ready <-chan sighting
	if w.policy == release.UntilReady {
		ready = lookouts.post(w.persist(w.awaitReady))
	}
	var seen sighting
	event := release.Exited
	select {
	case seen = <-lookouts.post(w.persist(w.awaitExit)):
	case seen = <-ready:
		event = release.Ready
	}
	if seen.err != nil {
		return verdict{}
	}
	return w.observe(event, verdict{seen: seen})
}

// observe is the only way to a release: through the reducer.
func (w watch) observe(event release.Event, v verdict) verdict {
	var released bool
	if *w.ledger, v.permit, released = release.Reduce(w.policy, *w.ledger, event); released {
		v.releaseErr = shield(func() error { return w.release(v.permit, v.seen) })
	}
	return v
}

func (w watch) after(d time.Duration) watcher {
	return func(ctx context.Context) sighting { return sighting{err: w.timer(ctx, d)} }
}

// persist tries a failing watcher again until ctx ends.
func (w watch) persist(look watcher) watcher {
	return func(ctx context.Context) sighting {
		for failures := 0; ; failures++ {
			seen := look.shielded(ctx)
			if seen.err == nil || w.timer(ctx, repairDelay(failures)) != nil {
				return seen
			}
		}
	}
}

// lookouts runs watchers, and makes sure that none outlives the watch.
type lookouts struct {
	parent, ctx context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup
}

func newLookouts(parent context.Context) *lookouts {
	ctx, cancel := context.WithCancel(parent)
	return &lookouts{parent: parent, ctx: ctx, cancel: cancel}
}

func (l *lookouts) post(look watcher) <-chan sighting {
	report := make(chan sighting, 1)
	l.running.Go(func() { report <- look.shielded(l.ctx) })
	return report
}

func (l *lookouts) recalled() bool { return l.parent.Err() != nil }

func (l *lookouts) dismiss() {
	l.cancel()
	l.running.Wait()
}

var errPanic = errors.New("internal error")

// shield turns a seam's panic into an error, so that it is handled like any
// other failure to observe.
func shield(seam func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("%w: %v", errPanic, value)
		}
	}()
	return seam()
}

func (look watcher) shielded(ctx context.Context) (seen sighting) {
	seen.err = shield(func() error {
		seen = look(ctx)
		return seen.err
	})
	return seen
}
