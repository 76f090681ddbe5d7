package supervisor

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// calmSeams is a world with no faults, whose children are ready at once.
func calmSeams() *incarnation {
	w := newWorld(1, tally{})
	w.calm = true
	return w.newIncarnation(0)
}

// supervise runs on the calm world, with the seams that change replaces.
func supervise(t *testing.T, config Config, change func(*incarnation, *machine.Seams)) (*Supervisor, *world) {
	in := calmSeams()
	seams := in.seams()
	change(in, &seams)
	s, err := newSupervisor(config, seams)
	check.NoError(t, err)
	t.Cleanup(s.Close)
	return s, in.w
}

func asIs(*incarnation, *machine.Seams) {}

// neverReady is a machine on which every start times out.
type neverReady struct{ *incarnation }

func (neverReady) AwaitReady(ctx context.Context, _ string, _ record.Life, _ proc.Command) (host.Server, error) {
	<-ctx.Done()
	return host.Server{}, ctx.Err()
}

func TestBackoffDoublesToItsCapHoweverLongEachFailureTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var delays []string
		s, _ := supervise(t, Config{Events: func(event ipc.Event) {
			mu.Lock()
			defer mu.Unlock()
			if event.Type == "order.backoff" {
				delays = append(delays, event.Detail[len("next attempt in "):])
			}
		}}, func(in *incarnation, seams *machine.Seams) { seams.Sockets = neverReady{in} })
		if _, err := s.Start(t.Context(), simRequest("a", true, "")); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Hour)
		mu.Lock()
		defer mu.Unlock()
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

func (b beforeRelease) Reserve(id, nonce string) (record.Claim, error) {
	claim, err := b.simRecords.Reserve(id, nonce)
	return hookedClaim{claim, b.hook}, err
}

func (c hookedClaim) Release(permit release.Permit) error {
	c.hook()
	return c.Claim.Release(permit)
}

func TestAnOrderPlacedAsTheChildBecomesReadyIsFulfilled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := simRequest("a", true, "")
		var s *Supervisor
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) {
			seams.Records = beforeRelease{simRecords{in}, func() {
				if _, err := s.Start(t.Context(), request); err != nil {
					t.Error(err)
				}
			}}
		})
		if result, err := s.Ensure(t.Context(), request); result.Outcome != ipc.OutcomeReady {
			t.Fatal(result, err)
		}
		if len(w.disk.orders) > 0 {
			t.Error("the order still stands")
		}
	})
}

// slowProbes is a machine on which each connection takes a second to fail.
type slowProbes struct{ *incarnation }

func (slowProbes) Connect(context.Context, string, record.Life) (host.Server, error) {
	time.Sleep(time.Second)
	return host.Server{}, context.DeadlineExceeded
}

func TestCallersShareASlowProbeAndStatusDoesNotWaitForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := simRequest("a", true, "")
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Sockets = slowProbes{in} })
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
		_, _ = s.Status()
		if time.Since(began) > 0 {
			t.Error("status waited")
		}
		callers.Wait()
		if time.Since(began) > 2*time.Second+deathNotice {
			t.Errorf("the callers took %v", time.Since(began))
		}
	})
}

func TestAnEphemeralIDIsPrunedOnlyByName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := simRequest("none", true, "")
		s, _ := supervise(t, Config{}, asIs)
		request.Ephemeral = true
		_, _ = s.Ensure(t.Context(), request)
		_, _ = s.Stop(t.Context(), "none")
		unnamed, _ := s.Prune()
		if named, err := s.Prune("none"); len(unnamed) != 0 || len(named) != 1 {
			t.Errorf("pruned %q, and by name %q (%v)", unnamed, named, err)
		}
	})
}

// slowDisk takes a second for each summary.
type slowDisk struct{ simRecords }

func (d slowDisk) SaveSummary(id string, summary record.Summary) error {
	time.Sleep(time.Second)
	return d.simRecords.SaveSummary(id, summary)
}

func TestStatusDoesNotWaitForASlowDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = slowDisk{simRecords{in}} })
		var caller sync.WaitGroup
		defer caller.Wait()
		caller.Go(func() { _, _ = s.Ensure(t.Context(), simRequest("a", true, "")) })
		began := time.Now()
		synctest.Wait()
		entries, err := s.Status("a")
		check.NoError(t, err)
		check.Same(t, "the state", entries[0].State, ipc.StateStarting)
		check.Same(t, "the wait", time.Since(began), 0)
	})
}

// blind cannot look at processes while it is on.
type blind struct {
	*incarnation
	on *atomic.Bool
}

func (b blind) Survivor(tree proc.Tree) (proc.Identity, bool, error) {
	if b.on.Load() {
		return proc.Identity{}, false, unix.EMFILE
	}
	return b.incarnation.Survivor(tree)
}

func TestAFailedLookIsShownAsSuchAndAllowsNoAttestation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var on atomic.Bool
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Processes = blind{in, &on} })
		_, _ = s.Ensure(t.Context(), simRequest("a", true, ""))
		on.Store(true)
		result, err := s.Stop(t.Context(), "a")
		check.NoError(t, err)
		check.Mentions(t, result.Retained.CannotTell, "too many open files")
		result, _ = s.Resolve(t.Context(), ipc.ResolveRequest{ID: "a", Attest: "it must be gone"})
		check.Mentions(t, result.Message, "attestation refused")
		on.Store(false)
		time.Sleep(time.Minute)
		entries, _ := s.Status("a")
		check.Same(t, "the state", entries[0].State, ipc.StateDormant)
	})
}
