// Package supervisor keeps at most one live process tree for each ID.
//
// Two guards do it. A claim (package lock) holds an ID while it starts or
// stops, and an instance record holds it in between. Either ends only with a
// permit from package release, which takes an observation.
//
// To read it, begin with ensure.go and package watch. One monitor, in monitor.go,
// owns an ID from its claim until its tree is seen empty. When to start or stop an
// ID unasked is decided by the policies, which know it only through policy.go and order.go.
package supervisor

import (
	"cmp"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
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
	// Gateways is set only by holdfast's own daemon, whose stops wait for their requests.
	Gateways machine.Gateways
}

// Service is a declared way to run an ID.
type Service struct {
	ipc.Spec
	// ResumeCommand replaces Command once the ID has been ready.
	ResumeCommand []string
	// Requires lists IDs to ensure first. They must not form a cycle.
	Requires    []string
	User, Group string
	// DataDir is made for the ID alone, and is its default working directory.
	DataDir string
	// ResumeIfExists is a path that decides whether a start is a resume, in place of the ID's past.
	ResumeIfExists string
	// DynamicUser runs the ID as a user and group of its own.
	DynamicUser bool
	// AccessGroup may connect to the socket.
	AccessGroup string
	// Autostart makes a stop hold against Supervisor.Autostart.
	Autostart bool
	// MaxInstances and MaxStarting cap the IDs of the service that are held, and
	// that are starting. 0 is no cap. They count even beside an error.
	MaxInstances, MaxStarting int
	// QueueTimeout is how long a start at MaxInstances waits for a busy instance.
	QueueTimeout time.Duration
	// MoveCommand, unless it is nil, returns the command that copies the ID's data to another host of a fleet.
	MoveCommand func(to string) ([]string, error)
}

// Supervisor serves the IDs of one state directory. It is safe for concurrent use.
type Supervisor struct {
	machine  *machine.Machine
	workers  *workers
	table    *table
	policies *policies
	// fleet is nil outside holdfast's own daemon.
	fleet    fleet.Claims
	stopOnly bool
	// reloads counts the calls of Reload, so that a plan can tell that it may be out of date.
	reloads atomic.Uint64
	// swept is true once every ID that has a record has been loaded.
	swept atomic.Bool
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
	local, err := host.Open(dir, config.Tracking, config.Delegated, machine.Reporter(config.Events).Warn)
	if err != nil {
		return nil, err
	}
	s, err := newSupervisor(config, realSeams(local, store))
	if err != nil {
		return nil, err
	}
	s.sweep()
	return s, nil
}

func realSeams(local *host.Host, store *record.Store) machine.Seams {
	return machine.Seams{Names: local, Processes: local, Sockets: local, Upkeep: local, Keys: local, Records: store}
}

func newMachine(config Config, seams machine.Seams) (*machine.Machine, error) {
	here, err := seams.Names.Namespace()
	if err != nil {
		return nil, err
	}
	planner := &plan.Planner{Machine: seams.Names, LastLaunch: seams.Records.Launch, ServicesKnown: config.ServicesKnown, Fleet: config.Fleet}
	if config.Services != nil {
		planner.Services = func(id, socket string) (plan.Service, bool, error) {
			service, declared, err := config.Services(id, socket)
			return plan.Service(service), declared, err
		}
	}
	return &machine.Machine{
		Seams: seams, Gateways: cmp.Or[machine.Gateways](config.Gateways, machine.NoGateways{}), Reporter: config.Events,
		Planner: planner, Dir: places.Dir(config.Dir), Here: here, BeforeStop: config.Stopping,
	}, nil
}

func newSupervisor(config Config, seams machine.Seams) (*Supervisor, error) {
	m, err := newMachine(config, seams)
	if err != nil {
		return nil, err
	}
	s := &Supervisor{machine: m, workers: newWorkers(), fleet: config.Fleet, stopOnly: config.StopOnly}
	s.table = newTable(m, s.workers, s.retry)
	s.policies = newPolicies(m, s.workers)
	return s, nil
}

// Close stops watching. Children keep running, and claims stay on disk for the
// next supervisor: leaving is no observation.
func (s *Supervisor) Close() {
	s.workers.close()
	empty := s.swept.Load()
	s.table.each(func(sl *slot) {
		sl.read(func() { empty = empty && sl.child == nil && !sl.unsaved.summary })
	})
	s.machine.Upkeep.Close(empty)
}

// Tracking is how new trees are tracked: "cgroup" or "process".
func (s *Supervisor) Tracking() string { return s.machine.Names.Tracking() }

// with runs do on the ID's slot, once that is loaded.
func (s *Supervisor) with(id string, do func(*slot) (ipc.Result, error)) (ipc.Result, error) {
	sl, err := s.table.enter(id)
	if err != nil {
		return ipc.Result{}, err
	}
	defer s.table.leave(sl)
	if err := s.load(sl); err != nil {
		return s.machine.Blocked(sl.id, err)
	}
	return do(sl)
}
