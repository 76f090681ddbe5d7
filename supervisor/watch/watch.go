// Package watch follows one start or stop of a process, and releases the claim on
// its ID only on an observation.
//
// A [Watch] spawns, waits for the process to be ready or to exit, and signals it
// if time runs out. What it sees goes to the reducer of package release, which
// alone can permit a release. If it sees nothing, the claim is retained and the
// [Verdict] says why: a timeout is never a release.
//
// The claim holds the ID only until it is released. Under release.UntilExit that
// is for the whole life of the process, which is what most programs want. Under
// release.UntilReady it is released at readiness. The caller must then keep a
// record of its own from Release on, look at that under the next claim before it
// spawns, and take a new claim, with a new State, for the stop.
//
// All IO is the caller's, so a Watch needs no daemon. holdfast's own runs on it.
package watch

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/holdfast/holdfast/release"
)

// Watch is the terms and the seams for one claim. A seam with a context blocks,
// runs beside the others, and must return soon after its context ends. A seam
// that panics has failed. None is still running when a method returns. A field is
// required unless it says otherwise.
type Watch struct {
	// State is what has been observed about the claim, and begins as release.Begin
	// of its nonce. The methods update it, so a later Watch can go on from there.
	State  *release.State
	Policy release.Policy

	// ReadyTimeout is how long a start may take, and KillGrace how long a process
	// then has to exit after StopSignal. With ForceKill it gets SIGKILL halfway.
	ReadyTimeout, KillGrace time.Duration
	StopSignal              syscall.Signal
	ForceKill               bool
	// Abort, if set, is closed when the process is no longer wanted. It is then
	// stopped, and only its exit counts.
	Abort <-chan struct{}

	// Spawn starts the process. An error must mean that none exists.
	Spawn func() error
	// AwaitReady returns nil once the process is usable, as when its socket answers.
	// If it is nil, the process is usable as soon as it exists.
	AwaitReady func(context.Context) error
	// AwaitExit returns nil once the process and all that it started are gone. It may be called again.
	AwaitExit func(context.Context) error
	// Kill signals them.
	Kill func(syscall.Signal) error
	// Release gives up the claim. It is called at most once for a State.
	Release func(release.Permit) error

	// Timer, if set, replaces the clock. It returns nil once the time has passed.
	Timer func(context.Context, time.Duration) error
	// Extension, if set, returns until when the process has asked for more time,
	// counting only what it has asked since then.
	Extension func(since time.Time) time.Time
	// StopInSteps, if set, is called in place of sending StopSignal. The function
	// that it returns runs during the grace. If a failing seam cuts that short,
	// StopSignal is sent after all.
	StopInSteps func() func(context.Context)
}

// Reason is why a claim is retained.
type Reason string

const (
	// KillUnconfirmed means that the process was told to stop, and was not seen to exit.
	KillUnconfirmed Reason = "kill-unconfirmed"
	// ObserveFailed means that a seam failed before that.
	ObserveFailed Reason = "observe-failed"
)

// Verdict is how a watch ended: Ready, with a Permit, or with the claim Retained.
// With none of those its context ended first, or Cause says why it could not begin.
// The claim has been given up only if the Permit has an observation and ReleaseErr is nil.
type Verdict struct {
	// Ready is true if the process was seen usable. Under release.UntilExit there is no Permit for that.
	Ready  bool
	Permit release.Permit
	// ReleaseErr is the error of Release, which may be tried again with the Permit.
	ReleaseErr error
	Retained   Reason
	// TimedOut is true if ReadyTimeout passed, whatever was seen after that.
	TimedOut bool
	// Cause is the first seam's error, if any failed along the way.
	Cause error
}

// Start spawns the process. Unless that asks for more time, it returns within ReadyTimeout + KillGrace.
func (w Watch) Start(ctx context.Context) Verdict {
	if err := cmp.Or(w.checkStop(), need(w.Spawn != nil, "Spawn"), need(w.ReadyTimeout > 0, "a ReadyTimeout")); err != nil {
		return Verdict{Cause: err}
	}
	began := time.Now()
	err := catchPanic(w.Spawn)
	// After a panic a process may exist, so that is no failed spawn.
	if err != nil && !errors.Is(err, errPanic) {
		return w.observe(release.SpawnFailed, Verdict{Cause: err})
	}
	w.Observe(release.SpawnStarted)

	group := newGroup(ctx)
	defer group.stop()
	exit := group.start(w.AwaitExit)
	if err != nil {
		return w.grace(group, nil, exit, Verdict{Cause: err})
	}
	ready := group.start(w.awaitReady)
	select {
	case err := <-ready:
		if err == nil {
			return w.Observe(release.Ready)
		}
		return w.grace(group, nil, exit, Verdict{Cause: err})
	case err := <-exit:
		if err == nil {
			group.stop()
			return w.Observe(release.Exited)
		}
		return w.grace(group, nil, group.start(w.AwaitExit), Verdict{Cause: err})
	case err := <-group.start(w.after(w.ReadyTimeout, began, 0)):
		if err == nil {
			return w.grace(group, ready, exit, Verdict{TimedOut: true})
		}
		return w.grace(group, nil, exit, Verdict{Cause: err})
	case <-w.Abort:
		return w.grace(group, nil, exit, Verdict{})
	}
}

