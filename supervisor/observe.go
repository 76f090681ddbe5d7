package supervisor

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// newWatch connects a watch's seams to this tenure.
func (t *tenure) newWatch() watch {
	policy := release.UntilReady
	if t.life.Ready.Kind == spec.ReadyNone || t.life.Stopping && !t.life.Blind() {
		policy = release.UntilExit
	}
	command := t.command
	return watch{
		ledger:       &t.ledger,
		policy:       policy,
		readyTimeout: time.Duration(t.life.ReadyTimeout),
		killGrace:    time.Duration(t.life.KillGrace),
		stopSignal:   t.life.StopSignal,
		forceKill:    t.life.ForceKill,
		awaitReady: func(ctx context.Context) (seen sighting) {
			seen.server, seen.err = t.s.machine.AwaitReady(ctx, t.slot.id, t.snapshot(), command)
			return seen
		},
		awaitExit: func(ctx context.Context) sighting { return t.awaitExit(ctx, func() {}) },
		timer:     sleep,
		kill:      t.kill,
		release:   t.release,
	}
}

// snapshot is the life for a goroutine other than the running phase.
func (t *tenure) snapshot() record.Life {
	t.slot.mu.Lock()
	defer t.slot.mu.Unlock()
	return t.life
}

// awaitExit returns once the whole tree is gone. If the leader fails and leaves
// others behind, it calls orphaned.
func (t *tenure) awaitExit(ctx context.Context, orphaned func()) sighting {
	machine, life := t.s.machine, t.snapshot()
	exit, err := machine.AwaitProcess(ctx, life.Leader())
	if err != nil {
		return sighting{err: err}
	}
	// Only a launcher's own word that it failed says that it started nothing.
	if life.Blind() && (exit.Code == nil || *exit.Code == 0 || t.signalled.Load()) {
		<-ctx.Done()
		return sighting{err: ctx.Err()}
	}
	_, alive, err := machine.Survivor(life.Tree)
	if err == nil && alive {
		if failed(exit) {
			orphaned()
		}
		// Only now can it be seen whom a launcher's listener leaves behind.
		if life.Launcher && life.Stopping && !life.Blind() {
			t.s.warn(t.slot.id, machine.Signal(life.Tree, life.StopSignal))
		}
		err = machine.AwaitEmpty(ctx, life.Tree)
	}
	if err != nil {
		return sighting{err: err}
	}
	return sighting{exit: t.bestStatus(ctx, life, exit)}
}

// bestStatus falls back on a wrapper's status where it, not we, reaped the leader.
func (t *tenure) bestStatus(ctx context.Context, life record.Life, exit ipc.Exit) ipc.Exit {
	if exit == (ipc.Exit{}) && life.Tree.Root != life.Leader() {
		if wrapper, _ := t.s.machine.AwaitProcess(ctx, life.Tree.Root); failed(wrapper) {
			return wrapper
		}
	}
	return exit
}

// failed is false both for success and for a status that nobody saw.
func failed(exit ipc.Exit) bool { return exit.Signal != nil || exit.Code != nil && *exit.Code != 0 }

// visible is the part of a life's tree that is the ID's to signal or to count.
func visible(life record.Life) proc.Tree {
	if life.Blind() {
		return proc.Tree{Root: life.Tree.Root}
	}
	return life.Tree
}

func (t *tenure) kill(signal unix.Signal) error {
	var newlyStopping bool
	t.update(func() {
		t.state, t.detail = ipc.StateStopping, "sent SIG"+host.SignalName(signal)+"; waiting for the exit"
		if t.life.Blind() {
			t.detail = "nothing to signal but the launcher; still waiting for " + awaited(t.life)
		}
		newlyStopping = t.stopAsked && !t.life.Stopping
		t.life.Stopping = t.life.Stopping || t.stopAsked
	})
	if newlyStopping {
		t.saveClaim() // so that the next daemon does not report it ready either
	}
	if t.life.Stopping && !t.signalled.Load() && t.s.config.Stopping != nil {
		t.s.config.Stopping(t.slot.id)
	}
	return t.signal(t.life, signal)
}

func (t *tenure) signal(life record.Life, signal unix.Signal) error {
	t.signalled.Store(true)
	t.emit("process.signalled", "SIG"+host.SignalName(signal))
	return t.s.machine.Signal(visible(life), signal)
}
