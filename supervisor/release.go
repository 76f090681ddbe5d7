package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// conclude acts on a verdict, and returns the next phase.
func (m *monitor) conclude(v watch.Verdict) phase {
	switch observed := v.Permit.Observation(); {
	case v.Retained != "":
		m.retain(v)
		return m.waitRetained
	case observed == 0:
		return nil // the daemon is leaving
	case v.ReleaseErr != nil:
		return func() phase { return m.retryRelease(v) }
	case observed == release.Ready && m.life.Launching():
		return m.end(m.attemptResult(outsiderResult(m.slot.id, m.life, m.seen.server.Outsider), v), nil)
	case observed == release.Ready:
		m.becomeUsable(ipc.StateReady, v)
		return m.live
	case observed == release.SpawnFailed:
		return m.end(startFailedResult(m.slot.id, m.life, v.Cause), nil)
	case observed == release.SpawnDeclined:
		return m.end(ipc.Result{ID: m.slot.id, Message: "nothing was spawned"}, nil)
	case observed == release.Exited && m.lostItsPort(v):
		return m.startAgain
	}
	return m.end(m.exitedResult(v), nil)
}

func (m *monitor) becomeUsable(state ipc.State, v watch.Verdict) {
	m.life.WasReady, m.life.Retained, m.command, m.startAgain = true, nil, proc.Command{}, nil
	m.doneStarting()
	var exposed string
	if m.seen.server.Exposed {
		exposed = fmt.Sprintf("port %d is open to the network, since the program listens on every interface: tell it to bind 127.0.0.1", m.life.Port)
		m.report("warning", exposed) // a gateway shows nobody the answer
	}
	m.update(func(c *child) {
		c.state, c.detail, c.probe.outsider = state, "", m.seen.server.Outsider
		c.lastUsed = time.Now()
		c.noteReady() // again, for an order placed just now
		m.saveOrWarn(m.slot)
		// If it is about to be stopped, its callers get the end of that instead.
		if c.serving() || state == ipc.StateRunning {
			c.answer(withWarning(m.attemptResult(c.liveResult(), v), exposed), nil)
		}
	})
}

// release stores what a permit implies, and then gives up the claim. Every step
// can be repeated, and a crash between any two leaves the ID held.
func (m *monitor) release(permit release.Permit) (err error) {
	observed, seen := permit.Observation(), m.seen
	switch {
	case observed != release.Ready:
		if seen.exit == nil {
			seen.exit = new(*cmp.Or(m.life.LeaderExit, &ipc.Exit{}))
		}
		seen.exit.Cause = cmp.Or(seen.exit.Cause, m.causeOfEnd(*seen.exit))
		err = m.recordEnd(permit, seen.exit)
	case m.life.Launching() && seen.server.Outsider != nil:
		m.recordOutsider()
	default:
		err = m.recordReady(seen)
	}
	if err == nil && m.claim != nil {
		err = m.claim.Release(permit)
	}
	if err != nil {
		return fmt.Errorf("cannot release the lock of %q: %w", m.slot.id, err)
	}
	event := ipc.Event{Type: "process.ready", Elapsed: m.age()}
	if observed != release.Ready {
		event = ipc.Event{Type: "process.exited", Observation: observed.String(), Detail: describeExit(*seen.exit)}
	}
	if observed == release.Ready || observed == release.Exited || observed == release.Rebooted {
		m.emitAbout(m.slot.id, m.life, event)
	}
	if m.claim != nil {
		m.emitAbout(m.slot.id, m.life, ipc.Event{Type: "lock.released", Observation: observed.String(), Detail: m.attestation})
	}
	m.claim = nil
	m.lastObserved = observed
	m.update(func(c *child) { c.locked = false })
	return nil
}

func (m *monitor) causeOfEnd(exit ipc.Exit) string {
	killed := exit.Signal != nil && *exit.Signal == "KILL"
	if (killed || m.life.Limits.MemoryBytes > 0 && !exitedZero(exit)) && m.upkeep.OutOfMemory(m.life) {
		return causeOOM
	}
	return m.life.StopCause
}

func (m *monitor) age() ipc.Duration {
	if m.spawnedAt.IsZero() {
		return 0
	}
	return ipc.Duration(time.Since(m.spawnedAt).Round(time.Microsecond))
}