// Stop ends a process that exists. Unless that asks for more time, it returns within KillGrace.
func (w Watch) Stop(ctx context.Context) Verdict {
	if err := w.checkStop(); err != nil {
		return Verdict{Cause: err}
	}
	w.Observe(release.SpawnStarted)
	group := newGroup(ctx)
	defer group.stop()
	return w.grace(group, nil, group.start(w.AwaitExit), Verdict{})
}

// grace tells the process to stop, and gives it KillGrace to be seen doing so.
func (w Watch) grace(group *group, ready, exit <-chan error, v Verdict) Verdict {
	reason := KillUnconfirmed
	if v.Cause != nil {
		reason = ObserveFailed
	}
	retain := func(err error) Verdict {
		if group.cancelled() {
			return Verdict{}
		}
		v.Retained = reason
		v.Cause = cmp.Or(v.Cause, err)
		return v
	}
	// The steps of a stop end with the watch, so they may not have come to a signal.
	cutShort := func(err error) Verdict {
		group.stop()
		if w.StopInSteps != nil && !group.cancelled() {
			err = errors.Join(err, catchPanic(func() error { return w.Kill(w.StopSignal) }))
		}
		return retain(err)
	}
	if group.cancelled() {
		return Verdict{} // The caller is leaving, which is no reason to kill.
	}
	began := time.Now()
	deadline := group.start(w.after(w.KillGrace, began, w.KillGrace/2))
	var force <-chan error
	if w.ForceKill {
		force = group.start(w.after(w.KillGrace/2, began, 0))
	}
	// A kill that fails changes nothing: the process may still exit by itself.
	killErr := catchPanic(func() error { return w.tellToStop(group) })
	for abort := w.Abort; ; {
		select {
		case err := <-ready:
			if err != nil {
				return cutShort(err)
			}
			return w.observe(release.Ready, v)
		case err := <-exit:
			if err != nil {
				return cutShort(err)
			}
			group.stop()
			return w.observe(release.Exited, v)
		case err := <-force:
			if err != nil {
				return retain(err)
			}
			killErr = cmp.Or(killErr, catchPanic(func() error { return w.Kill(syscall.SIGKILL) }))
		case err := <-deadline:
			return retain(cmp.Or(err, killErr))
		case <-abort:
			ready, abort = nil, nil
		}
	}
}

func (w Watch) awaitReady(ctx context.Context) error {
	if w.AwaitReady == nil {
		return nil
	}
	return w.AwaitReady(ctx)
}

func (w Watch) tellToStop(group *group) error {
	if w.StopInSteps == nil {
		return w.Kill(w.StopSignal)
	}
	steps := w.StopInSteps()
	group.start(func(ctx context.Context) error {
		steps(ctx)
		return nil
	})
	return nil
}

// AwaitRetained watches a claim that is still held, until an exit releases it, or
// under release.UntilReady a late readiness, or until ctx ends. It sends no signal,
// and tries a failing seam again.
func (w Watch) AwaitRetained(ctx context.Context) Verdict {
	if err := w.checkClaim(); err != nil {
		return Verdict{Cause: err}
	}
	group := newGroup(ctx)
	defer group.stop()
	var ready <-chan error
	if w.Policy == release.UntilReady {
		ready = group.start(w.retrying(w.awaitReady))
	}
	var err error
	event := release.Exited
	select {
	case err = <-group.start(w.retrying(w.AwaitExit)):
	case err = <-ready:
		event = release.Ready
	}
	group.stop()
	if err != nil {
		return Verdict{}
	}
	return w.Observe(event)
}

// Observe reports what the caller has seen for itself, such as an operator's
// attestation, and calls Release if the reducer permits that.
func (w Watch) Observe(event release.Event) Verdict { return w.observe(event, Verdict{}) }

// observe is the only way to a release: through the reducer.
func (w Watch) observe(event release.Event, v Verdict) Verdict {
	v.Ready = event == release.Ready
	var released bool
	*w.State, v.Permit, released = release.Reduce(w.Policy, *w.State, event)
	if released {
		v.ReleaseErr = catchPanic(func() error { return w.Release(v.Permit) })
	}
	return v
}
