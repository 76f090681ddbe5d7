package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// These are the cases that a short simulation seldom reaches, or does not judge.

func mustEnsure(t *testing.T, s *Supervisor, request ipc.EnsureRequest) ipc.Result {
	t.Helper()
	result, err := s.Ensure(t.Context(), request)
	check.NoError(t, err)
	check.Same(t, "the outcome", result.Outcome, ipc.OutcomeReady)
	return result
}

// crashChild ends the processes of an ID, and lets any daemon notice.
func crashChild(w *world, id string) {
	w.do(func() {
		for _, p := range w.living(id) {
			w.end(p, ipc.Exit{Code: new(1)})
		}
	})
	synctest.Wait()
}

func spawnsOf(w *world, id string) int {
	return read(w, func() int { return len(w.past(id).lives) })
}

// dyingUnderAProbe has each child crash as a caller's probe begins.
type dyingUnderAProbe struct{ *incarnation }

func (d dyingUnderAProbe) QuickCheck(life record.Life) (uint64, error) {
	crashChild(d.w, life.Socket)
	return d.incarnation.QuickCheck(life)
}

func TestAChildThatEndsDuringTheProbeIsStartedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Sockets = dyingUnderAProbe{in} })
		mustEnsure(t, s, simRequest("a", true, ""))
		check.Same(t, "the generation", mustEnsure(t, s, simRequest("a", true, "")).Generation, 2)
	})
}

func TestACrashLoopIsNotSpawnedUntilTheBrakeEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := simRequest("a", true, "")
		s, w := supervise(t, Config{}, asIs)
		for range 5 {
			mustEnsure(t, s, request)
			crashChild(w, "a")
		}
		result, err := s.Ensure(t.Context(), request)
		check.NoError(t, err)
		check.Same(t, "the reason", result.Reason, "crash-loop")
		check.Same(t, "the spawns", spawnsOf(w, "a"), 5)
		time.Sleep(2 * time.Second)
		mustEnsure(t, s, request)
	})
}

// servedByOutsider is a machine on which pid 99 listens at every address.
type servedByOutsider struct{ *incarnation }

func (servedByOutsider) ClearAddress(context.Context, string, record.Life) (*host.Outsider, error) {
	return &host.Outsider{PID: 99}, nil
}

func TestNothingIsSpawnedBesideAnOutsider(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Sockets = servedByOutsider{in} })
		result := mustEnsure(t, s, simRequest("a", true, ""))
		check.Same(t, "the pid", result.PID, 99)
		check.Same(t, "managed", result.Managed, false)
		check.Same(t, "the spawns", spawnsOf(w, "a"), 0)
	})
}

// lostLaunch is a machine that tells no status, and on which a server is found only after its launcher has ended.
type lostLaunch struct{ *incarnation }

func (l lostLaunch) AwaitProcess(ctx context.Context, who proc.Identity) (ipc.Exit, error) {
	_, err := l.incarnation.AwaitProcess(ctx, who)
	return ipc.Exit{}, err
}

func (l lostLaunch) AwaitReady(ctx context.Context, id string, life record.Life, command proc.Command) (host.Server, error) {
	server, err := l.incarnation.AwaitReady(ctx, id, life, command)
	time.Sleep(100 * time.Millisecond)
	return server, err
}

func TestALauncherWhoseStatusIsLostHasNotFailed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) {
			seams.Processes, seams.Sockets = lostLaunch{in}, lostLaunch{in}
		})
		mustEnsure(t, s, simRequest("launcher", true, ""))
	})
}

type noRoomForOrders struct{ simRecords }

func (noRoomForOrders) SaveOrder(string, record.Order) error { return unix.ENOSPC }

func TestAStartFailsIfItsOrderCannotBeWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = noRoomForOrders{simRecords{in}} })
		result, err := s.Start(t.Context(), simRequest("a", true, ""))
		if !errors.Is(err, unix.ENOSPC) {
			t.Errorf("got %+v, %v", result, err)
		}
		time.Sleep(time.Minute)
		check.Same(t, "the spawns", spawnsOf(w, "a"), 0)
	})
}

// slowToSaveALaunch holds a start up just before it places its order.
type slowToSaveALaunch struct{ simRecords }

func (d slowToSaveALaunch) SaveLaunch(id string, launch record.Launch) error {
	time.Sleep(time.Second)
	return d.simRecords.SaveLaunch(id, launch)
}

func TestAStartThatAStopHasOvertakenPlacesNoOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = slowToSaveALaunch{simRecords{in}} })
		var caller sync.WaitGroup
		defer caller.Wait()
		caller.Go(func() { _, _ = s.Ensure(t.Context(), simRequest("a", true, spec.RestartAlways)) })
		synctest.Wait()
		_, err := s.Stop(t.Context(), "a")
		check.NoError(t, err)
		time.Sleep(time.Minute)
		check.Same(t, "the orders", read(w, func() int { return len(w.disk.orders) }), 0)
		check.Same(t, "the processes", read(w, func() int { return len(w.living("a")) }), 0)
	})
}

// failingLoads is a disk whose first reads fail.
type failingLoads struct {
	simRecords
	left *atomic.Int32
}

func (d failingLoads) Load(id string) (record.Stored, error) {
	if d.left.Add(-1) >= 0 {
		return record.Stored{}, unix.EMFILE
	}
	return d.simRecords.Load(id)
}

