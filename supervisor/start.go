package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/plan"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/internal/policy/ports"
	"github.com/holdfast/holdfast/supervisor/internal/policy/seats"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// queue waits for all that a start needs of other hosts and IDs, with no lock taken yet.
func (m *monitor) queue() step {
	if m.planned.disowns {
		return m.disown
	}
	ctx, _ := m.listen()
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	if m.planned.move != nil {
		return m.move(ctx)
	}
	if err := m.awaitOthers(ctx); err != nil {
		return m.giveUp(ctx, err)
	}
	if m.life.Attached {
		return m.attach()
	}
	return m.start(ctx)
}

func (m *monitor) awaitOthers(ctx context.Context) error {
	caps, requires := m.planned.caps, m.planned.launch.Requires
	// Nothing should be evicted or started for a launch that cannot work.
	if !m.life.Attached && (caps.Instances > 0 || len(requires) > 0) {
		if err := m.Planner.TryOut(m.slot.id, m.life, m.planned.launch); err != nil {
			return err
		}
	}
	if m.life.Attached {
		caps.Queue = 0 // Nothing would notice if the caller gave up, or died, during so long a wait.
	}
	if caps.Queue > 0 {
		m.explain(fmt.Sprintf("queued: at most %d of its service run at once", caps.Instances))
	}
	terms := seats.Terms{Limit: caps.Instances, Patience: time.Duration(m.life.ReadyTimeout), Queue: caps.Queue}
	terms.LimitNow = func() int {
		if service, declared, _ := m.Planner.Service(plan.ServiceName(m.slot.id), ""); declared { // A service has its caps even beside an error.
			return service.MaxInstances
		}
		return caps.Instances
	}
	if err := m.seat.Take(ctx, terms); err != nil || m.life.Attached {
		return err
	}
	if len(requires) > 0 {
		m.explain(fmt.Sprintf("waiting for %q, which it requires", requires))
		if err := m.planned.awaitRequired(ctx); err != nil {
			return err
		}
	}
	if caps.Starting > 0 {
		m.explain(fmt.Sprintf("queued: at most %d of its service start at once", caps.Starting))
	}
	return m.seat.QueueToStart(ctx, caps.Starting)
}

// giveUp ends an attempt that has taken no lock.
func (m *monitor) giveUp(ctx context.Context, err error) step {
	if m.leaving() {
		return nil
	}
	if ctx.Err() != nil {
		err = answer.ErrStopped
	}
	return m.end(answer.StartFailed(m.slot.id, m.life, err), nil)
}

