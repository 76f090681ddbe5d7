package supervisor

import (
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// conclude acts on a verdict, and returns the next phase.
func (t *tenure) conclude(v verdict) phase {
	switch observation := v.permit.Observation(); {
	case v.retained != "":
		t.retain(v)
		return t.linger
	case observation == 0:
		return nil // the daemon is leaving
	case v.releaseErr != nil:
		return func() phase { return t.retryRelease(v) }
	case observation == release.Ready:
		t.update(func() {
			t.state, t.life.Retained, t.detail, t.command = ipc.StateReady, nil, "", proc.Command{}
			// If it is about to be stopped, its callers get the end of that instead.
			if t.serving() {
				t.s.warn(t.slot.id, t.noteReady()) // again, for an order placed just now
				t.answer(t.attemptResult(t.liveResult(), v), nil)
			}
		})
		return t.live
	case observation == release.SpawnFailed:
		return t.end(t.startFailedResult(v.cause), nil)
	}
	return t.end(t.exitedResult(v), nil)
}

// release stores what a permit implies, and then gives up the claim. Every step
// can be repeated, and a crash between any two leaves the ID held.
func (t *tenure) release(permit release.Permit, seen sighting) error {
	var err error
	observation, detail := permit.Observation(), ""
	switch observation {
	case release.Ready:
		err = t.recordReady(seen.server)
	case release.Attested:
		detail = t.detail
		fallthrough
	default:
		err = t.recordEnd(permit, seen.exit)
	}
	if err == nil && t.claim != nil {
		err = t.claim.Release(permit)
	}
	if err != nil {
		return fmt.Errorf("cannot release the lock of %q: %w", t.slot.id, err)
	}
	switch observation {
	case release.Ready:
		t.emitEvent(ipc.Event{Type: "process.ready", Elapsed: t.age()})
	case release.Exited, release.Rebooted:
		t.emitEvent(ipc.Event{Type: "process.exited", Observation: observation.String(), Detail: describeExit(seen.exit)})
	}
	if t.claim != nil {
		t.emitEvent(ipc.Event{Type: "lock.released", Observation: observation.String(), Detail: detail})
	}
	t.claim = nil
	t.update(func() { t.locked = false })
	return nil
}

func (t *tenure) age() ipc.Duration {
	if t.spawnedAt.IsZero() {
		return 0
	}
	return ipc.Duration(time.Since(t.spawnedAt).Round(time.Microsecond))
}

// recordReady hands the ID over from the claim to the instance record.
func (t *tenure) recordReady(server proc.Identity) (err error) {
	life := t.life
	life.WasReady, life.Tree.Main = true, server
	if life.Launcher {
		t.s.machine.Forget(life.Tree.Root)
		life.Tree = proc.Tree{Main: server, Socket: life.Socket}
	}
	t.update(func() { t.life = life })
	life.Retained = nil // which callers see until the release has succeeded
	if err := t.s.records.SaveInstance(t.slot.id, life); err != nil {
		return err
	}
	t.update(func() { err = t.noteReady() })
	return err
}

// noteReady needs slot.mu held.
func (t *tenure) noteReady() error {
	t.life.WasReady = true
	if !t.slot.memory.BeenReady {
		if err := t.remember(func(memory *record.Memory) { memory.BeenReady = true }); err != nil {
			t.slot.memory.BeenReady = false // so that a retry writes it again
			return err
		}
	}
	if t.stopAsked || t.life.Stopping || t.life.Attached {
		return nil
	}
	return t.s.serveOrder(t.slot)
}

// recordEnd removes the instance record of a life that is over.
func (t *tenure) recordEnd(permit release.Permit, exit ipc.Exit) error {
	s, sl := t.s, t.slot
	if observation := permit.Observation(); observation != release.SpawnFailed && observation != release.SpawnDeclined {
		// Neither of these holds the ID, so a full disk does not keep it locked.
		t.update(func() {
			s.warn(sl.id, t.remember(func(memory *record.Memory) {
				memory.LastExit, memory.Ended = &exit, time.Now()
				memory.Generation = max(memory.Generation, t.life.Generation)
				memory.BeenReady = memory.BeenReady || t.life.WasReady
			}))
			if !t.stopAsked {
				s.warn(sl.id, s.retireOrder(sl, exit))
			}
		})
	}
	s.machine.Dismiss(sl.id, t.life)
	return s.records.RemoveInstance(sl.id, t.nonce, permit)
}

// retryRelease keeps trying a release that failed, as on a full disk.
func (t *tenure) retryRelease(v verdict) phase {
	for failures := 0; v.releaseErr != nil; failures++ {
		t.update(func() { t.answer(ipc.Result{}, v.releaseErr) })
		t.retain(verdict{retained: releaseFailed, cause: v.releaseErr})
		ctx, _, _ := t.listen()
		_ = sleep(ctx, repairDelay(failures))
		if t.leaving() {
			return nil
		}
		if _, stopAsked, _ := t.listen(); v.permit.Observation() == release.Ready && (stopAsked || t.life.Stopping) {
			// The permit was never used, so the claim is open for the stop.
			t.ledger = release.Begin(t.nonce)
			return t.stop
		}
		v.releaseErr = t.release(v.permit, v.seen)
	}
	return t.conclude(v)
}

// end frees the slot. The claim, if there was one, has been released.
func (t *tenure) end(result ipc.Result, err error) phase {
	if t.attempt != nil && result.Outcome != ipc.OutcomeExited && result.Outcome != ipc.OutcomeReady {
		t.emit("start.failed", explain(result, err))
	}
	t.update(func() {
		t.slot.tenure = nil
		t.applyBrake()
		t.answer(result, err)
		t.s.rearm(t.slot, explain(result, err))
	})
	return nil
}

func explain(result ipc.Result, err error) string {
	if err != nil {
		return err.Error()
	}
	return result.Message
}
