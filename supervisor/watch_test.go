package supervisor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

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
	signals  []unix.Signal
	released []release.Event
	verdict  *verdict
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
		w := watch{
			reducer: new(release.Begin("nonce")), readyTimeout: readyTimeout, killGrace: killGrace,
			stopSignal: unix.SIGTERM, forceKill: s.forceKill, abort: abort,
			spawn:      func() error { return ending(s.spawn) },
			awaitReady: func(ctx context.Context) observation { return observation{err: r.block(ctx, "ready")} },
			awaitExit:  func(ctx context.Context) observation { return observation{err: r.block(ctx, "exit")} },
			timer:      func(ctx context.Context, d time.Duration) error { return r.block(ctx, timers[d]) },
			extension:  func(time.Time) time.Time { return time.Time{} },
			kill: func(signal unix.Signal) error {
				r.note(func() { r.signals = append(r.signals, signal) })
				return ending(s.kill)
			},
			release: func(permit release.Permit, _ observation) error {
				if !permit.Covers("nonce") {
					t.Error("released without a permit")
				}
				r.note(func() { r.released = append(r.released, permit.Observation()) })
				return ending(s.release)
			},
		}
		go func() {
			v := w.start(ctx)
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
			outcome = describeOutcome(r.signals, r.released, v.retained, v.timedOut, v.releaseErr != nil)
		}
	})
	return outcome, waiting
}

func describeOutcome(signals []unix.Signal, released []release.Event, retained string, timedOut, releaseFailed bool) string {
	return fmt.Sprintf("signals %v, released %v, retained %q, timed out %t, release failed %t", signals, released, retained, timedOut, releaseFailed)
}

// expect is the watch's table, written as a state machine of its own.
func expect(s setting, steps []string) string {
	var signals []unix.Signal
	var reason string // set once the grace has begun
	var timedOut, readyCounts = false, true
	releases := func(event release.Event) string {
		return describeOutcome(signals, []release.Event{event}, "", timedOut, s.release != "ok")
	}
	beginGrace := func(why string, stillReady bool) {
		signals, reason, readyCounts = append(signals, unix.SIGTERM), why, stillReady
	}
	switch s.spawn {
	case "fails":
		return releases(release.SpawnFailed)
	case "panics":
		beginGrace(observeFailed, false)
	}
	for _, step := range steps {
		switch {
		case step == "shutdown":
			return describeOutcome(signals, nil, "", false, false)
		case step == "exit ok":
			return releases(release.Exited)
		case step == "abort" && reason == "":
			beginGrace(killUnconfirmed, false)
		case step == "abort":
			readyCounts = false
		case strings.HasPrefix(step, "ready") && !readyCounts, strings.HasPrefix(step, "timeout") && reason != "":
		case step == "ready ok":
			return releases(release.Ready)
		case step == "timeout ok":
			timedOut = true
			beginGrace(killUnconfirmed, true)
		case step == "half ok":
			signals = append(signals, unix.SIGKILL)
		case reason == "":
			beginGrace(observeFailed, false)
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
			if orders++; len(waiting) > 0 {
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
				return func(ctx context.Context) observation {
					if time.Since(began) < time.Hour {
						return observation{err: errors.New("injected")}
					}
					if name != test.late {
						<-ctx.Done()
					}
					return observation{err: ctx.Err()}
				}
			}
			w := watch{
				reducer: new(release.Begin("nonce")), policy: test.policy, timer: sleep,
				awaitReady: look("ready"), awaitExit: look("exit"),
				release: func(release.Permit, observation) error { return nil },
			}
			ctx, cancel := context.WithTimeout(t.Context(), 365*24*time.Hour)
			defer cancel()
			if got := w.waitRetained(ctx).permit.Observation(); got != test.want {
				t.Errorf("%+v: released on %v", test, got)
			}
		})
	}
}
