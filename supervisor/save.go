package supervisor

import (
	"errors"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
	"github.com/holdfast/holdfast/supervisor/internal/policy/order"
)

// unsaved is what the disk has yet to learn of a slot.
type unsaved struct {
	summary, order, bar bool
	// events are for the history, which is a file too.
	events []ipc.Event
}

// remember changes the ID's summary. It needs the mutex held, and a save after it.
func (sl *slot) remember(change func(*record.Summary)) {
	before := sl.summary
	change(&sl.summary)
	if sl.summary != before {
		sl.listed = true
		sl.unsaved.summary = sl.unsaved.summary || !sl.ephemeral
	}
}

// note adds to the ID's history. It needs the mutex held, and a save after it.
func (sl *slot) note(eventType, detail string) {
	sl.unsaved.events = append(sl.unsaved.events, ipc.Event{Type: eventType, ID: sl.id, Generation: sl.summary.Generation, Detail: detail})
}

// save returns once the disk has what the slot had when it was called, or
// something newer. What fails is left for the next save.
func (sl *slot) save() (summaryErr, orderErr error) {
	_ = sl.inTurn(func() error {
		summaryErr, orderErr = sl.write()
		return nil
	})
	return summaryErr, orderErr
}

// write is save for a caller that has the turn.
func (sl *slot) write() (summaryErr, orderErr error) {
	var due unsaved
	var summary record.Summary
	var standing *order.Order
	var bar record.Bar
	sl.read(func() {
		due, summary, standing, bar = sl.unsaved, sl.summary, sl.orders.Order(), sl.bar
		sl.unsaved = unsaved{}
	})
	m := sl.table.machine
	if due.bar {
		m.Warn(sl.id, sl.writeBar(bar))
	}
	if due.order {
		orderErr = machine.CatchPanic(func() error { return saveOrder(m.Records, sl.id, standing) })
	}
	if due.summary {
		summaryErr = machine.CatchPanic(func() error { return m.Records.SaveSummary(sl.id, summary) })
	}
	for _, event := range due.events {
		m.Emit(event)
	}
	sl.read(func() {
		sl.unsaved.summary = sl.unsaved.summary || summaryErr != nil
		sl.unsaved.order = sl.unsaved.order || orderErr != nil
	})
	return summaryErr, orderErr
}

func saveOrder(disk machine.Records, id string, standing *order.Order) error {
	if standing == nil {
		return disk.RemoveOrder(id)
	}
	return disk.SaveOrder(id, record.Order(*standing))
}

// saveOrWarn is save where nothing hangs on it: neither record holds the ID.
func (sl *slot) saveOrWarn() { sl.table.machine.Warn(sl.id, errors.Join(sl.save())) }
