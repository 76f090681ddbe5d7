package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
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
	planned := plannedStart{launch, order, reloads, s.capsOf(sl.id, launch), sl.summary.Port}
	m.run(func() phase { return m.queue(planned) })
	return nil
}

type plannedStart struct {
	launch record.Launch
	// order is the one to place, if any, and reloads how many there had been by then.
	order    *record.Order
	reloads  uint64
	caps     caps
	lastPort int
}

// queue waits for all that a start needs of other IDs, with no lock taken yet.
func (m *monitor) queue(planned plannedStart) phase {
	ctx, _ := m.listen()
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	requires := planned.launch.Requires
	var err error
	if planned.caps.instances > 0 || len(requires) > 0 {
		err = m.tryOut(m.slot.id, m.life, planned.launch) // so that nothing is evicted or started in vain
	}
	if err == nil {
		err = m.takeSeat(ctx, planned.caps.instances)
	}
	if err == nil && len(requires) > 0 {
		m.update(func(c *child) { c.detail = fmt.Sprintf("waiting for %q, which it requires", requires) })
		err = m.ensureAll(ctx, m.slot.id, requires)
	}
	if err == nil {
		err = m.queueToStart(ctx, planned.caps.starting)
	}
	if err != nil {
		return m.giveUp(ctx, err)
	}
	return m.start(ctx, planned)
}

// giveUp ends an attempt that has taken no lock.
func (m *monitor) giveUp(ctx context.Context, err error) phase {
	if m.leaving() {
		return nil
	}
	if ctx.Err() != nil {
		err = errStopped
	}
	return m.end(startFailedResult(m.slot.id, m.life, err), nil)
}

// start takes the lock, makes sure that the ID is absent, records what it is
// about to do, and only then spawns.
func (m *monitor) start(ctx context.Context, planned plannedStart) phase {
	id, launch := m.slot.id, planned.launch
	err := m.choosePort(ctx, launch, planned.lastPort)
	tree := m.life.Tree
	if m.life.Preparing = len(launch.PreStart) > 0; m.life.Preparing && m.life.Launcher {
		m.life.Tree = m.names.Tree(id)
	}
	if err == nil {
		m.command, err = m.names.Prepare(id, m.life, launch)
	}
	if err == nil && m.life.Limits != (proc.Limits{}) {
		tree.Cgroup, err = m.processes.LimitedCgroup(id, m.life.Limits)
		m.life.Tree = tree
	}
	if err != nil || m.leaving() {
		return m.giveUp(ctx, err)
	}
	if m.life.AutoPort {
		m.startAgain = func() phase { return m.startAnew(planned) }
	}
	if err := m.acquire(); err != nil {
		return m.decline(m.blocked(id, err))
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
	if err := m.recordStart(launch, planned.order, outsider == nil, planned.reloads); err != nil {
		return m.decline(m.blocked(id, err))
	}
	if outsider != nil {
		m.update(func(*child) {
			m.slot.serveOrder()
			m.saveOrWarn(m.slot)
		})
		return m.decline(outsiderResult(id, m.life, outsider), nil)
	}
	if m.life.Preparing {
		if next := m.preStart(ctx, launch, tree); next != nil {
			return next
		}
	}
	if m.life.Ready.Kind != spec.ReadyNone {
		return m.watchStart(m.spawn)
	}
	if err := m.spawn(); err != nil {
		return m.spawnFailed(err)
	}
	return m.runUnchecked()
}

// startAnew makes the next generation within the same attempt, whose callers wait on.
func (m *monitor) startAnew(planned plannedStart) phase {
	ephemeral := m.life.Ephemeral
	m.update(func(c *child) {
		m.life = m.newLife(m.slot.id, m.slot.summary, planned.launch)
		m.life.Ephemeral, c.state, c.signalled, c.stopCommand = ephemeral, ipc.StateStarting, false, nil
	})
	m.nextClaim()
	m.braked, m.failure, m.spawnedAt, planned.lastPort, planned.order = false, nil, time.Time{}, 0, nil
	ctx, _ := m.listen()
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	return m.start(ctx, planned)
}

var errStopped = errors.New("it was stopped before it was spawned")

// acquire takes the lock. It outwaits someone who only tests it with `flock -n`.
func (m *monitor) acquire() (err error) {
	for pause := time.Millisecond; ; pause *= 2 {
		m.claim, err = m.records.Reserve(m.slot.id, m.nonce)
		if !errors.Is(err, lock.ErrBusy) || pause > 64*time.Millisecond || sleep(m.ctx, pause) != nil {
			break
		}
	}
	if err != nil {
		return err
	}
	m.update(func(c *child) { c.locked = true })
	m.report("lock.acquired", "")
	return m.claim.Update(m.life)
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
				summary.Resumed = m.life.Resumed
				summary.Port = cmp.Or(m.life.Port, summary.Port)
				summary.Idles = m.life.IdleTimeout > 0 || m.life.Attached && summary.Idles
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
	w.Spawn = spawn
	w.AwaitExit = func(ctx context.Context) error { return m.awaitExit(ctx, m.seen, giveUp) }
	// Interrupting a launcher would lose track of what it starts, so a stop
	// waits for the socket.
	if !m.life.Launching() {
		w.Abort = abort.Done()
	}
	return m.conclude(w.Start(m.ctx))
}

// runUnchecked answers for a child with no readiness check, whose lock is held
// until its exit.
func (m *monitor) runUnchecked() phase {
	m.observe(release.SpawnStarted, sighting{})
	// Its next start must be a resume, so no caller hears of it before the disk does.
	ctx, _ := m.listen()
	for failures := 0; ; failures++ {
		var err error
		m.update(func(c *child) {
			c.noteReady()
			err, _ = m.save(m.slot)
		})
		if err == nil {
			break
		}
		if sleep(ctx, repairDelay(failures)) != nil {
			m.life.WasReady = true
			return m.live
		}
	}
	m.becomeUsable(ipc.StateRunning, watch.Verdict{})
	return m.live
}

// decline gives up a claim under which nothing was spawned.
func (m *monitor) decline(result ipc.Result, err error) phase {
	if m.claim == nil {
		return m.end(result, err)
	}
	v := m.observe(release.SpawnDeclined, sighting{})
	if v.ReleaseErr != nil {
		return m.conclude(v)
	}
	return m.end(result, err)
}

func awaited(life record.Life) string {
	if life.Ready.HTTP != "" {
		return fmt.Sprintf("a 2xx for %s at %s", life.Ready.HTTP, cmp.Or(life.Address(), life.Socket))
	}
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
