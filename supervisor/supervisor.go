// Package supervisor keeps at most one live process tree for each ID.
//
// Two guards do it. A claim (package lock) holds an ID while it starts or
// stops, and an instance record holds it in between. Either ends only with a
// permit from package release, which takes an observation.
//
// To read it, begin with ensure.go and watch.go. One monitor, in monitor.go, owns
// an ID from its claim until its tree is seen empty. The files named decide_*.go
// hold the decisions, as pure functions.
package supervisor

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Config sets up a Supervisor. Only Dir is required.
type Config struct {
	// Dir is the state directory.
	Dir string
	// Tracking is "cgroup" or "process"; by default, the best that works.
	Tracking string
	// Delegated says that systemd has handed this process its cgroup.
	Delegated bool
	// Services finds the declared service that serves id, whose socket is the
	// given one unless it names its own.
	Services func(id, socket string) (service Service, declared bool, err error)
	// ServicesKnown, if set, is false while the services cannot be read. One
	// that Services does not find is then not taken for removed.
	ServicesKnown func() bool
	// StopOnly keeps orders from being carried out.
	StopOnly bool
	// Events is told what is observed and decided. It must not block, or call
	// the Supervisor.
	Events func(ipc.Event)
	// Stopping is called before the first signal of a stop that was asked for,
	// which waits for it. It must not call the Supervisor.
	Stopping func(id string)
	// Fleet is set only by holdfast's own daemon, for IDs with the scope fleet.
	Fleet fleet.Claims
}

// Service is a declared way to run an ID.
type Service struct {
	ipc.Spec
	// ResumeCommand replaces Command once the ID has been ready.
	ResumeCommand []string
	// Requires lists IDs to ensure first. They must not form a cycle.
	Requires    []string
	User, Group string
	// AccessGroup may connect to the socket.
	AccessGroup string
	// Autostart makes a stop hold against Supervisor.Autostart.
	Autostart bool
	// MaxInstances and MaxStarting cap the IDs of the service that are held, and
	// that are starting. 0 is no cap. They count even beside an error.
	MaxInstances, MaxStarting int
}

// Supervisor serves the IDs of one state directory. It is safe for concurrent use.
type Supervisor struct {
	config Config
	seams
	// here is the pid namespace that it runs in.
	here *proc.Namespace
	// reloads counts the calls of Reload.
	reloads atomic.Uint64
	opened  time.Time
	// firstSweep is closed once every ID that has a record has been tried.
	firstSweep chan struct{}
	pools      *pools
	idle       idleWatch

	// ctx ends when Close begins; work counts the goroutines that it awaits.
	ctx    context.Context
	cancel context.CancelFunc
	work   sync.WaitGroup

	mu    sync.Mutex
	slots map[string]*slot
	// resting are the dormant IDs that have no slot: see slot.canRest.
	resting  map[string]struct{}
	draining bool
	// swept is true once every ID that has a record has been loaded.
	swept bool
}

// Open takes over what an earlier supervisor left in the directory, and returns
// once it has adopted all that lives.
//
// The process becomes a subreaper and reaps every child, so it cannot also use
// os/exec. The caller must see to it that a directory has one Supervisor.
func Open(config Config) (*Supervisor, error) {
	var err error
	if config.Dir, err = filepath.Abs(config.Dir); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	dir := places.Dir(config.Dir)
	store, err := record.Open(dir)
	if err != nil {
		return nil, err
	}
	machine, err := host.Open(dir, config.Tracking, config.Delegated, (&Supervisor{config: config}).warn)
	if err != nil {
		return nil, err
	}
	s, err := newSupervisor(config, seams{machine, machine, machine, machine, store})
	if err != nil {
		return nil, err
	}
	s.sweep()
	return s, nil
}

func newSupervisor(config Config, seams seams) (*Supervisor, error) {
	here, err := seams.names.Namespace()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	return &Supervisor{
		config: config, seams: seams, here: here, opened: time.Now(), firstSweep: make(chan struct{}), ctx: ctx, cancel: cancel,
		pools: newPools(), idle: idleWatch{children: map[*child]*idleLook{}, sooner: make(chan struct{}, 1)},
		slots: map[string]*slot{}, resting: map[string]struct{}{},
	}, nil
}

// Close stops watching. Children keep running, and claims stay on disk for the
// next supervisor: leaving is no observation.
func (s *Supervisor) Close() {
	s.drain()
	s.cancel()
	s.work.Wait()
	empty := s.swept
	s.eachSlot(func(sl *slot) { empty = empty && sl.child == nil && !sl.unsaved.summary })
	s.upkeep.Close(empty)
}

// Tracking is how new trees are tracked: "cgroup" or "process".
func (s *Supervisor) Tracking() string { return s.names.Tracking() }

var errClosing = &ipc.Error{Kind: ipc.KindUnavailable, Message: "the daemon is shutting down: try again, and the next one takes over"}

// drain refuses new work from now on.
func (s *Supervisor) drain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draining = true
}

// admit counts one piece of work, unless shutdown has begun. If it returns
// true, the caller must call s.work.Done.
func (s *Supervisor) admit() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.draining {
		s.work.Add(1)
	}
	return !s.draining
}

// background runs job unless shutdown has begun.
func (s *Supervisor) background(job func()) bool {
	admitted := s.admit()
	if admitted {
		go func() {
			defer s.work.Done()
			job()
		}()
	}
	return admitted
}

func (s *Supervisor) emit(event ipc.Event) {
	if s.config.Events != nil {
		event.Time = time.Now()
		// A listener's bug must not cut short what is being done to an ID.
		_ = catchPanic(func() error {
			s.config.Events(event)
			return nil
		})
	}
}

// warn reports a failure that changes no decision.
func (s *Supervisor) warn(id string, err error) {
	if err != nil {
		s.emit(ipc.Event{Type: "warning", ID: id, Detail: err.Error()})
	}
}

func (s *Supervisor) lockPath(id string) string { return places.Dir(s.config.Dir).Lock(id) }

func refuse(kind ipc.Kind, format string, args ...any) error {
	return &ipc.Error{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// withoutWaiting turns a wait into a look.
func withoutWaiting() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

// doubling returns first, doubled so many times, up to limit.
func doubling(first time.Duration, times int, limit time.Duration) time.Duration {
	return min(first<<min(times, 20), limit)
}

// repairDelay paces retries of the daemon's own failures, such as a full disk.
func repairDelay(failures int) time.Duration {
	return doubling(20*time.Millisecond, failures, time.Second)
}