// recordReady hands the ID over from the claim to the instance record.
func (m *monitor) recordReady(seen *sighting) (err error) {
	tree := &m.life.Tree
	m.life.WasReady, m.life.LeaderExit, tree.Main = true, cmp.Or(seen.handover, m.life.LeaderExit), seen.server.Process
	if m.life.Launcher {
		m.upkeep.Forget(tree.Root)
		*tree = proc.Tree{Namespace: tree.Namespace, Since: tree.Since, Main: tree.Main, Socket: m.life.Socket, Listener: seen.server.Listener}
	}
	if tree.Main != tree.Root {
		_, _ = m.processes.AwaitProcess(withoutWaiting(), tree.Main) // from now on its status is caught
	}
	m.upkeep.Update(m.slot.id, m.life)
	m.update(func(*child) {})
	life := m.life
	life.Retained = nil // which callers see until the release has succeeded
	if err := m.records.SaveInstance(m.slot.id, life); err != nil {
		return err
	}
	m.update(func(c *child) {
		c.noteReady()
		err = errors.Join(m.save(m.slot))
	})
	return err
}

// noteReady needs the slot's mutex held, and a save after it.
func (c *child) noteReady() {
	c.slot.remember(func(summary *record.Summary) { summary.BeenReady = true })
	if c.wanted() && !c.life.Attached {
		c.slot.serveOrder()
	}
}

// recordOutsider ends a launch that has led to a server which is not the ID's.
// That keeps the socket, so nothing is spawned beside it.
func (m *monitor) recordOutsider() {
	m.upkeep.CleanUp(m.slot.id, m.life)
	m.update(func(c *child) {
		c.noteReady()
		m.slot.remember(func(summary *record.Summary) { summary.LiveIn = nil })
		m.saveOrWarn(m.slot)
	})
}

// recordEnd removes the instance record of a life that is over.
func (m *monitor) recordEnd(permit release.Permit, exit *ipc.Exit) error {
	sl, observed := m.slot, permit.Observation()
	m.update(func(c *child) {
		sl.remember(func(summary *record.Summary) { summary.LiveIn = nil })
		if observed != release.SpawnFailed && observed != release.SpawnDeclined {
			sl.remember(func(summary *record.Summary) {
				summary.LastExit, summary.Ended = exit, time.Now()
				summary.Generation = max(summary.Generation, m.life.Generation)
				summary.BeenReady = summary.BeenReady || m.life.WasReady
			})
			if !c.stopAsked && sl.order.Order != nil && orderIsFulfilled(sl.order.Restart, sl.order.served, *exit) {
				sl.removeOrder("order.fulfilled")
			}
		}
		if !m.braked {
			m.braked = true
			sl.applyBrake(c.stoppedAtWill(), m.life.WasReady, m.spawnedAt)
		}
		// Neither record holds the ID, so a full disk does not keep it locked.
		m.saveOrWarn(sl)
	})
	m.upkeep.CleanUp(sl.id, m.life)
	return m.records.RemoveInstance(sl.id, m.nonce, permit)
}

// retryRelease keeps trying a release that failed, as on a full disk.
func (m *monitor) retryRelease(v watch.Verdict) phase {
	for failures := 0; v.ReleaseErr != nil; failures++ {
		m.update(func(c *child) { c.answer(ipc.Result{}, v.ReleaseErr) })
		m.retain(watch.Verdict{Retained: releaseFailed, Cause: v.ReleaseErr})
		ctx, _ := m.listen()
		_ = sleep(ctx, repairDelay(failures))
		if m.leaving() {
			return nil
		}
		if _, asked := m.listen(); v.Permit.Observation() == release.Ready && !m.life.Launching() && (asked.stop || m.life.Stopping) {
			// The permit was never used, so the claim is open for the stop.
			m.reducer = release.Begin(m.nonce)
			return m.stop
		}
		v.ReleaseErr = m.release(v.Permit)
	}
	return m.conclude(v)
}

// end frees the slot. The claim, if there was one, has been released.
func (m *monitor) end(result ipc.Result, err error) phase {
	failure := result.Message
	if err != nil {
		failure = err.Error()
	}
	if m.published().attempt != nil && result.Outcome != ipc.OutcomeExited && result.Outcome != ipc.OutcomeReady && result.Host == "" {
		m.report("start.failed", failure)
	}
	m.releaseInFleet()
	m.update(func(c *child) {
		m.doneStarting()
		m.pools.release(c)
		if m.slot.child = nil; c.stoppedAtWill() {
			m.slot.liftBrake()
		}
		m.reviewClaim(m.slot) // in case one has been found since
		c.answer(result, err)
		m.rearm(m.slot, failure)
		m.slot.announce()
		m.saveOrWarn(m.slot)
	})
	return nil
}
