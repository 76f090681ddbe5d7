package run

import (
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// Cancel records the order to stop a run, which ends once its processes are seen
// gone. Cancelling a run that has ended changes nothing.
func (e *Engine) Cancel(id string) (Summary, error) {
	run, standing, err := e.find(id)
	switch {
	case err != nil:
		return Summary{}, err
	case !standing.State.Ended():
		err = e.orderCancel(run)
	case standing.End.Error != "":
		err = e.stopRemains(run)
	}
	if err != nil {
		return Summary{}, fmt.Errorf("cannot cancel run %s: %w", id, err)
	}
	return summarize(run, standing), nil
}

func (e *Engine) orderCancel(run ledger.Run) error {
	if over, err := run.Over(); over || err != nil {
		return err
	}
	err := run.Cancellation().Create(ledger.Cancellation{Time: time.Now()})
	if err != nil && !errors.Is(err, store.ErrExists) {
		return err
	}
	e.wake(run.ID, "")
	return nil
}

// stopRemains ends what a damaged run has started. No driver will, and its
// documents cannot say what that is, so it asks the supervisor.
func (e *Engine) stopRemains(run ledger.Run) error {
	children, err := run.Children()
	for _, id := range children {
		err = errors.Join(err, e.orderCancel(e.ledger.Run(id)))
	}
	return errors.Join(err, e.options.Runner.StopRun(e.life, run.ID))
}