func TestAwaitPausesBetweenItsTriesAtLoadingAnID(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failures atomic.Int32
		failures.Store(20)
		s, _ := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = failingLoads{simRecords{in}, &failures} })
		var looks []time.Time
		_, err := s.Await(t.Context(), "a", func(entry ipc.Entry) bool {
			looks = append(looks, time.Now())
			return entry.Detail == ""
		})
		check.NoError(t, err)
		if len(looks) < 2 || !looks[1].After(looks[0]) {
			t.Errorf("it looked at %v", looks)
		}
	})
}

func oneStartAtATime() Config {
	return Config{Services: func(string, string) (Service, bool, error) { return Service{MaxStarting: 1}, true, nil }}
}

func TestAReadyChildLetsTheNextOneStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := supervise(t, oneStartAtATime(), asIs)
		s.sweep()
		for _, id := range []string{"web@a", "web@b"} {
			request := simRequest(id, true, "")
			request.Timeout = ipc.Duration(time.Minute)
			mustEnsure(t, s, request)
		}
	})
}

// nextDaemon takes over a world whose last supervisor has been closed.
func nextDaemon(t *testing.T, w *world, config Config, change func(*incarnation, *machine.Seams)) *Supervisor {
	in := read(w, func() *incarnation { return w.newIncarnation(0) })
	seams := in.seams()
	change(in, &seams)
	s, err := newSupervisor(config, seams)
	check.NoError(t, err)
	t.Cleanup(s.Close)
	s.sweep()
	synctest.Wait()
	return s
}

func TestAnAdoptedStartCountsTowardsMaxStarting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stuck := func(in *incarnation, seams *machine.Seams) { seams.Sockets = neverReady{in} }
		start := func(s *Supervisor, id string) {
			_, err := s.Start(t.Context(), simRequest(id, true, ""))
			check.NoError(t, err)
			synctest.Wait()
		}
		s, w := supervise(t, oneStartAtATime(), stuck)
		s.sweep()
		start(s, "web@a")
		s.Close()
		start(nextDaemon(t, w, oneStartAtATime(), stuck), "web@b")
		check.Same(t, "the spawns of the second, while the first starts", spawnsOf(w, "web@b"), 0)
		time.Sleep(simReadyTimeout + simKillGrace)
		check.Same(t, "its spawns after that", spawnsOf(w, "web@b"), 1)
	})
}

func TestAChildWhoseRecordsWereDeletedIsFound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := simRequest("a", true, "")
		s, w := supervise(t, Config{}, asIs)
		first := mustEnsure(t, s, request)
		s.Close()
		w.do(func() { w.disk = newDisk() })
		found := mustEnsure(t, nextDaemon(t, w, Config{}, asIs), request)
		check.Same(t, "the pid", found.PID, first.PID)
		check.Same(t, "managed", found.Managed, true)
		check.Same(t, "the spawns", spawnsOf(w, "a"), 1)
	})
}

func TestAnEndWhoseStatusNobodySawIsRestartedOnFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, asIs)
		w.do(func() { w.modern = false })
		mustEnsure(t, s, simRequest("a", true, spec.RestartOnFailure))
		s.Close()
		crashChild(w, "a")
		s = nextDaemon(t, w, Config{}, asIs)
		time.Sleep(time.Minute)
		check.Same(t, "the spawns after a crash under no daemon", spawnsOf(w, "a"), 2)

		s.Close()
		nextDaemon(t, w, Config{}, asIs)
		crashChild(w, "a")
		time.Sleep(time.Minute)
		check.Same(t, "the spawns after a crash under a daemon that is not its parent", spawnsOf(w, "a"), 3)
	})
}

// noSummaries is a disk that takes all but those.
type noSummaries struct{ simRecords }

func (noSummaries) SaveSummary(string, record.Summary) error { return unix.ENOSPC }

func TestNothingIsSpawnedUnlessItsGenerationIsStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) { seams.Records = noSummaries{simRecords{in}} })
		_, err := s.Ensure(t.Context(), simRequest("a", true, ""))
		check.Mentions(t, fmt.Sprint(err), "nothing was started")
		check.Same(t, "the number of spawns", read(w, func() int { return len(w.processes) }), 0)
	})
}

// passingFault is a disk on which the first read of a command fails.
type passingFault struct {
	simRecords
	over *atomic.Bool
}

func (d passingFault) Launch(id string) (*record.Launch, error) {
	if !d.over.Swap(true) {
		return nil, &fs.PathError{Op: "read", Path: id, Err: unix.EIO}
	}
	return d.simRecords.Launch(id)
}

func TestAFailedReadBesideADamagedRecordMakesNoLauncher(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, w := supervise(t, Config{}, func(in *incarnation, seams *machine.Seams) {
			seams.Records = passingFault{simRecords{in}, new(atomic.Bool)}
		})
		w.disk.claims["a"] = file[record.Life]{present: true, damaged: true}
		w.disk.launches["a"] = file[record.Launch]{present: true, content: record.Launch{Spec: simSpec()}}
		s.sweep()
		check.Same(t, "the state", stateAfterAnHour(t, s, "a"), ipc.StateDormant)
	})
}
