package run

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// Cancel records the order to stop a run, which ends once its processes are seen
// gone. Cancelling a run that has ended changes nothing. With force, on_cancel
// handlers are stopped too.
func (e *Engine) Cancel(id string, force bool) (Summary, error) {
	run, standing, err := e.find(id)
	switch {
	case err != nil:
		return Summary{}, err
	case !standing.State.Ended():
		err = e.orderCancel(run, force)
	case standing.End.Error != "":
		err = e.stopRemains(run)
	}
	if err != nil {
		return Summary{}, fmt.Errorf("cannot cancel run %s: %w", id, err)
	}
	return summarize(run, standing), nil
}

func (e *Engine) orderCancel(run ledger.Run, force bool) error {
	if over, err := run.Over(); over || err != nil {
		return err
	}
	order := run.Cancellation()
	if force {
		order = run.ForcedCancellation()
	}
	err := order.Create(ledger.Cancellation{Time: time.Now()})
	if err != nil && !errors.Is(err, store.ErrExists) {
		return err
	}
	e.wake(run.ID, "")
	return nil
}

// readCancellations passes on the orders to stop that the scheduler has not had.
func (d *driver) readCancellations() error {
	if d.forced {
		return nil
	}
	if err := d.expireIfOverdue(); err != nil {
		return err
	}
	forced, err := d.exists(d.run.ForcedCancellation().Exists)
	if err != nil {
		return err
	} else if forced || d.queued {
		d.scheduler.ForceCancel()
		d.informed, d.cancelled, d.forced = true, true, true
		return d.insist(d.forceChildren)
	}
	cancelled, err := d.exists(d.run.Cancellation().Exists)
	if cancelled && !d.cancelled {
		d.scheduler.Cancel()
		d.informed, d.cancelled = true, true
	}
	return err
}

// forceChildren reaches the children whose tasks have been told to stop already.
// One that is still being made is left to its task.
func (d *driver) forceChildren() error {
	children, err := d.run.Children()
	for _, id := range children {
		child := d.engine.ledger.Run(id)
		made, trouble := child.Header().Exists()
		if made {
			trouble = d.engine.orderCancel(child, true)
		}
		err = errors.Join(err, trouble)
	}
	return err
}

// stopRemains ends what a damaged run has started. No driver will, and its
// documents cannot say what that is, so it asks the supervisor.
func (e *Engine) stopRemains(run ledger.Run) error {
	children, err := run.Children()
	for _, id := range children {
		err = errors.Join(err, e.orderCancel(e.ledger.Run(id), false))
	}
	return errors.Join(err, e.options.Runner.StopRun(e.life, run.ID))
}
