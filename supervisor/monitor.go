package supervisor

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/idstate"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
	"github.com/holdfast/holdfast/supervisor/internal/policy/seats"
)

// monitor owns an ID from its claim until its tree is seen empty. A slot has at
// most one, and only a monitor spawns: that is the promise within one daemon.
//
// It runs one step at a time, and only that step touches its fields. What others
// may know, it publishes in the child. It can reach no other slot.
//
//	start ─→ live ─→ stop ─→ end
//	  │       ↑       │       ↑
//	  └─→ waitRetained ───────┘
type monitor struct {
	*machine.Machine
	workers  *workers
	policies *policies
	fleet    fleet.Claims
	slot     *slot
	child    *child
	seat     *seats.Seat

	life record.Life
	// claim is nil while the lock is not held. The nonce and the reducer's state belong to it.
	claim   record.Claim
	nonce   string
	reducer release.State
	// seen is what the last watch saw, and lastObserved what earned the last permit that was used.
	seen         *sighting
	lastObserved release.Event
	// command is needed only until the child is usable.
	command proc.Command
	// planned is nil unless this daemon began the start, and the child has yet to be usable.
	planned *plannedStart
	// spawnedAt is zero unless this daemon did the spawning.
	spawnedAt time.Time
	// warning is for the callers of the attempt, and attestation for the history.
	warning, attestation string
	// preStartErr is why pre_start has ended the start.
	preStartErr error
	// unnamedSurvivors counts the looks that could not name who has outlived the leader.
	unnamedSurvivors int
	// foreign is true of a life that cannot be seen from here. Its records are
	// left as they are, for a daemon that can see it.
	foreign bool
	// endTold is true once the orders have heard of the end of this life.
	endTold bool
	// turnedAway is true if the fleet has refused the attempt, which is no failure to start.
	turnedAway bool
}

// step returns the next step, or nil when the life ends or the daemon leaves.
type step func() step

// newMonitor gives a dormant ID its monitor, which the caller must go on to run.
// It needs the slot's turn and its mutex held, and work admitted.
func (s *Supervisor) newMonitor(sl *slot, life record.Life, state idstate.State, nonce string) *monitor {
	c := &child{slot: sl, wake: func() {}}
	c.view = view{state: state, life: life, service: serviceNow{requires: life.Requires, accessGroup: life.AccessGroup}}
	sl.child = c
	sl.ephemeral = life.Ephemeral
	sl.tell(order.Began{})
	s.table.hold(sl)
	return &monitor{
		Machine: s.machine, workers: s.workers, policies: s.policies, fleet: s.fleet, slot: sl, child: c, seat: s.policies.welcome(c),
		life: life, nonce: nonce, reducer: release.Begin(nonce), seen: &sighting{},
	}
}

// nextClaim begins the account of another claim.
func (m *monitor) nextClaim() {
	m.nonce = rand.Text()
	m.reducer = release.Begin(m.nonce)
}

// run gives each step a new goroutine, so that the long ones do not keep the
// stack that a start has grown.
func (m *monitor) run(current step) {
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
		m.slot.table.leave(m.slot)
		m.workers.done()
	}()
}

// update runs change and publishes the life, as one change of the slot.
func (m *monitor) update(change func(*child)) {
	m.slot.update(func() {
		change(m.child)
		m.child.life = m.life
	})
}

func (m *monitor) publish() { m.update(func(*child) {}) }

// explain sets what status says that the child is waiting for.
func (m *monitor) explain(detail string) { m.update(func(c *child) { c.detail = detail }) }

// requests is what has been asked of a monitor.
type requests struct {
	stop        bool
	attested    string
	accessGroup string
}

// listen returns the requests made so far, and a context that ends at the next
// one, at once if a stop is requested, or when the daemon leaves.
func (m *monitor) listen() (ctx context.Context, asked requests) {
	m.slot.read(func() {
		c := m.child
		asked = requests{c.state.StopRequested(), c.attested, c.service.accessGroup}
		c.attested = ""
		c.wake()
		ctx, c.wake = context.WithCancel(m.workers.ctx)
		if asked.stop {
			c.wake()
		}
	})
	return ctx, asked
}

func (m *monitor) leaving() bool { return m.workers.ctx.Err() != nil }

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
		err = m.Records.SaveInstance(m.slot.id, m.life)
	}
	m.Upkeep.Update(m.slot.id, m.life)
	if err != nil {
		m.Warn(m.slot.id, fmt.Errorf("cannot update its record: %w", err))
	}
}

func (m *monitor) report(eventType, detail string) {
	m.EmitAbout(m.slot.id, m.life, ipc.Event{Type: eventType, Detail: detail})
}

// awaitRepair paces the retries of the daemon's own failures, such as a full disk.
func awaitRepair(ctx context.Context, failures int) error {
	return sleep.For(ctx, duration.Doubled(20*time.Millisecond, failures, time.Second))
}
