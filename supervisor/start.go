package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

// begin starts an attempt on a dormant ID. It needs sl.mu held. placeOrder is
// false for an attempt that is itself carrying out an order.
func (s *Supervisor) begin(sl *slot, request ipc.EnsureRequest, placeOrder bool) error {
	launch, err := s.plan(sl.id, request.Spec)
	if err != nil {
		return err
	}
	life := s.newLife(sl, launch)
	// Recovery from a damaged record needs to know whether a launcher ran.
	life.Ephemeral = request.Ephemeral && !launch.Launcher
	var order *record.Order
	if placeOrder {
		order = sl.order.standingOrder(request.Spec, launch)
	}
	if !s.admit() {
		return errClosing
	}
	t := s.newTenure(sl, life, ipc.StateStarting, newNonce())
	t.attempt = &attempt{}
	t.run(func() phase { return t.start(launch, order) })
	return nil
}

// start takes the lock, makes sure that the ID is absent, records what it is
// about to do, and only then spawns.
func (t *tenure) start(launch record.Launch, order *record.Order) phase {
	s, id := t.s, t.slot.id
	ctx, _, _ := t.listen()
	command, err := s.machine.Prepare(id, t.life, launch)
	if err == nil {
		err = t.ensureAll(ctx, launch.Requires)
	}
	if t.leaving() {
		return nil
	}
	if err != nil {
		return t.end(t.startFailedResult(err), nil)
	}
	t.command = command
	if err := t.acquire(); err != nil {
		return t.end(s.blocked(id, err))
	}
	pid, served, err := s.machine.Vacate(ctx, t.life)
	switch {
	case ctx.Err() != nil:
		return t.decline(t.startFailedResult(errStopped), nil)
	case record.Transient(err):
		return t.decline(s.blocked(id, err))
	case err != nil:
		return t.decline(t.occupiedResult("socket-unusable", err.Error()), nil)
	}
	if err := t.recordStart(launch, order, !served); err != nil {
		return t.decline(s.blocked(id, err))
	}
	if served {
		t.update(func() { s.warn(id, s.serveOrder(t.slot)) })
		return t.decline(ipc.Result{ID: id, Outcome: ipc.OutcomeReady, PID: pid, Socket: t.life.Socket}, nil)
	}
	if t.life.Ready.Kind != spec.ReadyNone {
		return t.watchStart(t.spawn)
	}
	if err := t.spawn(); err != nil {
		return t.conclude(t.newWatch().observe(release.SpawnFailed, verdict{cause: err}))
	}
	return t.runUnchecked()
}

var errStopped = errors.New("it was stopped before it was spawned")

// ensureAll brings up what a service requires, side by side.
func (t *tenure) ensureAll(ctx context.Context, ids []string) error {
	if len(ids) == 0 {
		return nil
	}
	t.update(func() { t.detail = fmt.Sprintf("waiting for %q, which it requires", ids) })
	failures := make([]error, len(ids))
	var all sync.WaitGroup
	for i, id := range ids {
		all.Go(func() {
			result, err := t.s.Ensure(ctx, ipc.EnsureRequest{ID: id})
			if err != nil {
				failures[i] = fmt.Errorf("it requires %q: %w", id, err)
			} else if result.Outcome != ipc.OutcomeReady && result.Outcome != ipc.OutcomeRunning {
				failures[i] = fmt.Errorf("it requires %q (%s): %s", id, result.Outcome, result.Message)
			}
		})
	}
	all.Wait()
	if ctx.Err() != nil {
		return errStopped
	}
	return cmp.Or(failures...)
}

// acquire takes the lock. It outwaits someone who only tests it with `flock -n`.
func (t *tenure) acquire() (err error) {
	for pause := time.Millisecond; ; pause *= 2 {
		t.claim, err = t.s.records.Acquire(t.slot.id, t.nonce, t.life)
		if !errors.Is(err, lock.ErrBusy) || pause > 64*time.Millisecond || sleep(t.s.ctx, pause) != nil {
			break
		}
	}
	if err == nil {
		t.update(func() { t.locked = true })
		t.emit("lock.acquired", "")
	}
	return err
}

// recordStart stores the command, the order and, before a spawn, the new generation.
func (t *tenure) recordStart(launch record.Launch, order *record.Order, spawning bool) (err error) {
	s, sl := t.s, t.slot
	if !t.life.Ephemeral && !t.life.Attached {
		if err := s.records.SaveLaunch(sl.id, launch); err != nil {
			return err
		}
	}
	t.update(func() {
		// A stop that came meanwhile has withdrawn this order too.
		if order != nil && !t.stopAsked {
			err = s.placeOrder(sl, *order)
		}
		if err == nil {
			err = t.remember(func(memory *record.Memory) {
				if memory.Socket = t.life.Socket; spawning {
					memory.Generation = t.life.Generation
				}
			})
		}
	})
	return err
}

// remember changes the ID's memory. It needs slot.mu held.
func (t *tenure) remember(change func(*record.Memory)) error {
	change(&t.slot.memory)
	t.slot.listed, t.slot.ephemeral = true, t.life.Ephemeral
	if t.life.Ephemeral {
		return nil
	}
	return t.s.records.SaveMemory(t.slot.id, t.slot.memory)
}

func (t *tenure) spawn() error {
	t.spawnedAt = time.Now()
	child, err := t.s.machine.Spawn(t.slot.id, t.life, t.command)
	if err != nil {
		t.spawnedAt = time.Time{}
		return err
	}
	t.update(func() { t.life.Tree.Root = child })
	t.saveClaim()
	t.emit("process.spawned", t.command.Path)
	return nil
}

// watchStart watches a start, which an earlier daemon may have spawned.
func (t *tenure) watchStart(spawn func() error) phase {
	t.update(func() { t.detail = "waiting for " + awaited(t.life) })
	ctx, _, _ := t.listen()
	abort, giveUp := context.WithCancel(ctx)
	defer giveUp()
	w := t.newWatch()
	w.spawn = spawn
	w.awaitExit = func(ctx context.Context) sighting { return t.awaitExit(ctx, giveUp) }
	// Interrupting a launcher would lose track of what it starts, so a stop
	// waits for the socket.
	if !t.life.Blind() {
		w.abort = abort.Done()
	}
	return t.conclude(w.start(t.s.ctx))
}

// runUnchecked answers for a child with no readiness check, whose lock is held
// until its exit.
func (t *tenure) runUnchecked() phase {
	t.newWatch().observe(release.SpawnStarted, verdict{})
	t.update(func() {
		t.s.warn(t.slot.id, t.noteReady())
		t.state, t.detail, t.command = ipc.StateRunning, "", proc.Command{}
		t.answer(t.attemptResult(t.liveResult(), verdict{}), nil)
	})
	return t.live
}

// decline gives up a claim under which nothing was spawned.
func (t *tenure) decline(result ipc.Result, err error) phase {
	v := t.newWatch().observe(release.SpawnDeclined, verdict{})
	if v.releaseErr != nil {
		return t.conclude(v)
	}
	return t.end(result, err)
}

func awaited(life record.Life) string {
	switch life.Ready.Kind {
	case spec.ReadyTCP:
		return "a listener at " + life.Ready.Target
	case spec.ReadyNotify:
		return "READY=1 on $NOTIFY_SOCKET"
	case spec.ReadyCheck:
		return "its check to pass"
	}
	return "a listener at " + life.Socket
}
