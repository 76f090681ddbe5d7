package supervisor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// In each of these, one request comes in while another waits for a seam.

// interlude runs something once, in the middle of the next call that plays it.
type interlude struct{ next atomic.Pointer[func()] }

func (i *interlude) set(run func()) { i.next.Store(&run) }

// play goes on only after the interlude has got as far as it can without the caller.
func (i *interlude) play() {
	if run := i.next.Swap(nil); run != nil {
		go (*run)()
		time.Sleep(time.Microsecond)
	}
}

type whileReadingLaunch struct {
	simRecords
	*interlude
}

func (r whileReadingLaunch) Launch(id string) (*record.Launch, error) {
	r.play()
	return r.simRecords.Launch(id)
}

func exitAll(w *world, id string, code int) {
	w.do(func() {
		for _, p := range w.living(id) {
			w.end(p, ipc.Exit{Code: &code})
		}
	})
	synctest.Wait()
}

func stateAfterAnHour(t *testing.T, s *Supervisor, id string) ipc.State {
	time.Sleep(time.Hour)
	entries, err := s.Status(id)
	check.NoError(t, err)
	return entries[0].State
}

func TestAStopDuringAPlanEndsTheRestartPolicy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var meanwhile interlude
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) {
			seams.Records = whileReadingLaunch{simRecords{in}, &meanwhile}
		})
		_, _ = s.Ensure(t.Context(), simRequest("a", true, ""))
		_, _ = s.Start(t.Context(), simRequest("a", true, "always"))
		exitAll(w, "a", 1)
		meanwhile.set(func() { _, _ = s.Stop(t.Context(), "a") })
		_, _ = s.Ensure(t.Context(), ipc.EnsureRequest{ID: "a"})
		exitAll(w, "a", 0)
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateDormant)
	})
}

func TestARestartDuringAPlanRunsItsOwnCommand(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var meanwhile interlude
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) {
			seams.Records = whileReadingLaunch{simRecords{in}, &meanwhile}
		})
		request := simRequest("a", true, "")
		_, _ = s.Ensure(t.Context(), request)
		_, _ = s.Stop(t.Context(), "a")
		request.Command = []string{"newer"}
		meanwhile.set(func() { _, _ = s.Restart(t.Context(), request) })
		gone, leave := context.WithCancel(t.Context())
		leave() // This caller begins an attempt, and does not wait for it.
		_, _ = s.Ensure(gone, ipc.EnsureRequest{ID: "a"})
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateReady)
		check.Same(t, "the command", w.disk.launches["a"].content.Command[0], "newer")
	})
}

func TestAReloadDuringARetryIsNotMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var removed atomic.Bool
		var meanwhile interlude
		s, w := supervise(t, Config{Services: func(string, string) (Service, bool, error) {
			declared := !removed.Load()
			meanwhile.play()
			return Service{Spec: simRequest("a", true, "always").Spec}, declared, nil
		}}, asIs)
		_, _ = s.Ensure(t.Context(), ipc.EnsureRequest{ID: "a"})
		exitAll(w, "a", 1)
		removed.Store(true)
		meanwhile.set(func() {
			removed.Store(false)
			check.NoError(t, s.Reload(t.Context()))
		})
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateReady)
	})
}

// fullDisk takes no order, and no summary of an ID that has been ready.
type fullDisk struct{ simRecords }

func (fullDisk) SaveOrder(string, record.Order) error {
	time.Sleep(time.Millisecond)
	return unix.ENOSPC
}

func (d fullDisk) SaveSummary(id string, summary record.Summary) error {
	if summary.BeenReady {
		return unix.ENOSPC
	}
	return d.simRecords.SaveSummary(id, summary)
}

func TestTwoStartsThatBothFailStartNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = fullDisk{simRecords{in}} })
		for range 2 {
			go func() {
				_, err := s.Start(t.Context(), simRequest("a", true, "always"))
				check.Same(t, "the disk is full", errors.Is(err, unix.ENOSPC), true)
			}()
			synctest.Wait()
		}
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateDormant)
	})
}

