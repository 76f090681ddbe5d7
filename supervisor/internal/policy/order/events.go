package order

import (
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// Event is something that has happened to an ID. Those in this file are all that there are.
type Event interface{ applyTo(*step) }

// Loaded is the first event, with what an earlier daemon has left.
type Loaded struct {
	Order      *Order
	ShortLives int
	// LastEnd is when the last life ended.
	LastEnd time.Time
	// Held is true if a life is being taken over.
	Held   bool
	Barred bool
}

// Placed puts an order in place of any other. Stored or NotStored follows.
type Placed struct{ Order *Order }

// Stored says that a placed order is on the disk, and so may be carried out.
type Stored struct {
	Order *Order
	// Up is true if the ID is usable already.
	Up bool
}

// NotStored takes a placed order back.
type NotStored struct {
	Order *Order
	// Before is the state from before it was placed.
	Before State
}

// Withdrawn ends the order, if there is one.
type Withdrawn struct{}

// Reset forgets past failures and lifts the brake, as a stop or a prune does.
type Reset struct{}

// Barred says that the ID may not be started from now on, or may again. Its order waits meanwhile.
type Barred struct{ On bool }

// Began says that an attempt has begun, whoever asked for it.
type Began struct{}

// Served says that the ID is usable.
type Served struct{}

// Ended says that a life is over, or was never spawned. It comes once for each life.
type Ended struct {
	// Ran is false if the spawn failed, or was never tried.
	Ran bool
	// Succeeded is true only if the life was seen to exit 0, for no cause that is a failure.
	Succeeded bool
	WasReady  bool
	// SpawnedAt is zero unless this daemon did the spawning.
	SpawnedAt time.Time
	// StopRequested is true if it was asked to stop, and AtWill if that is no failure.
	StopRequested, AtWill bool
	// Quiet keeps a one-off job out of the history.
	Quiet bool
}

// Vacated says that an attempt is over or could not begin, so the ID is dormant.
type Vacated struct {
	// Failure says why, for status.
	Failure string
	// AtWill is as for Ended.
	AtWill bool
	// Standby is set if the fleet has refused the attempt.
	Standby *Standby
	// Closing is true if this daemon will make no other attempt.
	Closing bool
}

// Skipped says that the retry which was due will not be made, and perhaps Why.
type Skipped struct{ Why string }

// Reloaded has what the service files say now.
type Reloaded struct {
	// Broken is true if the service is declared, but cannot be evaluated for this ID.
	Broken   bool
	Declared bool
	Restart  string
	// Overrides is what the caller changed of the service. It is nil unless the ID
	// is starting or up from that service.
	Overrides *ipc.Spec
	// Starting is true while an attempt is under way, or none has ever succeeded.
	Starting bool
	Serving  bool
	// MayWithdraw is true for an operator's reload. It is false for a daemon's
	// start, since that daemon may only have been given other files.
	MayWithdraw bool
}
