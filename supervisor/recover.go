package supervisor

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// sweep loads every ID that has a record. What cannot be loaded now is tried
// again in the background. Safety does not depend on it: no request acts on an
// ID that has not been loaded.
func (s *Supervisor) sweep() {
	if s.loadAll() {
		return
	}
	s.background(func() {
		for failures := 0; sleep(s.ctx, repairDelay(failures)) == nil && !s.loadAll(); {
			failures++
		}
	})
}

func (s *Supervisor) loadAll() (complete bool) {
	ids, err := s.records.IDs()
	failures := make([]error, len(ids))
	// Several at once, so that they can share their passes over /proc.
	const workers = 16
	var all sync.WaitGroup
	for worker := range workers {
		all.Go(func() {
			for i := worker; i < len(ids); i += workers {
				if sl, err := s.enter(ids[i]); err == nil {
					sl.mu.Lock()
					failures[i] = s.load(sl)
					sl.listed = sl.listed || failures[i] != nil
					sl.mu.Unlock()
					s.leave(sl)
				}
			}
		})
	}
	all.Wait()
	return err == nil && cmp.Or(failures...) == nil
}

// finding is what the records and a look at the machine say of one ID.
type finding struct {
	record.Stored
	life  record.Life
	state ipc.State
	// ended is the observation that the life is over, if it is.
	ended release.Event
}

// examine changes nothing, so status can use it with no daemon running.
func (s *Supervisor) examine(sl *slot) (finding, error) {
	stored, err := s.records.Load(sl.id)
	if err != nil {
		return finding{}, err
	}
	if stored.Memory != nil {
		sl.memory = *stored.Memory
	}
	f := finding{Stored: stored, state: ipc.StateDormant}
	known := cmp.Or(stored.Claim, stored.Instance)
	// With both records, the daemon died either in a stop, or between seeing
	// the child ready and releasing; then the instance record is the newer.
	if claim, instance := stored.Claim, stored.Instance; claim != nil && instance != nil && claim.Generation == instance.Generation && !claim.WasReady {
		known = instance
	}
	switch {
	case known != nil:
		f.life = *known
	case stored.Damage != nil:
		f.life, err = s.guess(sl, stored.Damage)
	case stored.OtherHost != "":
	case stored.EarlierBoot:
		f.life, f.ended = s.lastLife(sl), release.Rebooted
		return f, nil
	default:
		var traces bool
		if traces, err = s.machine.Traces(sl.id); !traces {
			return f, err
		}
		f.life, err = s.guess(sl, errors.New("a process of this ID runs, but its record is missing"))
	}
	if err != nil {
		return f, err
	}
	if stored.OtherHost != "" {
		f.life, f.state = s.lastLife(sl), ipc.StateRetained
		f.life.Retained = retention(f.life, foreignHost, "another host wrote "+stored.OtherHost)
		return f, nil
	}
	return s.appraise(f)
}

// appraise looks for the processes of a life.
func (s *Supervisor) appraise(f finding) (finding, error) {
	if !f.life.Blind() {
		survivor, alive, err := s.machine.Survivor(f.life.Tree)
		if err != nil || !alive {
			f.ended = release.Exited
			return f, err
		}
		if f.life.Leader() == (proc.Identity{}) {
			f.life.Tree.Root = survivor // the daemon died before it could write the pid
		}
	}
	if f.life.Retained != nil && f.life.Retained.Reason == recordUnreadable && f.life.Ready.Kind == spec.ReadySocket && !f.life.Stopping {
		if _, err := s.machine.Server(s.ctx, f.life); err == nil {
			f.life.Retained = nil
		}
	}
	switch life := f.life; {
	case life.Retained != nil:
		f.state = ipc.StateRetained
	case life.Stopping && !life.Blind():
		f.state = ipc.StateStopping
	case life.Ready.Kind == spec.ReadyNone:
		f.state = ipc.StateRunning
	case life.WasReady:
		f.state = ipc.StateReady
	default:
		f.state = ipc.StateStarting
	}
	return f, nil
}

// lastLife stands in for a record that says nothing of this boot.
func (s *Supervisor) lastLife(sl *slot) record.Life {
	life := s.newLife(sl, record.Launch{Spec: ipc.Spec{Socket: sl.memory.Socket}})
	life.Generation, life.CommandHash = sl.memory.Generation, ""
	return life
}

