// Package release decides when a claim on an ID may be given up.
//
// It is one pure function, [Reduce], with no clock, IO or goroutine. A timeout
// is not among its events, so time cannot free an ID. Giving up a claim on this
// host takes a [Permit], and only Reduce can make one. A fleet's key in etcd
// takes none: it goes once its host holds nothing of the ID, or has been fenced
// or attested.
package release

// Event is something that was observed about a claim.
type Event uint8

// The events. The zero Event is none of them, and releases nothing.
const (
	// SpawnStarted: a child exists, or may.
	SpawnStarted Event = iota + 1
	// Ready: the child's socket, or another readiness probe, answered.
	Ready
	// Exited: the child ended, with any status, and its whole tree is empty.
	Exited
	// SpawnFailed: the spawn was tried, and no child exists.
	SpawnFailed
	// SpawnDeclined: the spawn was never tried.
	SpawnDeclined
	// Rebooted: the claim was made before this host last booted.
	Rebooted
	// Attested: an operator gave their word that nothing runs.
	Attested
	// Fenced: a command that cuts off the claim's host began after the claim, and succeeded.
	Fenced
)

func (e Event) String() string {
	switch e {
	case SpawnStarted:
		return "spawn-started"
	case Ready:
		return "ready"
	case Exited:
		return "exited"
	case SpawnFailed:
		return "spawn-failed"
	case SpawnDeclined:
		return "spawn-declined"
	case Rebooted:
		return "rebooted"
	case Attested:
		return "attested"
	case Fenced:
		return "fenced"
	}
	return "none"
}

// Policy says what a claim is waiting for.
type Policy uint8

const (
	// UntilReady covers a start: readiness ends the claim, and so does an exit.
	UntilReady Policy = iota
	// UntilExit covers a stop, or a child with no readiness check.
	UntilExit
)

// State is what has been observed about one claim.
type State struct {
	nonce    string
	spawned  bool
	released bool
}

// Begin returns the state of the claim with this nonce, before any event.
func Begin(nonce string) State { return State{nonce: nonce} }

// Released reports whether the claim's permit has been issued.
func (s State) Released() bool { return s.released }

// Permit allows the release of one claim. The zero Permit allows nothing.
type Permit struct {
	nonce       string
	observation Event
}

// Covers reports whether p releases the claim with this nonce.
func (p Permit) Covers(nonce string) bool { return p.observation != 0 && p.nonce == nonce }

// Observation is the event that earned p.
func (p Permit) Observation() Event { return p.observation }

// Reduce applies one event. If it releases the claim, ok is true and the permit
// says why; that happens at most once in any sequence of events.
func Reduce(policy Policy, state State, event Event) (next State, permit Permit, ok bool) {
	if state.released {
		return state, Permit{}, false
	}
	switch event {
	case SpawnStarted:
		state.spawned = true
	case Ready:
		state.released = policy == UntilReady
	case SpawnFailed, SpawnDeclined:
		// "No child exists" cannot outweigh having seen one.
		state.released = !state.spawned
	case Exited, Rebooted, Attested, Fenced:
		state.released = true
	}
	if !state.released {
		return state, Permit{}, false
	}
	return state, Permit{state.nonce, event}, true
}
