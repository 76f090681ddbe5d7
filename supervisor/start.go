package supervisor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

// begin starts an attempt on a dormant ID. It needs sl.mu held, and nobody on the disk.
func (s *Supervisor) begin(sl *slot, asked *request) error {
	reloads := s.reloads.Load()
	launch, err := s.plan(sl, asked)
	if err != nil {
		return err
	}
	life := s.newLife(sl.id, sl.summary, launch)
	// Recovery from a damaged record needs to know whether a launcher ran.
	life.Ephemeral = asked.Ephemeral && !launch.Launcher
	var order *record.Order
	if !asked.ordered {
		order = orderOfEnsure(sl.order.Order, asked.Spec, launch)
	}
	if !s.admit() {
		return errClosing
	}
	m := s.newMonitor(sl, life, ipc.StateStarting, newNonce())
	m.child.attempt, m.child.service.overrides = &attempt{}, launch.Overrides
	m.run(func() phase { return m.start(launch, order, reloads) })
	return nil
}

// start takes the lock, makes sure that the ID is absent, records what it is
// about to do, and only then spawns.
func (m *monitor) start(launch record.Launch, order *record.Order, reloads uint64) phase {
	id := m.slot.id
	ctx, _ := m.listen()
	var err error
	if m.command, err = m.names.Prepare(id, m.life, launch); err == nil && len(launch.Requires) > 0 {
		m.update(func(c *child) { c.detail = fmt.Sprintf("waiting for %q, which it requires", launch.Requires) })
		if err = m.ensureAll(ctx, launch.Requires); ctx.Err() != nil {
			err = errStopped
		}
	}
	if m.leaving() {
		return nil
	}
	if err != nil {
		return m.end(startFailedResult(id, m.life, err), nil)
	}
	if err := m.acquire(); err != nil {
		return m.end(m.blocked(id, err))
	}
	outsider, err := m.sockets.ClearAddress(ctx, id, m.life)
	switch {
	case ctx.Err() != nil:
		return m.decline(startFailedResult(id, m.life, errStopped), nil)
	case host.MayPass(err):
		return m.decline(m.blocked(id, err))
	case err != nil:
		return m.decline(occupiedResult(id, m.life, "socket-unusable", err.Error()), nil)
	case outsider != nil && outsider.Owner != "":
		return m.decline(outsiderResult(id, m.life, outsider), nil)
	}
	if err := m.recordStart(launch, order, outsider == nil, reloads); err != nil {
		return m.decline(m.blocked(id, err))
	}
	if outsider != nil {
		m.update(func(*child) {
			m.slot.serveOrder()
			m.saveOrWarn(m.slot)
		})
		return m.decline(outsiderResult(id, m.life, outsider), nil)
	}
	if m.life.Ready.Kind != spec.ReadyNone {
		return m.watchStart(m.spawn)
	}
	if err := m.spawn(); err != nil {
		return m.conclude(m.newWatch().observe(release.SpawnFailed, verdict{cause: err}))
	}
	return m.runUnchecked()
}

var errStopped = errors.New("it was stopped before it was spawned")

// acquire takes the lock. It outwaits someone who only tests it with `flock -n`.
func (m *monitor) acquire() (err error) {
	for pause := time.Millisecond; ; pause *= 2 {
		m.claim, err = m.records.Acquire(m.slot.id, m.nonce, m.life)
		if !errors.Is(err, lock.ErrBusy) || pause > 64*time.Millisecond || sleep(m.ctx, pause) != nil {
			break
		}
	}
	if err == nil {
		m.update(func(c *child) { c.locked = true })
		m.report("lock.acquired", "")
	}
	return err
}

// recordStart stores the command, the order and, before a spawn, the new generation.
func (m *monitor) recordStart(launch record.Launch, order *record.Order, spawning bool, reloads uint64) (err error) {
	sl := m.slot
	if !m.life.Ephemeral && !m.life.Attached {
		if err := m.records.SaveLaunch(sl.id, launch); err != nil {
			return err
		}
	}
	m.update(func(c *child) {
		// A stop that came meanwhile has withdrawn this order too.
		if order != nil && !c.stopAsked {
			if err = m.placeOrder(sl, order); err != nil {
				return
			}
		}
		if m.reloads.Load() != reloads {
			m.applyService(sl, true)
		}
		sl.remember(func(summary *record.Summary) {
			if summary.Socket = m.life.Socket; spawning {
				summary.Generation, summary.LiveIn, summary.Attached = m.life.Generation, m.here, m.life.Attached
			}
			if !c.stopAsked {
				summary.StoppedIn = ""
			}
		})
		err, _ = m.save(sl)
	})
	return err
}

func (m *monitor) spawn() error {
	began := time.Now()
	root, err := m.processes.Spawn(m.slot.id, m.life, m.command)
	if err != nil {
		return err
	}
	m.spawnedAt, m.life.Tree.Root = began, root
	m.update(func(*child) {})
	m.saveLife()
	m.report("process.spawned", m.command.Path)
	if m.command.Traits != nil {
		m.warning = m.names.Shortfall(root, *m.command.Traits)
	}
	return nil
}

// watchStart watches a start, which an earlier daemon may have spawned.
func (m *monitor) watchStart(spawn func() error) phase {
	m.update(func(c *child) { c.detail = "waiting for " + awaited(m.life) })
	ctx, _ := m.listen()
	abort, giveUp := context.WithCancel(ctx)
	defer giveUp()
	w := m.newWatch()
	w.spawn = spawn
	w.awaitExit = func(ctx context.Context) observation { return m.awaitExit(ctx, giveUp) }
	// Interrupting a launcher would lose track of what it starts, so a stop
	// waits for the socket.
	if !m.life.Launching() {
		w.abort = abort.Done()
	}
	return m.conclude(w.start(m.ctx))
}

// runUnchecked answers for a child with no readiness check, whose lock is held
// until its exit.
func (m *monitor) runUnchecked() phase {
	m.newWatch().observe(release.SpawnStarted, verdict{})
	m.becomeUsable(ipc.StateRunning, verdict{})
	return m.live
}

// decline gives up a claim under which nothing was spawned.
func (m *monitor) decline(result ipc.Result, err error) phase {
	v := m.newWatch().observe(release.SpawnDeclined, verdict{})
	if v.releaseErr != nil {
		return m.conclude(v)
	}
	return m.end(result, err)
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
