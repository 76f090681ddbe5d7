package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// conclude acts on a verdict, and returns the next step.
func (m *monitor) conclude(v watch.Verdict) step {
	id := m.slot.id
	switch observed := v.Permit.Observation(); {
	case v.Retained != "":
		m.retain(v)
		return m.waitRetained
	case observed == 0:
		return nil // The daemon is leaving.
	case v.ReleaseErr != nil:
		return func() step { return m.retryRelease(v) }
	case m.life.MovingTo != "":
		return m.endMove()
	case observed == release.Ready && m.life.Launching():
		return m.end(m.forCallers(answer.Outsider(id, m.life, m.seen.server.Outsider), v), nil)
	case observed == release.Ready:
		return m.becomeUsable(v)
	case observed == release.SpawnFailed:
		return m.end(answer.StartFailed(id, m.life, v.Cause), nil)
	case observed == release.SpawnDeclined:
		return m.end(ipc.Result{ID: id, Message: "nothing was spawned"}, nil)
	case observed == release.Exited && m.lostItsPort(v):
		return m.startAnew
	case m.child.now().attempt == nil:
		return m.end(answer.Exited(id, m.life, m.seen.exit), nil)
	}
	start := answer.FailedStart{Exit: m.seen.exit, Output: m.Upkeep.Tail(id, m.life), Verdict: v, PreStart: m.preStartErr, Refusal: m.seen.server.Refusal}
	return m.end(m.forCallers(answer.ExitedEarly(id, m.life, start), v), nil)
}

// forCallers adds what only the callers of the attempt are told.
func (m *monitor) forCallers(result ipc.Result, v watch.Verdict) ipc.Result {
	result.Spawned = !m.spawnedAt.IsZero()
	result.TimedOut = v.TimedOut
	return answer.WithWarning(result, m.warning)
}

func (m *monitor) becomeUsable(v watch.Verdict) step {
	server, checked := m.seen.server, m.life.Ready.Kind != spec.ReadyNone
	m.life.WasReady = true
	m.life.Retained = nil
	m.noteReadyInFleet()
	m.command, m.planned = proc.Command{}, nil
	m.seat.DoneStarting()
	result := m.forCallers(answer.Live(m.slot.id, m.life, server.Outsider), v)
	if server.Exposed {
		exposed := fmt.Sprintf("port %d is open to the network, since the program listens on every interface: tell it to bind 127.0.0.1", m.life.Port)
		result = answer.WithWarning(result, exposed)
		m.report("warning", exposed) // A gateway shows nobody the answer.
	}
	m.slot.meter.Touch()
	m.update(func(c *child) {
		c.heedBar()
		c.state = c.state.Up(checked)
		c.detail = ""
		c.outsider = server.Outsider
		c.noteReady() // An order may have been placed since the last time.
	})
	m.slot.saveOrWarn()
	m.update(func(c *child) {
		// If it is about to be stopped, those who wait for it to be ready get the end of that instead.
		if c.state.Serving() || !checked {
			c.answer(result, nil)
		}
	})
	return m.live
}

// release stores what a permit implies, and then gives up the claim. Every part
// can be repeated, and a crash between any two leaves the ID held.
func (m *monitor) release(permit release.Permit) (err error) {
	observed := permit.Observation()
	switch {
	case observed != release.Ready:
		err = m.recordEnd(permit)
	case m.life.Launching() && m.seen.server.Outsider != nil:
		m.recordOutsider()
	default:
		err = m.recordReady()
	}
	if err == nil && m.claim != nil {
		err = m.claim.Release(permit)
	}
	if err != nil {
		return fmt.Errorf("cannot release the lock of %q: %w", m.slot.id, err)
	}
	m.reportRelease(observed)
	m.claim = nil
	m.lastObserved = observed
	m.update(func(c *child) { c.locked = false })
	return nil
}

func (m *monitor) reportRelease(observed release.Event) {
	if observed == release.Ready {
		ready := ipc.Event{Type: "process.ready"}
		if !m.spawnedAt.IsZero() {
			ready.Elapsed = ipc.Duration(time.Since(m.spawnedAt).Round(time.Microsecond))
		}
		m.EmitAbout(m.slot.id, m.life, ready)
	}
	if observed == release.Exited || observed == release.Rebooted {
		m.EmitAbout(m.slot.id, m.life, ipc.Event{Type: "process.exited", Observation: observed.String(), Detail: exits.Describe(*m.seen.exit)})
	}
	if m.claim != nil {
		m.EmitAbout(m.slot.id, m.life, ipc.Event{Type: "lock.released", Observation: observed.String(), Detail: m.attestation})
	}
}

// recordReady hands the ID over from the claim to the instance record.
func (m *monitor) recordReady() error {
	tree, server := &m.life.Tree, m.seen.server
	m.life.WasReady = true
	m.life.LeaderExit = cmp.Or(m.seen.handover, m.life.LeaderExit)
	tree.Main = server.Process
	if m.life.Launcher {
		m.Upkeep.Forget(tree.Root)
		*tree = proc.Tree{Namespace: tree.Namespace, Since: tree.Since, Main: tree.Main, Socket: m.life.Socket, Listener: server.Listener}
	}
	if tree.Main != tree.Root {
		_, _ = m.ExitSoFar(tree.Main) // From now on its status is caught.
	}
	m.Upkeep.Update(m.slot.id, m.life)
	m.publish()
	// Callers still see any retention until the release has succeeded, but the record has none.
	instance := m.life
	instance.Retained = nil
	if err := m.Records.SaveInstance(m.slot.id, instance); err != nil {
		return err
	}
	m.update((*child).noteReady)
	return errors.Join(m.slot.save())
}