// guess rebuilds a lost life. The tree follows from the ID alone, unless a
// launcher ran; if that cannot be ruled out, an empty tree proves nothing.
func (s *Supervisor) guess(sl *slot, damage error) (record.Life, error) {
	life := s.lastLife(sl)
	launch, err := s.records.Launch(sl.id)
	if record.Transient(err) {
		return life, err
	}
	if launch != nil && spec.Check(launch.Spec) == nil {
		life = s.newLife(sl, *launch)
		life.Generation, life.Tree = sl.memory.Generation, s.machine.Tree(sl.id)
	} else if launch != nil || err != nil {
		// A launcher is never in the ID's own tree.
		_, alive, err := s.machine.Survivor(life.Tree)
		if err != nil {
			return life, err
		}
		life.Launcher = !alive
	}
	if life.Launcher {
		life.Tree = proc.Tree{}
	}
	life.Retained = retention(life, recordUnreadable, damage.Error())
	return life, nil
}

func retention(life record.Life, reason, cause string) *ipc.Retention {
	return &ipc.Retention{Reason: reason, Error: cause, Since: time.Now(), ReadyTimeout: life.ReadyTimeout, KillGrace: life.KillGrace}
}

// load takes over whatever an earlier daemon left of an ID, before anything is
// decided about it. It needs sl.mu held.
func (s *Supervisor) load(sl *slot) error {
	if !sl.loaded {
		if err := s.takeOver(sl); err != nil {
			return err
		}
		sl.loaded = true
	}
	// Nobody should join an attempt that is only being cleared away.
	return s.await(s.ctx, sl, func() bool { return sl.tenure == nil || !sl.tenure.clearing })
}

func (s *Supervisor) takeOver(sl *slot) error {
	f, err := s.examine(sl)
	if err != nil {
		return err
	}
	if f.state == ipc.StateDormant && f.ended == 0 {
		s.restore(sl, f)
		if f.Restart != "" {
			s.arm(sl, 0)
		}
		return nil
	}
	if !s.admit() {
		return errClosing
	}
	nonce := newNonce()
	var claim record.Claim
	if f.Claimed || f.state == ipc.StateRetained || f.state == ipc.StateStarting || f.state == ipc.StateRunning {
		if claim, err = s.records.Inherit(sl.id, nonce); err != nil {
			s.work.Done()
			return err
		}
	}
	s.restore(sl, f)
	t := s.newTenure(sl, f.life, f.state, nonce)
	t.claim, t.locked, t.foreign, sl.listed = claim, claim != nil, f.OtherHost != "", true
	t.run(t.resume(f))
	return nil
}

func (s *Supervisor) restore(sl *slot, f finding) {
	sl.order.restart, sl.listed = f.Restart, f.Memory != nil || f.Restart != ""
	sl.restoreBrake()
}

// resume picks the phase that an earlier daemon was in. It needs slot.mu held.
func (t *tenure) resume(f finding) phase {
	if f.ended != 0 {
		t.state, t.clearing = ipc.StateStopping, true
		return func() phase { return t.conclude(t.newWatch().observe(f.ended, verdict{})) }
	}
	if !t.foreign {
		t.s.warn(t.slot.id, t.s.machine.Attend(t.slot.id, t.life))
		t.emit("process.adopted", string(f.state))
	}
	switch {
	case f.state == ipc.StateRetained:
		if f.Claim == nil || t.foreign {
			t.emit("lock.retained", fmt.Sprintf("%s: %s", t.life.Retained.Reason, t.life.Retained.Error))
			t.saveClaim()
		}
		t.command = t.recallCommand()
		return t.linger
	case f.state == ipc.StateStopping:
		return t.stop
	case f.state == ipc.StateRunning:
		return t.runUnchecked
	case f.state == ipc.StateStarting:
		t.attempt, t.command = &attempt{}, t.recallCommand()
		return func() phase { return t.watchStart(func() error { return nil }) }
	case t.claim != nil:
		// It was seen ready, and the daemon died before it could release.
		return func() phase {
			return t.conclude(t.newWatch().observe(release.Ready, verdict{seen: sighting{server: t.life.Tree.Main}}))
		}
	}
	t.s.warn(t.slot.id, t.noteReady())
	return t.live
}
