package supervisor

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/replay"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// incarnation is one daemon's access to the world: all the seams. Once it has
// crashed, nothing that it does has any effect.
type incarnation struct {
	w          *world
	supervisor *Supervisor
	// namespace is 0 for the host's own.
	namespace uint64
	boot      int
	// crashAt is the number of the world's effect before which it crashes.
	crashAt       int
	crashed       chan struct{}
	started, died moment
	flocks        map[string]bool
	// unspawned has the IDs that it has locked while nothing of them ran, until it spawns or lets go.
	unspawned map[string]bool
	// busy counts its effects at the time of the last one.
	busy     int
	lastBusy time.Time
}

// newIncarnation needs w.mu held.
func (w *world) newIncarnation(crashAt int) *incarnation {
	in := &incarnation{
		w: w, boot: w.boot, crashAt: crashAt, crashed: make(chan struct{}), started: w.now(),
		flocks: map[string]bool{}, unspawned: map[string]bool{},
	}
	w.daemons = append(w.daemons, in)
	if w.containers != nil && w.chance(50) {
		in.namespace = uint64(len(w.containers) + 1)
		w.containers[in.namespace] = false
	}
	w.log("a daemon starts, in namespace %d", in.namespace)
	return in
}

func (in *incarnation) seams() machine.Seams {
	return machine.Seams{Names: in, Processes: in, Sockets: in, Upkeep: in, Keys: simKeys{in}, Records: simRecords{in}}
}

const crashLine = "the daemon crashes"

var errCrashed = errors.New("the daemon has crashed")

func (in *incarnation) dead() bool { return in.died.happened() }

// crash needs w.mu held.
func (in *incarnation) crash() {
	if in.dead() {
		return
	}
	in.w.log(crashLine)
	in.died = in.w.now()
	for id := range in.unspawned {
		in.w.past(id).unspawned = in.died
	}
	close(in.crashed)
}

// longestCall is how long a slow call takes at most.
const longestCall = 300 * time.Millisecond

// mayBlock begins each call that can take time on a real machine.
func (in *incarnation) mayBlock(name string) {
	in.mustHoldNoMutex(name)
	time.Sleep(read(in.w, func() time.Duration {
		if in.dead() || !in.w.chance(3) {
			return 0
		}
		return time.Duration(in.w.random.Int64N(int64(longestCall)))
	}))
}

// mustHoldNoMutex can tell only in an exact run, where no other goroutine holds one meanwhile.
func (in *incarnation) mustHoldNoMutex(name string) {
	s := read(in.w, func() *Supervisor { return in.supervisor })
	if !replay.Exact || s == nil {
		return
	}
	held := func(mutex *sync.Mutex) bool {
		if !mutex.TryLock() {
			return true
		}
		mutex.Unlock()
		return false
	}
	found := held(&s.table.mu)
	for _, sl := range s.table.slots {
		found = found || held(&sl.mu)
	}
	if found {
		in.w.do(func() {
			in.w.violate("%q was called under a mutex", name)
			in.w.calm = true // A slow call would now stop the clock, and hang the test.
		})
	}
}

// fault needs w.mu held.
func (w *world) fault(err error) error {
	w.lastFault = w.now()
	return err
}

// effect runs one call of a seam, unless the daemon crashes first or the call fails.
func (in *incarnation) effect(name, subject string, act func() error) (err error) {
	in.mayBlock(name)
	in.w.do(func() {
		if !in.survives() {
			err = errCrashed
			return
		}
		if in.w.chance(3) {
			err = in.w.fault(unix.EMFILE)
		} else {
			err = act()
		}
		in.w.log("%s: %s: %v", subject, name, err)
	})
	return err
}

// write is effect for a change, which may also be made and yet reported as failed.
func (in *incarnation) write(name, subject string, act func() error) error {
	return in.effect(name, subject, func() error {
		err := act()
		if err == nil && in.w.chance(3) {
			return in.w.fault(errLanded)
		}
		return err
	})
}

var errLanded = errors.New("it landed, and then failed")

// survives counts an effect, and crashes the daemon if it is due to. It needs w.mu held.
func (in *incarnation) survives() bool {
	if in.dead() {
		return false
	}
	w := in.w
	w.effects++
	if w.effects == in.crashAt && !w.calm {
		in.crash()
	}
	if !time.Now().Equal(in.lastBusy) {
		in.busy, in.lastBusy = 0, time.Now()
	}
	in.busy++
	if in.busy > 1000 {
		w.violate("the daemon spins")
		in.crash()
	}
	return !in.dead()
}

// mayPanic stands for a bug in code that the supervisor calls.
func (in *incarnation) mayPanic(name string) {
	panics := read(in.w, func() bool {
		if in.dead() || !in.w.chance(1) {
			return false
		}
		in.w.log("%s: %v", name, in.w.fault(errors.New("it panics")))
		return true
	})
	if panics {
		panic("a simulated bug in " + name)
	}
}

// until blocks until done is true under the world's lock.
func (in *incarnation) until(ctx context.Context, name, subject string, done func() bool) error {
	if err := in.effect(name, subject, func() error { return nil }); err != nil {
		return err
	}
	for {
		in.w.mu.Lock()
		ok, changed := !in.dead() && done(), in.w.changed
		in.w.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// event is Config.Events.
func (in *incarnation) event(event ipc.Event) {
	in.mustHoldNoMutex("Events")
	in.w.do(func() {
		if in.dead() {
			return
		}
		in.w.log("%s: event %s %s", event.ID, event.Type, event.Detail)
		if event.Type == "process.taken" && !in.w.losesClaims {
			in.w.violate("%s: its claim was taken, though no fence or attestation was false", event.ID)
		}
	})
	in.mayPanic("Events")
}
