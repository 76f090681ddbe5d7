package order

import (
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/spec"
)

// State is an ID's order and its brake. The zero State has neither.
type State struct {
	duty
	brake
	// held is true from Began until Vacated.
	held   bool
	barred bool
}

// duty is all that ends with the order.
type duty struct {
	order *Order
	// served is true once the current life has been usable under the order.
	served      bool
	failures    int
	lastFailure string
	retry       *Retry
}

// Retry asks for one attempt. A State that has another Retry, or none, has cancelled it.
type Retry struct {
	After time.Duration
	// Standby, if set, is what the attempt waits for after that.
	Standby *Standby
}

// Standby is a wait for an obstacle in the fleet to go, such as another host's claim, or with none for etcd.
type Standby struct{ Obstacle string }

// Note is an event for the ID's history.
type Note struct{ Type, Detail string }

// Order is nil if there is none.
func (s State) Order() *Order { return s.order }

// Retry is nil unless an attempt is to be made.
func (s State) Retry() *Retry { return s.retry }

// LastFailure says why the last attempt under the order did not last.
func (s State) LastFailure() string { return s.lastFailure }

// Step applies one event.
func Step(state State, event Event, now time.Time) (State, []Note) {
	s := step{State: state, now: now}
	event.applyTo(&s)
	return s.State, s.notes
}

type step struct {
	State
	now   time.Time
	notes []Note
}

func (s *step) note(eventType, detail string) { s.notes = append(s.notes, Note{eventType, detail}) }

func (s *step) place(order *Order) {
	s.order = order
	s.note("order.recorded", "restart "+order.Restart)
}

func (s *step) remove(eventType string) {
	if s.order != nil {
		s.duty = duty{}
		s.note(eventType, "")
	}
}

// arm asks for an attempt, if the ID is dormant, has an order and is not barred. None comes before the brake allows.
func (s *step) arm(after time.Duration, standby *Standby) {
	if s.order != nil && !s.held && !s.barred {
		s.retry = &Retry{max(after, s.BrakedFor(s.now)), standby}
	}
}

func retryDelay(failures int) time.Duration {
	return duration.Doubled(100*time.Millisecond, failures, 30*time.Second)
}

func (e Loaded) applyTo(s *step) {
	s.order = e.Order
	s.held = e.Held
	s.barred = e.Barred
	s.brake = restoredBrake(e.ShortLives, e.LastEnd, s.now)
	s.arm(0, nil)
}

func (e Placed) applyTo(s *step) {
	s.place(e.Order)
	s.served = false
	s.retry = nil
}

func (e Stored) applyTo(s *step) {
	// While it was written, the order may have been withdrawn, replaced or carried out.
	if s.order != e.Order {
		return
	}
	if e.Up {
		Served{}.applyTo(s)
	}
	s.arm(0, nil)
}

func (e NotStored) applyTo(s *step) {
	if s.order == e.Order {
		s.order = e.Before.order
		s.served = e.Before.served && s.held
		s.retry = nil
		s.arm(retryDelay(s.failures), nil)
	}
}

func (Withdrawn) applyTo(s *step) { s.remove("order.withdrawn") }

func (Reset) applyTo(s *step) {
	s.brake = brake{}
	s.failures = 0
}

func (e Barred) applyTo(s *step) {
	if s.barred != e.On {
		s.barred = e.On
		s.retry = nil
		s.arm(0, nil)
	}
}

func (Began) applyTo(s *step) {
	s.held = true
	s.retry = nil
}

func (Served) applyTo(s *step) {
	s.served = s.order != nil
	if s.served && s.order.Restart == spec.RestartNever {
		s.remove("order.fulfilled")
	}
}

func (e Ended) applyTo(s *step) {
	if e.Ran && s.served && !e.StopRequested {
		if s.order.Restart == spec.RestartNever || s.order.Restart == spec.RestartOnFailure && e.Succeeded {
			s.remove("order.fulfilled")
		}
	}
	s.countLife(e)
}

func (e Vacated) applyTo(s *step) {
	s.held = false
	if e.AtWill {
		Reset{}.applyTo(s)
	}
	if s.order == nil {
		return
	}
	if e.Standby != nil && e.Standby.Obstacle != "" {
		s.failures = 0 // It is no failure that another host runs the ID.
	}
	delay := retryDelay(s.failures)
	s.failures++
	s.served = false
	s.lastFailure = e.Failure
	s.retry = nil
	if e.Closing || s.barred {
		return
	}
	s.arm(delay, e.Standby)
	if e.Standby == nil {
		s.note("order.backoff", "next attempt in "+duration.Rough(s.retry.After))
	}
}

func (e Skipped) applyTo(s *step) {
	s.retry = nil
	if e.Why != "" {
		s.lastFailure = e.Why
	}
}

func (e Reloaded) applyTo(s *step) {
	switch wanted := afterReload(s.order, e); {
	case e.Broken, wanted == s.order:
	case wanted == nil:
		s.remove("order.withdrawn")
	default:
		s.place(wanted)
		if e.Serving {
			Served{}.applyTo(s)
		}
	}
	// An order that was skipped for want of its service gets another try.
	if e.MayWithdraw && s.retry == nil {
		s.arm(0, nil)
	}
}
