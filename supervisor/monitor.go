package supervisor

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// monitor owns an ID from its claim until its tree is seen empty. A slot has at
// most one, and only a monitor spawns: that is the promise within one daemon.
//
// It runs one phase at a time, and only that phase touches its fields. What
// others may know, it publishes in the child.
//
//	start ─→ live ─→ stop ─→ end
//	  │       ↑       │       ↑
//	  └─→ waitRetained ───────┘
type monitor struct {
	*Supervisor
	slot  *slot
	child *child

	life    record.Life
	claim   record.Claim
	nonce   string
	reducer release.State
	// seen is what the last watch saw.
	seen *sighting
	// lastObserved is what earned the last permit that was used, for the fleet's history.
	lastObserved release.Event
	command      proc.Command
	// spawnedAt is zero unless this daemon did the spawning.
	spawnedAt time.Time
	// warning is for the callers of the attempt, and attestation for the history.
	warning, attestation string
	// pool is its service's, once it has a seat there.
	pool             *pool
	countsAsStarting bool
	// startAgain repeats the start, until the child has been ready.
	startAgain phase
	portsLost  int
	// failure is what ended the start before the child itself was spawned.
	failure error
	// unnamedHeirs counts the looks that could not name who has outlived the leader.
	unnamedHeirs int
	// braked is true once the crash-loop brake has counted this life.
	braked bool
	// foreign is true of a life that cannot be seen from here. Its records are
	// left as they are, for a daemon that can see it.
	foreign bool
}

// phase returns the next phase, or nil when the life ends or the daemon leaves.
type phase func() phase

// newMonitor needs sl.mu held, and work admitted. The caller must go on to run it.
func (s *Supervisor) newMonitor(sl *slot, life record.Life, state ipc.State, nonce string) *monitor {
	sl.child = &child{slot: sl, life: life, state: state, wake: func() {}}
	sl.child.service = serviceNow{requires: life.Requires, accessGroup: life.AccessGroup}
	sl.ephemeral = life.Ephemeral
	s.hold(sl)
	s.pools.require(sl.child, life.Requires)
	sl.order.disarm()
	sl.announce()
	return &monitor{Supervisor: s, slot: sl, child: sl.child, life: life, nonce: nonce, seen: &sighting{}, reducer: release.Begin(nonce)}
}

func newNonce() string { return rand.Text() }

// nextClaim begins the account of another claim.
func (m *monitor) nextClaim() {
	m.nonce = newNonce()
	m.reducer = release.Begin(m.nonce)
}

// run gives each phase a new goroutine, so that the long ones do not keep the
// stack that a start has grown.
func (m *monitor) run(current phase) {
	go func() {
		if next := current(); next != nil {
			m.run(next)
			return
		}
		if m.claim != nil {
			m.claim.Abandon()
		}
		m.update(func(c *child) {
			c.wake()
			c.answer(ipc.Result{}, errClosing)
		})
		m.leave(m.slot)
		m.work.Done()
	}()
}

// update publishes the life, and runs change under the slot's mutex.
func (m *monitor) update(change func(*child)) {
	m.slot.mu.Lock()
	defer m.slot.mu.Unlock()
	m.child.life = m.life
	change(m.child)
	m.child.life = m.life
	m.slot.announce()
}

// published is a copy of the child, which is all that a watcher may read.
func (m *monitor) published() child {
	m.slot.mu.Lock()
	defer m.slot.mu.Unlock()
	return *m.child
}

// requests is what has been asked of a monitor.
type requests struct {
	stop        bool
	attested    string
	accessGroup string
}

// listen returns the requests made so far, and a context that ends at the next
// one, at once if a stop is wanted, or when the daemon leaves.
func (m *monitor) listen() (ctx context.Context, asked requests) {
	m.slot.mu.Lock()
	defer m.slot.mu.Unlock()
	c := m.child
	c.wake()
	if ctx, c.wake = context.WithCancel(m.ctx); c.stopAsked {
		c.wake()
	}
	asked, c.attested = requests{c.stopAsked, c.attested, c.service.accessGroup}, ""
	return ctx, asked
}

func (m *monitor) leaving() bool { return m.ctx.Err() != nil }

// saveLife writes the life into the record that holds the ID. That has named
// the tree since before the spawn, so a failure here loses detail and not safety.
func (m *monitor) saveLife() {
	var err error
	switch {
	case m.foreign:
		return
	case m.claim != nil:
		err = m.claim.Update(m.life)
	default:
		err = m.records.SaveInstance(m.slot.id, m.life)
	}
	if m.upkeep.Update(m.slot.id, m.life); err != nil {
		m.warn(m.slot.id, fmt.Errorf("cannot update its record: %w", err))
	}
}

func (m *monitor) report(eventType, detail string) {
	m.emitAbout(m.slot.id, m.life, ipc.Event{Type: eventType, Detail: detail})
}

func (s *Supervisor) emitAbout(id string, life record.Life, event ipc.Event) {
	if !life.Ephemeral || life.Retained != nil {
		event.ID, event.PID, event.Generation = id, life.Leader().PID, life.Generation
		s.emit(event)
	}
}
