// Package idstate says what state an ID is in, and why it is being stopped.
//
// A State can be made only by the methods here, so some states cannot be written:
// one that is up although a stop has been decided, or stopping for no cause.
package idstate

import "github.com/holdfast/holdfast/ipc"

// Phase is how far the life of an ID has come.
type Phase uint8

const (
	// Dormant has no life, or one that has ended.
	Dormant Phase = iota
	// Starting lasts from the decision to start until the child is usable.
	Starting
	// Overdue is a start that has timed out, or cannot be watched. The child has
	// been signalled, but nobody has asked for a stop, so a late socket still counts.
	Overdue
	// Ready has passed its readiness check.
	Ready
	// Running is up, and has no such check.
	Running
	// Stopping has a Cause.
	Stopping
	// Retained keeps its lock for want of an observation.
	Retained
)

// State is a Phase, and the Cause of a stop once there is one. The zero State is dormant.
type State struct {
	phase Phase
	cause Cause
}

// Start is the state in which each life begins.
func Start() State { return State{phase: Starting} }

// Overdue is for a child that is signalled. If it has a cause to stop, that stands.
func (s State) Overdue() State {
	if s.phase == Starting {
		s.phase = Overdue
	}
	return s
}

// Up is for a child that has become usable. One that has a cause to stop goes on to do so.
func (s State) Up(checked bool) State {
	switch {
	case s.cause != None:
		s.phase = Stopping
	case checked:
		s.phase = Ready
	default:
		s.phase = Running
	}
	return s
}

// Stop gives a life a cause to end. A request replaces any earlier cause, and
// what the monitor has merely observed replaces none.
func (s State) Stop(cause Cause) State {
	if s.phase == Dormant || cause == None {
		return s
	}
	if s.cause == None || cause.traits().requested {
		s.cause = cause
	}
	s.phase = Stopping
	return s
}

// Retain keeps the cause, so that a child which turns up later is still stopped.
func (s State) Retain() State { return State{Retained, s.cause} }

// End keeps the cause, for those who have waited for the end.
func (s State) End() State { return State{Dormant, s.cause} }

// Phase is how far the life has come.
func (s State) Phase() Phase { return s.phase }

// Cause is None until a stop has been decided.
func (s State) Cause() Cause { return s.cause }

// Wanted is true of a life that has no cause to stop.
func (s State) Wanted() bool { return s.phase != Dormant && s.cause == None }

// Serving is true while callers may be sent to the child.
func (s State) Serving() bool { return s.phase == Ready || s.phase == Running }

// Settled is true once a start or a stop has run its course without leaving a usable child.
func (s State) Settled() bool { return s.phase == Dormant || s.phase == Retained }

// StopRequested is true from a request to stop until that has run its course.
func (s State) StopRequested() bool { return s.phase == Stopping && s.cause.traits().requested }

// StoppedAtWill is true if the end that is under way is no failure, whatever its status.
func (s State) StoppedAtWill() bool { return s.StopRequested() && !s.cause.traits().failure }

// Shown is the state that status reports.
func (s State) Shown() ipc.State {
	return [...]ipc.State{
		Dormant: ipc.StateDormant, Starting: ipc.StateStarting, Overdue: ipc.StateStopping, Ready: ipc.StateReady,
		Running: ipc.StateRunning, Stopping: ipc.StateStopping, Retained: ipc.StateRetained,
	}[s.phase]
}
