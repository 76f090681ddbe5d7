package watch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/holdfast/holdfast/release"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	readyTimeout = 30 * time.Second
	killGrace    = 10 * time.Second
)

// A seam succeeds, fails or panics.
var endings = []string{"ok", "fails", "panics"}

func ending(how string) error {
	switch how {
	case "fails":
		return errors.New("injected")
	case "panics":
		panic("injected")
	}
	return nil
}

// setting is how the seams that do not block behave.
type setting struct {
	spawn, kill, release string
	forceKill            bool
}

// rig runs a watch on seams that block until the test ends them.
type rig struct {
	mu       sync.Mutex
	blocked  map[string]chan string
	signals  []syscall.Signal
	released []release.Event
	verdict  *Verdict
}

func (r *rig) block(ctx context.Context, seam string) error {
	end := make(chan string)
	r.note(func() { r.blocked[seam] = end })
	select {
	case how := <-end:
		return ending(how)
	case <-ctx.Done():
		r.note(func() { delete(r.blocked, seam) })
		return ctx.Err()
	}
}

func (r *rig) note(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
}

// play takes the steps, each "SEAM ENDING", "abort" or "shutdown", and returns
// what the watch did and the seams on which it then waits.
func play(t *testing.T, s setting, steps []string) (outcome string, waiting []string) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{blocked: map[string]chan string{}}
		ctx, shutdown := context.WithCancel(t.Context())
		defer shutdown()
		abort := make(chan struct{})
		timers := map[time.Duration]string{readyTimeout: "timeout", killGrace / 2: "half", killGrace: "grace"}
		w := Watch{
			State: new(release.Begin("nonce")), ReadyTimeout: readyTimeout, KillGrace: killGrace,
			StopSignal: syscall.SIGTERM, ForceKill: s.forceKill, Abort: abort,
			Spawn:      func() error { return ending(s.spawn) },
			AwaitReady: func(ctx context.Context) error { return r.block(ctx, "ready") },
			AwaitExit:  func(ctx context.Context) error { return r.block(ctx, "exit") },
			Timer:      func(ctx context.Context, d time.Duration) error { return r.block(ctx, timers[d]) },
			Kill: func(signal syscall.Signal) error {
				r.note(func() { r.signals = append(r.signals, signal) })
				return ending(s.kill)
			},
			Release: func(permit release.Permit) error {
				if !permit.Covers("nonce") {
					t.Error("released without a permit")
				}
				r.note(func() { r.released = append(r.released, permit.Observation()) })
				return ending(s.release)
			},
		}
		go func() {
			v := w.Start(ctx)
			r.note(func() { r.verdict = &v })
		}()
		for _, step := range steps {
			synctest.Wait()
			switch seam, how, _ := strings.Cut(step, " "); seam {
			case "abort":
				close(abort)
			case "shutdown":
				shutdown()
			default:
				end := r.blocked[seam]
				delete(r.blocked, seam)
				end <- how
			}
		}
		synctest.Wait()
		waiting = slices.Sorted(maps.Keys(r.blocked))
		outcome = fmt.Sprintf("signals %v, released %v, still watching", r.signals, r.released)
		if v := r.verdict; v != nil {
			outcome = describeOutcome(r.signals, r.released, v.Retained, v.TimedOut, v.ReleaseErr != nil)
		}
	})
	return outcome, waiting
}

func describeOutcome(signals []syscall.Signal, released []release.Event, retained Reason, timedOut, releaseFailed bool) string {
	return fmt.Sprintf("signals %v, released %v, retained %q, timed out %t, release failed %t", signals, released, retained, timedOut, releaseFailed)
}

// expect is the watch's table, written as a state machine of its own.
func expect(s setting, steps []string) string {
	var signals []syscall.Signal
	var reason Reason // set once the grace has begun
	var timedOut, readyCounts = false, true
	releases := func(event release.Event) string {
		return describeOutcome(signals, []release.Event{event}, "", timedOut, s.release != "ok")
	}
	beginGrace := func(why Reason, stillReady bool) {
		signals, reason, readyCounts = append(signals, syscall.SIGTERM), why, stillReady
	}
	switch s.spawn {
	case "fails":
		return releases(release.SpawnFailed)
	case "panics":
		beginGrace(ObserveFailed, false)
	}
	for _, step := range steps {
		switch {
		case step == "shutdown":
			return describeOutcome(signals, nil, "", false, false)
		case step == "exit ok":
			return releases(release.Exited)
		case step == "abort" && reason == "":
			beginGrace(KillUnconfirmed, false)
		case step == "abort":
			readyCounts = false
		case strings.HasPrefix(step, "ready") && !readyCounts, strings.HasPrefix(step, "timeout") && reason != "":
		case step == "ready ok":
			return releases(release.Ready)
		case step == "timeout ok":
			timedOut = true
			beginGrace(KillUnconfirmed, true)
		case step == "half ok":
			signals = append(signals, syscall.SIGKILL)
		case reason == "":
			beginGrace(ObserveFailed, false)
		default: // the grace has run out, or a seam has failed in it
			return describeOutcome(signals, nil, reason, timedOut, false)
		}
	}
	return fmt.Sprintf("signals %v, released [], still watching", signals)
}

