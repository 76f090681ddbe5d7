package run

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

const (
	// everyRun stands in the agenda for a sweep of the whole store.
	everyRun = "*"
	// secondLook is how soon a run is visited again after a passing fault.
	secondLook = 2 * time.Second
)

// sweep is the one goroutine that acts on runs without a driver.
func (e *Engine) sweep() {
	for e.life.Err() == nil {
		if id, ok := e.agenda.next(); ok {
			e.cope(id, e.visit(id))
			continue
		}
		select {
		case <-e.agenda.ready:
		case <-e.life.Done():
		}
	}
}

// visit does whatever the run's documents show to be due.
func (e *Engine) visit(id string) error {
	if id == everyRun {
		ids, err := e.ledger.Runs()
		for _, id := range ids {
			e.agenda.add(id)
		}
		return err
	}
	if e.driverOf(id) != nil {
		return nil
	}
	run := e.ledger.Run(id)
	standing, unattended, err := e.inspect(run)
	switch {
	case !unattended || err != nil:
		return err
	case standing.State.Ended():
		return e.settle(run, standing.End)
	case standing.State == ledger.RunWaiting:
		return e.attend(run, standing)
	}
	return e.resume(run, standing)
}

// inspect reports whether the run exists and has no driver. It erases one whose
// creation or purge was cut short, though never while that ID is being made anew.
func (e *Engine) inspect(run ledger.Run) (_ ledger.Standing, unattended bool, _ error) {
	defer e.births.take(run.ID)()
	if e.driverOf(run.ID) != nil {
		return ledger.Standing{}, false, nil
	}
	standing, err := run.Standing()
	switch {
	case errors.Is(err, store.ErrNotFound) && !isRunID(run.ID):
		return standing, false, nil // the store's folder may hold what is not ours
	case errors.Is(err, store.ErrNotFound):
		return standing, false, e.erase(run)
	}
	return standing, true, err
}

// attend does what has come due for a waiting run, or sets an alarm for the next thing.
func (e *Engine) attend(run ledger.Run, standing ledger.Standing) error {
	header, err := run.Header().Get()
	if err != nil {
		return err
	}
	deadline := header.Expires
	if header.Expired(time.Now()) {
		if cancelled, err := run.Cancellation().Exists(); err != nil {
			return err
		} else if !cancelled || standing.Queued {
			return e.orderCancel(run, false)
		}
		deadline = time.Time{} // it waits for its on_cancel handlers
	}
	if standing.Queued {
		admitted, err := e.admit(run, header)
		if err != nil {
			return err
		} else if admitted {
			return e.launch(e.newDriver(run, header.TraceID, 0), "admitted")
		}
	}
	return e.expire(run, standing.Awaits, deadline)
}

// settle sees to what follows a run's end.
func (e *Engine) settle(run ledger.Run, end ledger.End) error {
	e.leavePools(run.ID, end.Error != "")
	if end.Error != "" {
		e.workers.Go(func() { e.cope(run.ID, e.stopRemains(run)) })
	}
	parent, err := e.parentOf(run)
	if parent != "" {
		e.wake(parent, run.ID)
	}
	if parent != "" || err != nil {
		return err // it is kept for as long as its parent
	}
	if busy, err := e.leaveQueue(run); err != nil {
		return err
	} else if busy != "" {
		e.agenda.addAfter(run.ID, secondLook)
		return nil
	}
	return e.retire(run, end)
}

func (e *Engine) driverLeft(d *driver, err error) {
	e.dismiss(d)
	if err == nil {
		e.agenda.add(d.run.ID)
	}
	e.cope(d.run.ID, err)
}

// cope keeps one run's trouble from touching any other.
func (e *Engine) cope(id string, err error) {
	if err == nil || e.life.Err() != nil {
		return
	}
	e.options.Log.Error().Err(err).Str("run", id).Msg("cannot go on with a run")
	switch {
	case errors.Is(err, ledger.ErrNewer):
		return // it is for the newer daemon to finish
	case errors.Is(err, ledger.ErrDamaged):
		// To guess what is missing could start a step twice.
		if e.ledger.Run(id).End().Create(ledger.End{Time: time.Now(), State: ledger.RunFailed, Error: err.Error()}) == nil {
			e.emitRun(id, string(ledger.RunFailed), "a document is damaged")
			e.agenda.add(id)
			return
		}
	}
	e.agenda.addAfter(id, secondLook)
}

// expire closes a waiting run's overdue callbacks, and sets an alarm for the first
// of the others, or for next if that is set and sooner.
func (e *Engine) expire(run ledger.Run, awaits []ledger.Ticket, next time.Time) error {
	for _, ticket := range awaits {
		if ticket.Child && ticket.Expired(time.Now()) {
			if err := e.orderCancel(e.ledger.Run(ticket.ID), false); err != nil {
				return err
			}
		} else if ticket.Expired(time.Now()) {
			if _, err := closeCallback(run, ticket); err != nil {
				return err
			}
			e.agenda.add(run.ID)
		} else if !ticket.Expires.IsZero() && (next.IsZero() || ticket.Expires.Before(next)) {
			next = ticket.Expires
		}
	}
	if !next.IsZero() {
		e.agenda.addAfter(run.ID, time.Until(next))
	}
	return nil
}

// resume gives a driver to a run that is resumable, or was running at a crash.
func (e *Engine) resume(run ledger.Run, standing ledger.Standing) error {
	traceID := resumeTrace(run.ID, standing.Suspensions)
	if standing.Suspensions == 0 {
		header, err := run.Header().Get()
		if err != nil {
			return err
		}
		traceID = header.TraceID
	} else if err := e.claim(run, standing, traceID); err != nil {
		return err
	}
	d := e.newDriver(run, traceID, standing.Suspensions)
	d.queued = standing.Queued
	if standing.State == ledger.RunResumable {
		return e.launch(d, "resumed")
	}
	return e.launch(d, "recovered")
}

// launch sets the driver of a stored run going, with an event of that name.
func (e *Engine) launch(d *driver, event string) error {
	if err := e.enlist(d); err != nil {
		return err
	}
	e.emitRun(d.run.ID, event, "trace "+d.traceID)
	go d.drive()
	return nil
}

// claim wins the right to go on after the run's last suspension. An earlier
// claim yields only if its holder is seen dead, never because it is old.
func (e *Engine) claim(run ledger.Run, standing ledger.Standing, traceID string) error {
	if standing.Claims > 0 {
		held, err := run.Claim(standing.Suspensions, standing.Claims).Get()
		if err != nil || held.Holder == e.options.Self {
			return err
		}
		if held.Holder.Boot == e.options.Self.Boot {
			if alive, err := e.options.Alive(held.Holder); err != nil {
				return fmt.Errorf("cannot tell whether process %d still holds the claim: %w", held.Holder.PID, err)
			} else if alive {
				return fmt.Errorf("process %d still holds the claim", held.Holder.PID)
			}
		}
	}
	return run.Claim(standing.Suspensions, standing.Claims+1).Create(ledger.Claim{Time: time.Now(), Holder: e.options.Self, TraceID: traceID})
}
