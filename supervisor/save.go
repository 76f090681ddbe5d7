package supervisor

import (
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Everything in this file needs the slot's mutex held.

// unsaved is what the disk has yet to learn of a slot.
type unsaved struct {
	summary, order bool
	// events are for the history, which is a file too.
	events []ipc.Event
}

// remember changes the ID's summary.
func (sl *slot) remember(change func(*record.Summary)) {
	before := sl.summary
	if change(&sl.summary); sl.summary != before {
		sl.listed, sl.unsaved.summary = true, sl.unsaved.summary || !sl.ephemeral
	}
}

func (sl *slot) note(eventType, detail string) {
	sl.unsaved.events = append(sl.unsaved.events, ipc.Event{Type: eventType, ID: sl.id, Generation: sl.summary.Generation, Detail: detail})
}

// awaitDisk waits until nobody is at the slot's records. That is never long, so
// nothing cuts it short.
func (sl *slot) awaitDisk() {
	for sl.onDisk {
		changed := sl.nextChange()
		sl.unlocked(func() { <-changed })
	}
}

// useDisk runs do without the mutex, and keeps others from the records meanwhile.
// It must follow awaitDisk.
func (sl *slot) useDisk(do func()) {
	sl.onDisk = true
	defer func() {
		sl.onDisk = false
		sl.announce()
	}()
	sl.unlocked(do)
}

// save returns once the disk has what the slot had when it was called, or
// something newer. It may let go of the mutex. What fails is left for the next save.
func (s *Supervisor) save(sl *slot) (summaryErr, orderErr error) {
	sl.awaitDisk()
	due, summary, order := sl.unsaved, sl.summary, sl.order.Order
	if !due.summary && !due.order && due.events == nil {
		return nil, nil
	}
	sl.unsaved = unsaved{}
	sl.useDisk(func() {
		if due.order && order != nil {
			orderErr = catchPanic(func() error { return s.records.SaveOrder(sl.id, *order) })
		} else if due.order {
			orderErr = catchPanic(func() error { return s.records.RemoveOrder(sl.id) })
		}
		if due.summary {
			summaryErr = catchPanic(func() error { return s.records.SaveSummary(sl.id, summary) })
		}
		for _, event := range due.events {
			s.emit(event)
		}
	})
	sl.unsaved.summary = sl.unsaved.summary || summaryErr != nil
	sl.unsaved.order = sl.unsaved.order || orderErr != nil
	return summaryErr, orderErr
}

// saveOrWarn is save where nothing hangs on it: neither record holds the ID.
func (s *Supervisor) saveOrWarn(sl *slot) {
	if err := errors.Join(s.save(sl)); err != nil {
		sl.unlocked(func() { s.warn(sl.id, err) })
	}
}

// catchPanic turns a panic into an error.
func catchPanic(do func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("internal error: %v", value)
		}
	}()
	return do()
}
