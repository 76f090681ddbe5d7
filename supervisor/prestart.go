package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
)

// preStart runs pre_start in the ID's tree, and returns nil once that has
// succeeded and the tree is empty again. The claim stays for the child itself.
func (m *monitor) preStart(ctx context.Context, childTree proc.Tree) (failed step) {
	if err := m.spawn(); err != nil {
		return func() step { return m.spawnFailed(err) }
	}
	err := m.awaitPreStart(ctx)
	if err == nil {
		err = m.prepareChild(ctx, childTree)
	}
	if err != nil {
		return func() step { return m.abandonPreStart(err) }
	}
	return nil
}

func (m *monitor) awaitPreStart(ctx context.Context) error {
	name := "pre_start"
	if m.life.MovingTo != "" {
		name = "the move_command to host " + m.life.MovingTo
	}
	m.explain("waiting for " + name)
	ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(m.life.ReadyTimeout), fmt.Errorf("pre_start has not ended in %s", m.life.ReadyTimeout))
	defer cancel()
	exit, err := m.Processes.AwaitProcess(ctx, m.life.Leader())
	if err == nil && !exits.Zero(exit) {
		return errors.New(name + " " + exits.Describe(exit))
	}
	// What it leaves behind would pass for part of the child.
	var alive bool
	if err == nil {
		_, alive, err = m.Processes.Survivor(m.life.Tree)
	}
	if alive {
		m.Warn(m.slot.id, m.Signal(m.slot.id, m.life, unix.SIGKILL))
		err = m.Processes.AwaitEmpty(ctx, m.life.Tree)
	}
	return cmp.Or(context.Cause(ctx), err)
}

// prepareChild looks again at all that pre_start may have made: the program, the env_file, something to resume, and a socket.
func (m *monitor) prepareChild(ctx context.Context, tree proc.Tree) error {
	m.Upkeep.CleanUp(m.slot.id, m.life)
	next := m.life
	next.Preparing = false
	next.Tree = tree
	var err error
	if next.Resumed, err = m.resumes(); err != nil {
		return err
	}
	command, err := m.Names.Prepare(m.slot.id, next, m.planned.launch)
	if err != nil {
		return err
	}
	if _, err := m.Sockets.ClearAddress(ctx, m.slot.id, next); err != nil {
		return err
	}
	// The claim must name the next tree before that exists.
	if err := m.claim.Update(next); err != nil {
		return err
	}
	m.life, m.command = next, command
	m.update(func(*child) { m.slot.remember(func(summary *record.Summary) { summary.Resumed = next.Resumed }) })
	m.slot.saveOrWarn()
	return nil
}

// adoptPreStart lets a pre_start of an earlier daemon finish, since it may be half
// way through making something. Whoever asks next begins the start anew.
func (m *monitor) adoptPreStart() step {
	ctx, _ := m.listen()
	return m.abandonPreStart(m.awaitPreStart(ctx))
}

func (m *monitor) abandonPreStart(why error) step {
	if m.leaving() {
		return nil
	}
	if !m.child.now().state.StopRequested() {
		m.preStartErr = why
	}
	m.life.LeaderExit = &ipc.Exit{} // A success of pre_start must not pass for the ID's.
	return m.stopFor(idstate.PreStartEnded)
}
