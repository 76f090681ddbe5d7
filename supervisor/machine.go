package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
)

// machine is the seams, and the looks that are made of them. It keeps nothing about any ID.
type machine struct {
	seams
	reporter
	planner *plan.Planner
	dir     places.Dir
	// here is the pid namespace that the daemon runs in.
	here *proc.Namespace
	// beforeStop is Config.Stopping.
	beforeStop func(id string)
}

func newMachine(config Config, seams seams) (*machine, error) {
	here, err := seams.names.Namespace()
	if err != nil {
		return nil, err
	}
	planner := &plan.Planner{Machine: seams.names, LastLaunch: seams.records.Launch, ServicesKnown: config.ServicesKnown, Fleet: config.Fleet}
	if config.Services != nil {
		planner.Services = func(id, socket string) (plan.Service, bool, error) {
			service, declared, err := config.Services(id, socket)
			return plan.Service(service), declared, err
		}
	}
	return &machine{seams, reporter{config.Events}, planner, places.Dir(config.Dir), here, config.Stopping}, nil
}

// ownTree is the part of a life's tree that is the ID's to signal or to count.
func ownTree(life record.Life) proc.Tree {
	if life.Launching() {
		return proc.Tree{Namespace: life.Tree.Namespace, Root: life.Tree.Root}
	}
	return life.Tree
}

func (m *machine) signal(id string, life record.Life, signal unix.Signal) error {
	m.emitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(signal)})
	return m.processes.Signal(ownTree(life), signal)
}

// exitSoFar looks at a process without waiting, and from then on its status is
// caught. The error is context.Canceled if it lives.
func (m *machine) exitSoFar(process proc.Identity) (ipc.Exit, error) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	return m.processes.AwaitProcess(ended, process)
}

// bestStatus falls back on a wrapper's status where nobody has told us the leader's.
func (m *machine) bestStatus(life record.Life, exit ipc.Exit) ipc.Exit {
	if exit == (ipc.Exit{}) {
		return m.wrapperFailure(life)
	}
	return exit
}

// wrapperFailure is zero unless the first process is not the leader, and was seen to fail.
func (m *machine) wrapperFailure(life record.Life) ipc.Exit {
	if life.Tree.Root != life.Leader() {
		if wrapper, err := m.exitSoFar(life.Tree.Root); err == nil && exits.Failed(wrapper) {
			return wrapper
		}
	}
	return ipc.Exit{}
}

// findProcess names a process of a life that can be seen alive. The pid is 0 for one that can only be inferred.
func (m *machine) findProcess(ctx context.Context, id string, life record.Life) (pid int, alive bool, err error) {
	survivor, alive, err := m.processes.Survivor(ownTree(life))
	if err != nil || alive || !life.Launching() {
		return survivor.PID, alive, err
	}
	server, err := m.sockets.Connect(ctx, id, life)
	if errors.Is(err, probe.ErrNoListener) {
		return 0, false, nil
	}
	return server.Process.PID, err == nil && server.Outsider == nil, err
}

// evidence is a life's retention, with what a look finds now.
func (m *machine) evidence(ctx context.Context, id string, life record.Life) answer.Evidence {
	retention := *life.Retained
	pid, alive, err := m.findProcess(ctx, id, life)
	retention.Alive = alive
	if err != nil {
		retention.CannotTell = err.Error()
	}
	if !alive && pid == 0 {
		pid = life.Leader().PID
	}
	return answer.Evidence{Retention: &retention, PID: pid}
}

func (m *machine) retainedResult(ctx context.Context, id string, life record.Life) ipc.Result {
	return answer.Retained(id, life, m.evidence(ctx, id, life), m.dir.Lock(id))
}

func (m *machine) blocked(id string, err error) (ipc.Result, error) {
	return answer.Blocked(id, m.dir.Lock(id), err)
}

// recallCommand rebuilds the child's command, if it has a check or a stop command to run like that.
func (m *machine) recallCommand(id string, life record.Life) proc.Command {
	if life.Ready.Kind != spec.ReadyCheck && len(life.StopCommand) == 0 && life.BusyCheck == "" && life.Health == nil {
		return proc.Command{}
	}
	launch, err := m.records.Launch(id)
	m.warn(id, err)
	if launch == nil || len(launch.Command) == 0 {
		return proc.Command{}
	}
	command, err := m.names.Prepare(id, life, *launch)
	// The environment is enough, so it does not matter if the program itself is gone.
	if command.Env == nil {
		m.warn(id, err)
	}
	return command
}

// reporter tells Config.Events.
type reporter struct{ events func(ipc.Event) }

func (r reporter) emit(event ipc.Event) {
	if r.events == nil {
		return
	}
	event.Time = time.Now()
	// A listener's bug must not cut short what is being done to an ID.
	_ = catchPanic(func() error {
		r.events(event)
		return nil
	})
}

// emitAbout leaves out the routine events of a one-off job.
func (r reporter) emitAbout(id string, life record.Life, event ipc.Event) {
	if !life.Ephemeral || life.Retained != nil {
		event.ID, event.PID, event.Generation = id, life.Leader().PID, life.Generation
		r.emit(event)
	}
}

// warn reports a failure that changes no decision.
func (r reporter) warn(id string, err error) {
	if err != nil {
		r.emit(ipc.Event{Type: "warning", ID: id, Detail: err.Error()})
	}
}

func catchPanic(do func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("internal error: %v", value)
		}
	}()
	return do()
}

// awaitRepair paces the retries of the daemon's own failures, such as a full disk.
func awaitRepair(ctx context.Context, failures int) error {
	return sleep.For(ctx, duration.Doubled(20*time.Millisecond, failures, time.Second))
}
