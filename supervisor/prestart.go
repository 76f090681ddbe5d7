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
)

// preStart runs pre_start in the ID's tree, and returns nil once that has
// succeeded and the tree is empty again. The claim stays for the real start.
func (m *monitor) preStart(ctx context.Context, launch record.Launch, tree proc.Tree) phase {
	if err := m.spawn(); err != nil {
		return func() phase { return m.spawnFailed(err) }
	}
	if m.failure = m.awaitPreStart(ctx); m.failure != nil {
		return m.abandonPreStart
	}
	m.upkeep.CleanUp(m.slot.id, m.life)
	next := m.life
	next.Preparing, next.Tree = false, tree
	// It may have made the program, or the env_file.
	command, err := m.names.Prepare(m.slot.id, next, launch)
	if err == nil {
		_, err = m.sockets.ClearAddress(ctx, m.slot.id, next) // of the socket that it may have left
	}
	if err == nil {
		err = m.claim.Update(next) // which must name the next tree before that exists
	}
	if m.failure = err; err != nil {
		return m.abandonPreStart
	}
	m.life, m.command = next, command
	return nil
}

func (m *monitor) awaitPreStart(ctx context.Context) error {
	m.update(func(c *child) { c.detail = "waiting for pre_start" })
	ctx, cancel := context.WithTimeoutCause(ctx, time.Duration(m.life.ReadyTimeout), fmt.Errorf("pre_start has not ended in %s", m.life.ReadyTimeout))
	defer cancel()
	exit, err := m.processes.AwaitProcess(ctx, m.life.Leader())
	if err == nil && !exitedZero(exit) {
		return errors.New("pre_start " + describeExit(exit))
	}
	// What it leaves would pass for part of the child.
	var alive bool
	if err == nil {
		_, alive, err = m.processes.Survivor(m.life.Tree)
	}
	if alive {
		m.warn(m.slot.id, m.signal(m.slot.id, m.life, unix.SIGKILL))
		err = m.processes.AwaitEmpty(ctx, m.life.Tree)
	}
	return cmp.Or(context.Cause(ctx), err)
}

// adoptPreStart lets a pre_start of an earlier daemon finish, since it may be half
// way through making something. Whoever asks next begins the start anew.
func (m *monitor) adoptPreStart() phase {
	ctx, _ := m.listen()
	m.failure = m.awaitPreStart(ctx)
	return m.abandonPreStart
}

func (m *monitor) abandonPreStart() phase {
	if m.leaving() {
		return nil
	}
	if m.published().stopAsked {
		m.failure = nil
	}
	m.life.LeaderExit = &ipc.Exit{} // its success is not the ID's
	return m.stop
}