// noteReady needs the slot's mutex held, and a save after it.
func (c *child) noteReady() {
	c.slot.remember(func(summary *record.Summary) { summary.NoteReady(c.life) })
	if c.state.Wanted() && !c.life.Attached {
		c.slot.tell(order.Served{})
	}
}

// recordOutsider ends a launch that has led to a server which is not the ID's.
// That keeps the socket, so nothing is spawned beside it.
func (m *monitor) recordOutsider() {
	m.Upkeep.CleanUp(m.slot.id, m.life)
	m.update(func(c *child) {
		c.noteReady()
		m.slot.remember(func(summary *record.Summary) { summary.LiveIn = nil })
	})
	m.slot.saveOrWarn()
}

// recordEnd removes the instance record of a life that is over.
func (m *monitor) recordEnd(permit release.Permit) error {
	sl, observed, exit := m.slot, permit.Observation(), m.finalExit()
	moved := m.life.MovingTo != ""
	ran := observed != release.SpawnFailed && observed != release.SpawnDeclined && !moved
	m.update(func(c *child) {
		sl.remember(func(summary *record.Summary) {
			summary.LiveIn = nil
			if ran {
				summary.LastExit, summary.Ended = exit, time.Now()
				summary.Generation = max(summary.Generation, m.life.Generation)
			}
			if ran && m.life.WasReady {
				summary.NoteReady(m.life)
			}
		})
		if !m.endTold {
			m.endTold = true
			sl.tell(order.Ended{
				Ran: ran, Succeeded: exits.Succeeded(*exit), WasReady: m.life.WasReady, SpawnedAt: m.spawnedAt,
				StopRequested: c.state.StopRequested(), AtWill: c.state.StoppedAtWill() || moved, Quiet: sl.ephemeral,
			})
		}
	})
	sl.saveOrWarn() // Neither record holds the ID, so a full disk does not keep it locked.
	m.Upkeep.CleanUp(sl.id, m.life)
	return m.Records.RemoveInstance(sl.id, m.nonce, permit)
}

// finalExit completes the status that was seen with its cause.
func (m *monitor) finalExit() *ipc.Exit {
	exit := *cmp.Or(m.seen.exit, m.life.LeaderExit, &ipc.Exit{})
	killed := exit.Signal != nil && *exit.Signal == "KILL"
	mayBeMemory := killed || m.life.Limits.MemoryBytes > 0 && !exits.Zero(exit)
	if exit.Cause == "" && mayBeMemory && m.Upkeep.OutOfMemory(m.life) {
		exit.Cause = idstate.OutOfMemory
	}
	exit.Cause = cmp.Or(exit.Cause, m.life.StopCause)
	m.seen.exit = &exit
	return &exit
}

// retryRelease keeps trying a release that has failed, as on a full disk.
func (m *monitor) retryRelease(v watch.Verdict) step {
	for failures := 0; v.ReleaseErr != nil; failures++ {
		m.update(func(c *child) { c.answer(ipc.Result{}, v.ReleaseErr) })
		m.retain(watch.Verdict{Retained: releaseFailed, Cause: v.ReleaseErr})
		ctx, _ := m.listen()
		_ = awaitRepair(ctx, failures) // A request ends the pause early.
		if m.leaving() {
			return nil
		}
		if v.Permit.Observation() == release.Ready && !m.life.Launching() && !m.child.now().state.Wanted() {
			// The permit was never used, so the claim is open for the stop.
			m.reducer = release.Begin(m.nonce)
			return m.stop
		}
		v.ReleaseErr = m.release(v.Permit)
	}
	return m.conclude(v)
}

// end frees the slot. The claim, if there was one, has been released.
func (m *monitor) end(result ipc.Result, err error) step { return m.endAndStandBy(result, err, nil) }

// endAndStandBy is end that has any order wait for the fleet.
func (m *monitor) endAndStandBy(result ipc.Result, err error, standby *order.Standby) step {
	failure := answer.Failure(result, err)
	wasStart := m.child.now().attempt != nil && m.life.MovingTo == "" && (m.planned == nil || !m.planned.disowns)
	if wasStart && result.Outcome != ipc.OutcomeExited && result.Outcome != ipc.OutcomeReady && !m.turnedAway {
		m.report("start.failed", failure)
	}
	m.releaseInFleet()
	m.update(func(c *child) {
		m.policies.dismiss(c, m.seat)
		m.slot.child = nil
		m.slot.stage = loaded
		m.slot.tell(order.Vacated{Failure: failure, AtWill: c.state.StoppedAtWill(), Standby: standby, Closing: m.workers.drained()})
		c.state = c.state.End()
		c.answer(result, err)
		reviewClaim(m.fleet, m.slot) // The fleet may have found a claim since the release above.
	})
	m.slot.saveOrWarn()
	return nil
}
