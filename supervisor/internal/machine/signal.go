package machine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

// Signal sends one to the part of the tree that is the ID's own.
func (m *Machine) Signal(id string, life record.Life, signal unix.Signal) error {
	m.EmitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(signal)})
	return m.Processes.Signal(OwnTree(life), signal)
}

// SignalInSteps signals the leader first if the life asks for that, and then whatever is left.
func (m *Machine) SignalInSteps(ctx context.Context, id string, life record.Life) {
	if life.StopMode == spec.StopModeMain && ctx.Err() == nil && m.leaderMayLive(life) {
		m.EmitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "SIG" + host.SignalName(life.StopSignal) + " to the leader"})
		m.Warn(id, m.Processes.SignalOne(life.Leader(), life.StopSignal))
		_, _ = m.Processes.AwaitProcess(ctx, life.Leader()) // If this fails, the whole tree is signalled now.
	}
	if _, alive, err := m.Processes.Survivor(life.Tree); (alive || err != nil) && ctx.Err() == nil {
		m.Warn(id, m.Signal(id, life, life.StopSignal))
	}
}

func (m *Machine) leaderMayLive(life record.Life) bool {
	_, err := m.ExitSoFar(life.Leader())
	return err != nil
}

// RunStopCommand closes ended once the command has, and then gives the leader a moment to obey it.
func (m *Machine) RunStopCommand(ctx context.Context, id string, life record.Life, command proc.Command, ended chan<- struct{}) {
	soon, cancel := context.WithTimeout(ctx, time.Duration(life.KillGrace)/4)
	defer cancel()
	if m.tryStopCommand(ctx, id, life, command, ended) {
		// A command such as `nginx -s quit` returns before the child has gone.
		_, _ = m.Processes.AwaitProcess(soon, life.Leader())
	}
}

// tryStopCommand leaves the stop signal time to act before SIGKILL, which comes at half of the grace.
func (m *Machine) tryStopCommand(ctx context.Context, id string, life record.Life, command proc.Command, ended chan<- struct{}) (succeeded bool) {
	defer close(ended)
	if !m.leaderMayLive(life) {
		return false
	}
	patience := time.Duration(life.KillGrace) / 5 * 2
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	m.EmitAbout(id, life, ipc.Event{Type: "process.signalled", Detail: "stop_command"})
	switch exit, err := m.Processes.RunStopCommand(limited, id, life, command); {
	case ctx.Err() != nil:
	case errors.Is(err, context.DeadlineExceeded):
		m.Warn(id, fmt.Errorf("stop_command was killed after %s: raise kill_grace to give it longer", duration.Format(patience)))
	case err != nil:
		m.Warn(id, fmt.Errorf("cannot run stop_command: %w", err))
	case !exits.Zero(exit):
		m.Warn(id, errors.New("stop_command "+exits.Describe(exit)))
	default:
		return true
	}
	return false
}

// RunFence runs the fleet's fence command, since only the supervisor may have children.
func (m *Machine) RunFence(ctx context.Context, target string, words []string) error {
	log := m.Dir.Join("fleet", "fences", target)
	exit, err := m.Processes.RunFence(ctx, words, log)
	if err != nil {
		return fmt.Errorf("the command did not run to its end: %w", err)
	}
	if !exits.Zero(exit) {
		return fmt.Errorf("the command %s; its output is in %s", exits.Describe(exit), log)
	}
	return nil
}