func TestAnUncheckedChildThatCannotBeRecordedIsStillWatched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = fullDisk{simRecords{in}} })
		_, err := s.Ensure(t.Context(), simRequest("none", true, ""))
		check.Mentions(t, fmt.Sprint(err), "has been started, but that cannot be recorded")
		exitAll(w, "none", 0)
		check.Same(t, "the state", stateAfterAnHour(t, s, "none"), ipc.StateDormant)
	})
}

// whileConnecting is a machine on which no start is seen ready, and a watcher is slow to end.
type whileConnecting struct {
	*incarnation
	*interlude
}

func (whileConnecting) AwaitReady(ctx context.Context, _ string, _ record.Life, _ proc.Command) (host.Server, error) {
	<-ctx.Done()
	time.Sleep(time.Millisecond)
	return host.Server{}, ctx.Err()
}

func (m whileConnecting) Connect(ctx context.Context, id string, life record.Life) (host.Server, error) {
	m.play()
	return m.incarnation.Connect(ctx, id, life)
}

func TestAnAttestationThatAStopOvertakesIsAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var meanwhile interlude
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Sockets = whileConnecting{in, &meanwhile} })
		_, _ = s.Ensure(t.Context(), simRequest("launcher", true, ""))
		exitAll(w, "launcher", 0)
		meanwhile.set(func() { _, _ = s.Stop(t.Context(), "launcher") })
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		_, err := s.Resolve(ctx, ipc.ResolveRequest{ID: "launcher", Attest: "it is gone"})
		check.NoError(t, err)
	})
}

// staleClaim is a fleet in which a claim of an earlier life has been taken, and is reviewed as the next one asks.
type staleClaim struct {
	fleet.Claims
	review   func(id string) error
	released bool
}

func (c *staleClaim) Attend(local fleet.Local)      { c.review = local.Review }
func (c *staleClaim) Check() error                  { return nil }
func (c *staleClaim) Flush(context.Context, string) {}
func (c *staleClaim) NoteReady(string)              {}

func (c *staleClaim) Listed(string) (fleet.Service, error)    { return fleet.Service{}, nil }
func (c *staleClaim) LateClaim(string) (bool, *fleet.Refusal) { return false, nil }

func (c *staleClaim) Release(string, release.Event) bool {
	c.released = true
	return true
}

func (c *staleClaim) Taken(string) string {
	if c.released {
		return ""
	}
	return "this host was attested"
}

func (c *staleClaim) Claim(_ context.Context, id string, terms fleet.Terms) (fleet.Grant, error) {
	return fleet.Grant{Generation: terms.After + 1}, c.review(id)
}

func TestAnEarlierLifesLostClaimStopsNoNewStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, Config{Fleet: &staleClaim{}}, asIs)
		s.sweep()
		request := simRequest("a", true, "")
		request.Scope = spec.ScopeFleet
		result, err := s.Ensure(t.Context(), request)
		check.NoError(t, err)
		check.Same(t, "the outcome", result.Outcome, ipc.OutcomeReady)
	})
}

// slowLaunches is a disk that takes longer to read a command than an order waits to retry.
type slowLaunches struct{ simRecords }

func (d slowLaunches) Launch(id string) (*record.Launch, error) {
	time.Sleep(time.Second)
	return d.simRecords.Launch(id)
}

func TestARetryThatComesDueDuringAPlanBeginsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = slowLaunches{simRecords{in}} })
		_, _ = s.Ensure(t.Context(), simRequest("a", true, "always"))
		exitAll(w, "a", 1)
		result, err := s.Ensure(t.Context(), ipc.EnsureRequest{ID: "a"})
		check.NoError(t, err)
		check.Same(t, "the outcome", result.Outcome, ipc.OutcomeReady)
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateReady)
		locks := read(w, func() int { return strings.Count(strings.Join(w.trace, "\n"), "a: reserve") })
		check.Same(t, "the number of times that its lock was taken", locks, 2)
	})
}
