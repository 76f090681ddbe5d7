package ledger

import (
	"errors"
	"fmt"
	"slices"

	"github.com/holdfast/holdfast/internal/run/store"
)

// RunState is where a run is.
type RunState string

// The states of a run.
const (
	RunRunning   RunState = "running"
	RunWaiting   RunState = "waiting"
	RunResumable RunState = "resumable"
	RunCompleted RunState = "completed"
	RunFailed    RunState = "failed"
	RunCancelled RunState = "cancelled"
)

// Ended reports whether s is final.
func (s RunState) Ended() bool { return s == RunCompleted || s == RunFailed || s == RunCancelled }

// Standing is what follows from the documents that a run has.
type Standing struct {
	State RunState
	// Suspensions counts them all, and Claims those on the last one.
	Suspensions, Claims int
	// Awaits is set for a run that is waiting or resumable.
	Awaits []Ticket
	// Queued marks a run that has not ended and whose turn has not come. It is
	// waiting, or resumable once it is cancelled.
	Queued bool
	// End is set for a run that has ended.
	End End
}

// Standing derives the state of the run from one listing, at most one document
// and a look at the children that it awaits. Without a header there is no run, and it returns store.ErrNotFound.
func (r Run) Standing() (Standing, error) {
	names, err := r.store.List(r.folder())
	if err != nil {
		return Standing{}, err
	}
	has := func(key string) bool {
		_, found := slices.BinarySearch(names, key[len(r.folder())+1:])
		return found
	}
	if !has(r.Header().key) {
		return Standing{}, store.ErrNotFound
	}
	standing := Standing{State: RunRunning}
	for has(r.Suspension(standing.Suspensions + 1).key) {
		standing.Suspensions++
	}
	for has(r.Claim(standing.Suspensions, standing.Claims+1).key) {
		standing.Claims++
	}

	switch {
	case has(r.End().key):
		if standing.End, err = r.End().Get(); err == nil && !standing.End.State.Ended() {
			err = r.End().unreadable(ErrDamaged, fmt.Errorf("%q is not a final state", standing.End.State))
		}
		if errors.Is(err, ErrDamaged) {
			// That the document exists still says that the run is over.
			standing.End = End{State: RunFailed, Error: err.Error()}
		} else if err != nil {
			return Standing{}, err
		}
		standing.State = standing.End.State
	case has(r.Queued().key) && !has(r.Admission().key):
		standing.Queued = true
		standing.State = RunWaiting
		if has(r.Cancellation().key) || has(r.ForcedCancellation().key) {
			standing.State = RunResumable
		}
	case standing.Suspensions > 0 && standing.Claims == 0:
		suspension, err := r.Suspension(standing.Suspensions).Get()
		if err != nil {
			return Standing{}, err
		}
		standing.State, standing.Awaits = RunWaiting, suspension.Awaits
		news := has(r.Cancellation().key) && !suspension.Cancelled || has(r.ForcedCancellation().key) && !suspension.Forced
		for _, ticket := range suspension.Awaits {
			if news = news || has(r.Result(ticket.ID).key); !news && ticket.Child {
				if news, err = (Run{ticket.ID, r.store}).Over(); err != nil {
					return Standing{}, err
				}
			}
		}
		if news {
			standing.State = RunResumable
		}
	}
	return standing, nil
}
