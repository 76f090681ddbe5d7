package supervisor

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// calmSeams is a world with no faults, whose children are ready at once.
func calmSeams() *incarnation {
	w := newWorld(1)
	w.calm = true
	return &incarnation{w: w, flocks: map[string]bool{}}
}

// neverReady is a machine on which every start times out.
type neverReady struct{ *incarnation }

func (neverReady) AwaitReady(ctx context.Context, _ string, _ record.Life, _ proc.Command) (proc.Identity, error) {
	<-ctx.Done()
	return proc.Identity{}, ctx.Err()
}

func TestBackoffDoublesToItsCapHoweverLongEachFailureTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seams := calmSeams()
		var mu sync.Mutex
		var delays []string
		s := newSupervisor(Config{Events: func(event ipc.Event) {
			mu.Lock()
			defer mu.Unlock()
			if event.Type == "order.backoff" {
				delays = append(delays, event.Detail[len("next attempt in "):])
			}
		}}, neverReady{seams}, simRecords{seams})
		if _, err := s.Start(t.Context(), simRequest("a", true, "")); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Hour)
		s.Close()
		want := []string{"100ms", "200ms", "400ms", "800ms", "2s", "3s", "6s", "13s", "26s", "30s", "30s"}
		if !slices.Equal(delays[:len(want)], want) {
			t.Errorf("the delays are %q", delays[:len(want)])
		}
	})
}

// beforeRelease runs a hook between a child's being recorded ready and the release.
type beforeRelease struct {
	simRecords
	hook func()
}

type hookedClaim struct {
	record.Claim
	hook func()
}

func (b beforeRelease) Acquire(id, nonce string, life record.Life) (record.Claim, error) {
	claim, err := b.simRecords.Acquire(id, nonce, life)
	return hookedClaim{claim, b.hook}, err
}

func (c hookedClaim) Release(permit release.Permit) error {
	c.hook()
	return c.Claim.Release(permit)
}

func TestAnOrderPlacedAsTheChildBecomesReadyIsFulfilled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seams, request := calmSeams(), simRequest("a", true, "")
		var s *Supervisor
		s = newSupervisor(Config{}, seams, beforeRelease{simRecords{seams}, func() {
			if _, err := s.Start(t.Context(), request); err != nil {
				t.Error(err)
			}
		}})
		defer s.Close()
		if result, err := s.Ensure(t.Context(), request); result.Outcome != ipc.OutcomeReady {
			t.Fatal(result, err)
		}
		if len(seams.w.disk.orders) > 0 {
			t.Error("the order still stands")
		}
	})
}

// slowProbes is a machine on which each connection takes a second to fail.
type slowProbes struct{ *incarnation }

func (slowProbes) Server(context.Context, record.Life) (proc.Identity, error) {
	time.Sleep(time.Second)
	return proc.Identity{}, context.DeadlineExceeded
}

func TestCallersShareASlowProbeAndStatusDoesNotWaitForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seams, request := calmSeams(), simRequest("a", true, "")
		s := newSupervisor(Config{}, slowProbes{seams}, simRecords{seams})
		defer s.Close()
		_, _ = s.Ensure(t.Context(), request)
		began := time.Now() // by the test's own clock, which only sleeps move
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() {
				if result, _ := s.Ensure(t.Context(), request); result.Reason != "unreachable" {
					t.Errorf("got %+v", result)
				}
			})
		}
		synctest.Wait()
		if _, _ = s.Status(); time.Since(began) > 0 {
			t.Error("status waited")
		}
		if callers.Wait(); time.Since(began) > 2*time.Second+deathNotice {
			t.Errorf("the callers took %v", time.Since(began))
		}
	})
}

func TestAnEphemeralIDIsPrunedOnlyByName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seams, request := calmSeams(), simRequest("none", true, "")
		s := newSupervisor(Config{}, seams, simRecords{seams})
		defer s.Close()
		request.Ephemeral = true
		_, _ = s.Ensure(t.Context(), request)
		_, _ = s.Stop(t.Context(), "none")
		unnamed, _ := s.Prune()
		if named, err := s.Prune("none"); len(unnamed) != 0 || len(named) != 1 {
			t.Errorf("pruned %q, and by name %q (%v)", unnamed, named, err)
		}
	})
}
