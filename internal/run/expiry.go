package run

import (
	"errors"
	"time"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
)

// A run that expires is cancelled like any other. Its driver gives the order, or
// the sweeper if it has none, and both look at the clock before they start anything.

// overdue reports whether the run has expired and its scheduler has yet to hear of that.
func (d *driver) overdue() bool { return !d.cancelled && d.header.Expired(time.Now()) }

func (d *driver) expireIfOverdue() error {
	if !d.overdue() {
		return nil
	}
	return d.insist(func() error { return d.engine.orderCancel(d.run, false) })
}

// setAlarm has the driver poked when the run expires. If the clock has been set
// back meanwhile, the turn that follows sets the alarm again.
func (d *driver) setAlarm() {
	switch {
	case d.header.Expires.IsZero() || d.cancelled:
	case d.alarm == nil:
		d.alarm = time.AfterFunc(time.Until(d.header.Expires), d.poked.raise)
	default:
		d.alarm.Reset(time.Until(d.header.Expires))
	}
}

// expired reports whether the order to cancel the run came only once its time was up.
func expired(run ledger.Run, header ledger.Header) (bool, error) {
	if header.Expires.IsZero() {
		return false, nil
	}
	order, err := run.Cancellation().Get()
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil && header.Expired(order.Time), err
}
