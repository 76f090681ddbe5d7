package supervisor

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// tenure owns an ID from its claim until its tree is seen empty. A slot has at
// most one, and only a tenure spawns: that is the promise within one daemon.
//
// It runs one phase at a time:
//
//	start ─→ live ─→ stop ─→ end
//	  │       ↑       │       ↑
//	  └─→ linger (retained) ──┘
type tenure struct {
	s    *Supervisor
	slot *slot

	// Written under slot.mu. Only the running phase writes life and state, so
	// it reads them without.
	life    record.Life
	state   ipc.State // retained only while life.Retained is set
	detail  string
	locked  bool
	attempt *attempt
	// clearing is true while the sweep releases a life that it found ended.
	clearing bool
	// Requests for the running phase, and the way to wake it.
	stopAsked bool
	// restarting says that the stop is the first half of a restart.
	restarting bool
	attested   string
	wake       context.CancelFunc

	// The running phase's own.
	claim   record.Claim
	nonce   string
	ledger  release.State
	command proc.Command
	// spawnedAt is zero unless this daemon did the spawning.
	spawnedAt time.Time
	foreign   bool
	// signalled is true once we have had a hand in how the child ends.
	signalled atomic.Bool

	// probe is the last connection made to a ready child. It is under slot.mu.
	probe struct {
		running bool
		at      time.Time
		stamp   uint64
		fault   error
	}
}

// attempt is the answer that the callers of one start share.
type attempt struct {
	done   bool
	result ipc.Result
	err    error
}

// phase returns the next phase, or nil when the tenure ends or the daemon leaves.
type phase func() phase

// newTenure needs sl.mu held, and work admitted. The caller must go on to run it.
func (s *Supervisor) newTenure(sl *slot, life record.Life, state ipc.State, nonce string) *tenure {
	t := &tenure{s: s, slot: sl, life: life, state: state, wake: func() {}, nonce: nonce, ledger: release.Begin(nonce)}
	s.hold(sl)
	sl.order.disarm()
	sl.tenure = t
	sl.announce()
	return t
}

func newNonce() string { return rand.Text() }

// newLedger begins the account of the next claim.
func (t *tenure) newLedger() {
	t.nonce = newNonce()
	t.ledger = release.Begin(t.nonce)
}

// run gives each phase a new goroutine, so that the long ones do not keep the
// stack that a start has grown.
func (t *tenure) run(current phase) {
	go func() {
		if next := current(); next != nil {
			t.run(next)
			return
		}
		if t.claim != nil {
			t.claim.Abandon()
		}
		t.update(func() {
			t.wake()
			t.answer(ipc.Result{}, errClosing)
		})
		t.s.leave(t.slot)
		t.s.work.Done()
	}()
}

// update changes what others can see.
func (t *tenure) update(change func()) {
	t.slot.mu.Lock()
	defer t.slot.mu.Unlock()
	change()
	t.slot.announce()
}

// listen returns the requests made so far, and a context that ends at the next
// one, at once if a stop is wanted, or when the daemon leaves.
func (t *tenure) listen() (ctx context.Context, stopAsked bool, attested string) {
	t.slot.mu.Lock()
	defer t.slot.mu.Unlock()
	t.wake()
	if ctx, t.wake = context.WithCancel(t.s.ctx); t.stopAsked {
		t.wake()
	}
	attested, t.attested = t.attested, ""
	return ctx, t.stopAsked, attested
}

func (t *tenure) leaving() bool { return t.s.ctx.Err() != nil }

// saveClaim writes the life into the claim. The claim has named the tree since
// before the spawn, so a failure here loses detail and not safety.
func (t *tenure) saveClaim() {
	if t.claim != nil && !t.foreign {
		if err := t.claim.Update(t.life); err != nil {
			t.s.warn(t.slot.id, fmt.Errorf("cannot update the claim: %w", err))
		}
	}
}

func (t *tenure) emit(eventType, detail string) {
	t.emitEvent(ipc.Event{Type: eventType, Detail: detail})
}

func (t *tenure) emitEvent(event ipc.Event) {
	if t.life.Ephemeral && t.life.Retained == nil {
		return
	}
	event.ID, event.PID, event.Generation = t.slot.id, t.life.Leader().PID, t.life.Generation
	t.s.emit(event)
}

// The methods below need slot.mu held.

// answer replies to the callers of the attempt, if they still wait.
func (t *tenure) answer(result ipc.Result, err error) {
	if t.attempt != nil {
		*t.attempt = attempt{true, result, err}
		t.attempt = nil
	}
}

func (t *tenure) over() bool { return t.slot.tenure != t }

// serving is true while the child is up and nobody has asked it to stop.
func (t *tenure) serving() bool {
	return !t.over() && !t.stopAsked && !t.life.Stopping && (t.state == ipc.StateReady || t.state == ipc.StateRunning)
}

// settled is true once a stop has run its course.
func (t *tenure) settled() bool { return t.over() || t.state == ipc.StateRetained && !t.stopAsked }