// start takes the lock, makes sure that the ID is absent, records what it is
// about to do, and only then spawns.
func (m *monitor) start(ctx context.Context) step {
	id := m.slot.id
	childTree, err := m.prepare(ctx)
	if err != nil || m.leaving() {
		return m.giveUp(ctx, err)
	}
	if err := m.acquire(); err != nil {
		return m.decline(m.Blocked(id, err))
	}
	outsider, err := m.Sockets.ClearAddress(ctx, id, m.life)
	switch {
	case ctx.Err() != nil:
		return m.decline(answer.StartFailed(id, m.life, answer.ErrStopped), nil)
	case host.MayPass(err):
		return m.decline(m.Blocked(id, err))
	case err != nil:
		return m.decline(answer.Occupied(id, m.life, "socket-unusable", err.Error()), nil)
	case outsider != nil && outsider.Owner != "":
		return m.decline(answer.Outsider(id, m.life, outsider), nil)
	}
	if outsider == nil {
		if err := m.settle(); err != nil {
			return m.decline(answer.StartFailed(id, m.life, err), nil)
		}
	}
	if err := m.recordStart(outsider == nil); errors.As(err, &barred{}) {
		return m.decline(answer.StartFailed(id, m.life, answer.ErrStopped), nil)
	} else if err != nil {
		return m.decline(m.Blocked(id, err))
	}
	if outsider != nil {
		m.update(func(*child) { m.slot.tell(order.Served{}) })
		m.slot.saveOrWarn()
		return m.decline(answer.Outsider(id, m.life, outsider), nil)
	}
	if err := m.settleInFleet(ctx); ctx.Err() != nil && err != nil {
		return m.decline(answer.StartFailed(id, m.life, answer.ErrStopped), nil)
	} else if err != nil {
		return m.decline(m.Blocked(id, err))
	}
	if m.life.Preparing {
		if failed := m.preStart(ctx, childTree); failed != nil {
			return failed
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

// prepare completes the life, and finds the first command to spawn. If that is
// pre_start, the child itself may need another tree, which is returned.
func (m *monitor) prepare(ctx context.Context) (childTree proc.Tree, err error) {
	id, launch := m.slot.id, m.planned.launch
	if launch.Port != "" {
		port, err := m.policies.takePort(ctx, id, m.life, m.planned.lastPort)
		if err != nil {
			return childTree, err
		}
		m.life = plan.WithPort(m.life, launch, port)
	}
	childTree = m.life.Tree
	m.life.OutputFrom = m.Upkeep.OutputEnd(id)
	m.life.Preparing = len(launch.PreStart) > 0
	if m.life.Preparing && m.life.Launcher {
		m.life.Tree = m.Names.Tree(id)
	}
	m.command, err = m.Names.Prepare(id, m.life, launch)
	if err == nil && m.life.Limits != (proc.Limits{}) {
		childTree.Cgroup, err = m.Processes.LimitedCgroup(id, m.life.Limits)
		m.life.Tree = childTree
	}
	return childTree, err
}

// lostItsPort reports whether a start has failed with a stranger on its chosen
// port, and should be made again on another.
func (m *monitor) lostItsPort(v watch.Verdict) bool {
	if !m.life.AutoPort || m.life.WasReady || m.planned == nil || !m.child.now().state.Wanted() {
		return false
	}
	return m.policies.ports.WorthAnother(ports.FailedStart{Port: m.life.Port, Mismatch: errors.Is(v.Cause, host.ErrMismatch), Retries: m.planned.portsLost})
}

// startAnew makes the next generation within the same attempt, whose callers wait on.
func (m *monitor) startAnew() step {
	m.report("warning", fmt.Sprintf("something else has taken port %d, so it is started again on another", m.life.Port))
	m.planned.portsLost++
	m.planned.lastPort = 0
	m.planned.order = nil
	next := m.Planner.Life(m.slot.id, m.slot.currentSummary(), m.planned.launch)
	next.Ephemeral = m.life.Ephemeral
	m.life = next
	m.spawnedAt = time.Time{}
	m.endTold = false
	m.nextClaim()
	m.update(func(c *child) {
		c.state = idstate.Start().Stop(c.state.Cause())
		c.signalled = false
	})
	ctx, _ := m.listen()
	if refused := m.claimInFleet(ctx); refused != nil {
		return refused
	}
	return m.start(ctx)
}

// acquire takes the lock, and writes the claim. If only the write fails, the lock
// is held, since that write may have landed all the same.
func (m *monitor) acquire() (err error) {
	if m.claim, err = m.reserve(); err != nil {
		return err
	}
	m.update(func(c *child) { c.locked = true })
	m.report("lock.acquired", "")
	return m.claim.Update(m.life)
}

// reserve only takes the lock. Someone who tests it, with `flock -n`, holds it for a moment.
func (m *monitor) reserve() (record.Claim, error) {
	for pause := time.Millisecond; ; pause *= 2 {
		claim, err := m.Records.Reserve(m.slot.id, m.nonce)
		if !errors.Is(err, lock.ErrBusy) || pause > 64*time.Millisecond || sleep.For(m.workers.ctx, pause) != nil {
			return claim, err
		}
	}
}

// recordStart stores the command, the order and, before a spawn, the new generation.
func (m *monitor) recordStart(spawning bool) error {
	sl, life := m.slot, m.life
	if !life.Ephemeral && !life.Attached {
		if err := m.Records.SaveLaunch(sl.id, m.planned.launch); err != nil {
			return err
		}
	}
	if m.planned.order != nil {
		// A stop that has come meanwhile has withdrawn this order too.
		if err := sl.placeOrder(m.planned.order, func() bool { return m.child.state.Wanted() }); err != nil {
			return err
		}
	}
	m.planned.catchUp()
	host := m.hostInFleet()
	m.update(func(c *child) {
		sl.remember(func(summary *record.Summary) {
			summary.Socket = life.Socket
			if c.state.Wanted() {
				summary.StoppedIn = ""
			}
			if spawning {
				summary.Generation, summary.Resumed = life.Generation, life.Resumed
				summary.LiveIn = m.Here
				m.planned.newHost = m.planned.newHost || summary.Host != host
				summary.Host = host
				summary.Attached = life.Attached
				summary.DataDir = cmp.Or(m.planned.launch.DataDir, summary.DataDir)
				summary.Port = cmp.Or(life.Port, summary.Port)
				summary.Idles = life.IdleTimeout > 0 || life.Attached && summary.Idles
			}
		})
	})
	err, _ := sl.save()
	return err
}

func (m *monitor) spawn() error {
	began := time.Now()
	root, err := m.Processes.Spawn(m.slot.id, m.life, m.command)
	if err != nil {
		return err
	}
	m.spawnedAt = began
	m.life.Tree.Root = root
	m.publish()
	m.saveLife()
	m.report("process.spawned", m.command.Path)
	if m.command.Traits != nil {
		m.warning = cmp.Or(m.warning, m.Names.Shortfall(root, *m.command.Traits))
	}
	return nil
}

func (m *monitor) spawnFailed(cause error) step {
	v := m.observe(release.SpawnFailed, sighting{})
	v.Cause = cause
	return m.conclude(v)
}

// watchStart watches a start, which an earlier daemon may have spawned.
func (m *monitor) watchStart(spawn func() error) step {
	m.explain("waiting for " + answer.Awaited(m.life))
	ctx, _ := m.listen()
	abort, orphaned := context.WithCancel(ctx)
	defer orphaned()
	w := m.newWatch()
	w.Spawn = spawn
	w.AwaitExit = func(ctx context.Context) error { return m.awaitExit(ctx, orphaned) }
	// Interrupting a launcher would lose track of what it starts, so a stop
	// waits for the socket.
	if !m.life.Launching() {
		w.Abort = abort.Done()
	}
	return m.conclude(w.Start(m.workers.ctx))
}

// runUnchecked answers for a child with no readiness check, whose lock is held until its exit.
func (m *monitor) runUnchecked() step {
	m.observe(release.SpawnStarted, sighting{})
	m.life.WasReady = true
	m.seat.DoneStarting()
	// Its next start must be a resume, so no caller is sent to it before the disk knows.
	for failures := 0; ; failures++ {
		ctx, _ := m.listen()
		m.update((*child).noteReady)
		err, _ := m.slot.save()
		if err == nil {
			return m.becomeUsable(watch.Verdict{})
		}
		err = fmt.Errorf("%q has been started, but that cannot be recorded: %w%s", m.slot.id, err, answer.Remedy(err))
		m.update(func(c *child) {
			c.detail = err.Error()
			c.answer(ipc.Result{}, err)
		})
		_ = awaitRepair(ctx, failures) // A request ends the pause early.
		_, alive, err := m.Processes.Survivor(m.life.Tree)
		if ended := err == nil && !alive; ended || m.leaving() || !m.child.now().state.Wanted() {
			return m.live
		}
	}
}

// decline gives up an attempt that has spawned nothing, and its claim if it has one.
func (m *monitor) decline(result ipc.Result, err error) step {
	if m.claim != nil {
		if v := m.observe(release.SpawnDeclined, sighting{}); v.ReleaseErr != nil {
			return m.conclude(v)
		}
	}
	return m.end(result, err)
}