func TestWatchInEveryOrder(t *testing.T) {
	t.Parallel()
	orders := 0
	var explore func(s setting, steps []string)
	explore = func(s setting, steps []string) {
		got, waiting := play(t, s, steps)
		if want := expect(s, steps); got != want {
			t.Fatalf("%+v after %q:\n got %s\nwant %s", s, steps, got, want)
		}
		if !strings.HasSuffix(got, "still watching") {
			orders++
			if len(waiting) > 0 {
				t.Fatalf("%+v after %q: it returned, and left %q running", s, steps, waiting)
			}
			return
		}
		// Only these two timers exist, and the second begins by the time the
		// first ends, so a watch that always waits on one is bounded.
		if !slices.Contains(waiting, "timeout") && !slices.Contains(waiting, "grace") {
			t.Fatalf("%+v after %q: it waits on %q with no deadline", s, steps, waiting)
		}
		next := []string{"shutdown"}
		if !slices.Contains(steps, "abort") {
			next = append(next, "abort")
		}
		for _, seam := range waiting {
			for _, how := range endings {
				next = append(next, seam+" "+how)
			}
		}
		for _, step := range next {
			explore(s, append(slices.Clip(steps), step))
		}
	}
	for _, spawn := range endings {
		for _, forceKill := range []bool{true, false} {
			// A kill's ending and a release's cannot affect each other.
			for _, other := range endings {
				explore(setting{spawn, other, other, forceKill}, nil)
			}
		}
	}
	t.Logf("%d orders", orders)
}

func TestARetainedLockIsReleasedByALateObservationOnly(t *testing.T) {
	for _, test := range []struct {
		policy release.Policy
		late   string
		want   release.Event
	}{
		{release.UntilReady, "ready", release.Ready},
		{release.UntilReady, "exit", release.Exited},
		{release.UntilReady, "nothing", 0},
		{release.UntilExit, "ready", 0},
		{release.UntilExit, "exit", release.Exited},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			// Each watcher fails for the first hour.
			look := func(name string) watcher {
				return func(ctx context.Context) error {
					if time.Since(began) < time.Hour {
						return errors.New("injected")
					}
					if name != test.late {
						<-ctx.Done()
					}
					return ctx.Err()
				}
			}
			w := Watch{
				State: new(release.Begin("nonce")), Policy: test.policy,
				AwaitReady: look("ready"), AwaitExit: look("exit"),
				Release: func(release.Permit) error { return nil },
			}
			ctx, cancel := context.WithTimeout(t.Context(), 365*24*time.Hour)
			defer cancel()
			if got := w.AwaitRetained(ctx).Permit.Observation(); got != test.want {
				t.Errorf("%+v: released on %v", test, got)
			}
		})
	}
}

func TestAnExtensionPutsOffTheTimeoutAndTheKill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		var signalled []time.Duration
		never := func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		}
		w := Watch{
			State: new(release.Begin("nonce")), ReadyTimeout: readyTimeout, KillGrace: killGrace, StopSignal: syscall.SIGTERM, ForceKill: true,
			Release: func(release.Permit) error { return errors.New("nothing was seen") },
			Spawn:   func() error { return nil }, AwaitReady: never, AwaitExit: never,
			Extension: func(since time.Time) time.Time { return since.Add(time.Minute) },
			Kill: func(syscall.Signal) error {
				signalled = append(signalled, time.Since(began))
				return nil
			},
		}
		v := w.Start(t.Context())
		if !slices.Equal(signalled, []time.Duration{time.Minute, 2 * time.Minute}) || v.Retained != KillUnconfirmed || time.Since(began) != 2*time.Minute+killGrace/2 {
			t.Errorf("signalled at %v, and gave %+v after %v", signalled, v, time.Since(began))
		}
	})
}

// wholeLife is a watch of a process with no readiness check, which exits at the first signal.
func wholeLife(spawns *int) Watch {
	exited := make(chan struct{})
	return Watch{
		State: new(release.Begin("nonce")), Policy: release.UntilExit, ReadyTimeout: readyTimeout, KillGrace: killGrace, StopSignal: syscall.SIGTERM,
		Release: func(release.Permit) error { return nil },
		Spawn: func() error {
			*spawns++
			return nil
		},
		AwaitExit: func(ctx context.Context) error {
			select {
			case <-exited:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		},
		Kill: func(syscall.Signal) error {
			close(exited)
			return nil
		},
	}
}

func TestOneClaimCoversAWholeLifeAndNoMore(t *testing.T) {
	var spawns int
	w := wholeLife(&spawns)
	if v := w.Start(t.Context()); v != (Verdict{Ready: true}) {
		t.Errorf("the start gave %+v", v)
	}
	if v := w.Stop(t.Context()); v.Permit.Observation() != release.Exited {
		t.Errorf("the stop gave %+v", v)
	}
	if v := w.Start(t.Context()); v.Cause == nil || spawns != 1 {
		t.Errorf("after the release, a start gave %+v, and there were %d spawns", v, spawns)
	}
}

func TestAnIncompleteWatchSpawnsNothing(t *testing.T) {
	for field, leaveOut := range map[string]func(*Watch){
		"State":        func(w *Watch) { w.State = nil },
		"ReadyTimeout": func(w *Watch) { w.ReadyTimeout = 0 },
		"KillGrace":    func(w *Watch) { w.KillGrace = 0 },
		"StopSignal":   func(w *Watch) { w.StopSignal = 0 },
		"AwaitExit":    func(w *Watch) { w.AwaitExit = nil },
		"Kill":         func(w *Watch) { w.Kill = nil },
		"Release":      func(w *Watch) { w.Release = nil },
	} {
		var spawns int
		w := wholeLife(&spawns)
		leaveOut(&w)
		if v := w.Start(t.Context()); !strings.Contains(fmt.Sprint(v.Cause), field) || spawns > 0 {
			t.Errorf("with no %s, it gave %+v after %d spawns", field, v, spawns)
		}
	}
}
