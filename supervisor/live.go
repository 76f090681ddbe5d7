package supervisor

import (
	"context"
	"errors"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// live follows a child that is up. At rest it is one goroutine on one pidfd.
func (t *tenure) live() phase {
	for failures := 0; ; {
		ctx, stopAsked, _ := t.listen()
		if t.leaving() {
			return nil
		}
		if stopAsked || t.life.Stopping {
			return t.stop
		}
		exit, err := t.s.machine.AwaitProcess(ctx, t.life.Leader())
		var next phase
		if err == nil {
			next, err = t.succeed(ctx, exit)
		}
		if next != nil {
			return next
		}
		if err != nil && ctx.Err() == nil {
			// The instance record still holds the ID, so just look again.
			if failures == 0 {
				t.s.warn(t.slot.id, err)
			}
			_ = sleep(ctx, repairDelay(failures))
			failures++
		}
	}
}

// succeed decides what follows the end of the leader: another leader, a stop of
// what is left, or the end of the life. With no phase, the life goes on.
func (t *tenure) succeed(ctx context.Context, exit ipc.Exit) (phase, error) {
	machine, life := t.s.machine, t.life
	// A wrapper that waits for its server needs a moment to clear up and follow it.
	if life.Tree.Root != life.Leader() && life.Tree.Root != (proc.Identity{}) {
		brief, cancel := context.WithTimeout(ctx, deathNotice/2)
		_, _ = machine.AwaitProcess(brief, life.Tree.Root)
		cancel()
	}
	heir, alive, err := machine.Survivor(life.Tree)
	if err != nil {
		return nil, err
	}
	if alive && !life.Attached {
		var usable bool
		if heir, usable = t.stillUsable(ctx, heir, exit); !usable {
			return t.stop, nil
		}
	}
	if alive && heir != (proc.Identity{}) {
		t.follow(heir)
		return nil, nil
	}
	if alive {
		if err := machine.AwaitEmpty(ctx, life.Tree); err != nil {
			return nil, err
		}
	}
	if t.claim == nil {
		t.newLedger()
	}
	t.update(func() { t.state = ipc.StateStopping })
	v := t.newWatch().observe(release.Exited, verdict{seen: sighting{exit: t.bestStatus(ctx, t.life, exit)}})
	return func() phase { return t.conclude(v) }, nil
}

// stillUsable tells a program that has daemonised from one that has died and
// left helpers behind. In doubt, nothing is stopped.
func (t *tenure) stillUsable(ctx context.Context, heir proc.Identity, exit ipc.Exit) (proc.Identity, bool) {
	switch t.life.Ready.Kind {
	case spec.ReadyNone:
		return heir, !failed(exit)
	case spec.ReadyNotify:
		// There is nothing to ask, and a helper must not pass for a ready server.
		return heir, exit.Code != nil && *exit.Code == 0
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(t.life.ReadyTimeout))
	defer cancel()
	server, err := t.s.machine.Answers(ctx, t.life, t.recallCommand())
	if err == nil && server != (proc.Identity{}) {
		return server, true
	}
	return heir, !errors.Is(err, probe.ErrNoListener) && !errors.Is(err, host.ErrMismatch)
}

// recallCommand rebuilds the child's command, which only a check needs.
func (t *tenure) recallCommand() proc.Command {
	if t.life.Ready.Kind != spec.ReadyCheck {
		return proc.Command{}
	}
	launch, err := t.s.records.Launch(t.slot.id)
	if err != nil || launch == nil || len(launch.Command) == 0 {
		return proc.Command{}
	}
	command, _ := t.s.machine.Prepare(t.slot.id, t.life, *launch) // the program itself may be gone
	return command
}

func (t *tenure) follow(leader proc.Identity) {
	if old := t.life.Tree.Main; old != t.life.Tree.Root {
		t.s.machine.Forget(old)
	}
	t.update(func() { t.life.Tree.Main = leader })
	if t.claim != nil {
		t.saveClaim()
	} else {
		t.s.warn(t.slot.id, t.s.records.SaveInstance(t.slot.id, t.life))
	}
	t.emit("process.followed", "it has taken over from one that ended")
}

// connectEvery limits real connections to a ready child, since probes alone
// could fill the queue of one that is slow to accept.
const connectEvery = time.Second

// reach says why the child cannot be used now, or returns nil. It needs slot.mu
// held, and lets go of it meanwhile.
func (t *tenure) reach(ctx context.Context) error { return t.look(ctx, true) }

// glance is reach for status: it connects only to a child that was unreachable,
// and never waits for someone else's connection.
func (t *tenure) glance() error { return t.look(t.s.ctx, false) }

func (t *tenure) look(ctx context.Context, thorough bool) (fault error) {
	life, last := t.life, &t.probe
	var stamp uint64
	if t.slot.unlocked(func() { stamp, fault = t.s.machine.Glance(life) }); fault != nil {
		return fault
	}
	stale, faulty := stamp != last.stamp || time.Since(last.at) > connectEvery, last.fault != nil
	switch {
	case last.running && thorough:
		if err := t.s.await(ctx, t.slot, func() bool { return !last.running }); err != nil {
			return err
		}
	case last.running:
	case thorough && (stale || faulty), stale && faulty:
		last.running = true
		t.slot.unlocked(func() { _, fault = t.s.machine.Server(t.s.ctx, life) })
		last.running, last.at, last.stamp, last.fault = false, time.Now(), stamp, fault
		t.slot.announce()
	}
	return last.fault
}
