package task

import (
	"context"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// A leftover is a process of a task that outlives its command, as gpg's agent does.

const (
	// leftoverGrace lets a short task, or the end of a pipeline, finish unexamined.
	leftoverGrace = 200 * time.Millisecond
	// leftoverPause lies between two looks at what raises no event.
	leftoverPause = time.Second
)

// minder stops one command when it is told to, and deals with its leftovers.
type minder struct {
	Runner
	job   Job
	watch Watch
	// entry is the latest status of the job's ID.
	entry atomic.Pointer[ipc.Entry]
	// holders are the leftovers that were last named.
	holders []proc.Identity
	heldBy  string
}

// mind returns once it has stopped the tree, or when ctx ends. Only the end of life gives up on a stop.
func (m *minder) mind(ctx, life context.Context) {
	if m.awaitCauseToStop(ctx) {
		m.insist(ctx, m.job, func() error {
			if life.Err() != nil {
				return nil
			}
			return m.stop(life, m.job.ID)
		})
	}
}

// awaitCauseToStop is false if ctx ends first.
func (m *minder) awaitCauseToStop(ctx context.Context) bool {
	timer := time.NewTimer(leftoverGrace)
	defer timer.Stop()
	var written <-chan struct{}
	unwatch := func() {}
	defer func() { unwatch() }()
	for lingering := false; ; {
		select {
		case <-ctx.Done():
			return false
		case <-m.watch.Stop:
			// A command that ended in time, as it may have with no daemon to see that, keeps its status.
			m.settle(m.look())
			return true
		case <-timer.C:
		case <-written:
		}
		unwatch()
		var watched bool
		written, unwatch, watched = m.Watcher.Signal(m.job.Files.status())
		now, entry := m.look(), m.entry.Load()
		switch {
		case !now.over() && watched:
			continue
		case !now.over(), entry == nil, entry.State != ipc.StateRunning:
		case !lingering:
			lingering = true
			written = nil // The shim's last line must not cut the grace short.
			timer.Reset(leftoverGrace)
			continue
		case m.settle(now):
			return true
		default:
			m.nameHolders(now, entry.PID)
		}
		timer.Reset(leftoverPause)
	}
}

// look gives the zero status if it cannot tell, from which nothing follows.
func (m *minder) look() status {
	now, err := readStatus(m.job.Files)
	if err != nil {
		m.Log.Warn().Err(err).Str("id", m.job.ID).Msg("cannot tell whether a task's command has ended")
		return status{}
	}
	return now
}

// settle reports whether the leftovers are to be stopped. It first records that
// the command ended before anyone told it to, so that the stop does not count against it.
//
// Those of a failure are always stopped. The supervisor does that by itself only if it saw
// the shim's status, which it does not after a restart.
func (m *minder) settle(now status) bool {
	failed := !now.draining && !now.Succeeded()
	if !now.over() || !failed && !m.watch.StopLeftovers {
		return false
	}
	// A stop is noted before its first signal, and the status was read before this.
	told, err := m.Stops.noted(m.job)
	if err == nil && !told {
		err = os.WriteFile(m.job.Files.settlement(), nil, 0o600)
	}
	if err != nil {
		m.Log.Warn().Err(err).Str("id", m.job.ID).Msg("cannot record that a task's command has ended")
	}
	return err == nil
}

// nameHolders tells who keeps the task from ending: those who have its output
// while the shim waits for that, and then the leader that the supervisor follows.
func (m *minder) nameHolders(now status, leader int) {
	var holders []proc.Identity
	var err error
	switch {
	case !now.draining:
		var one proc.Identity
		if one, err = proc.Identify(leader); err == nil {
			holders = append(holders, one)
		}
	case len(m.holders) > 0 && !slices.ContainsFunc(m.holders, hasEnded):
		return // The search is slow.
	default:
		holders, err = now.pipes.writers()
	}
	if err != nil {
		m.Log.Debug().Err(err).Str("id", m.job.ID).Msg("cannot name what holds a task")
	}
	m.holders = slices.DeleteFunc(holders, hasEnded)
	m.heldBy = describe(m.holders)
	m.watch.Held(m.heldBy)
}

// hasEnded is false if it cannot tell.
func hasEnded(process proc.Identity) bool {
	alive, err := process.Alive()
	return !alive && err == nil
}
