package machine

import (
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Reporter is supervisor.Config.Events, and may be nil.
type Reporter func(ipc.Event)

// Emit stamps an event with the time.
func (r Reporter) Emit(event ipc.Event) {
	if r == nil {
		return
	}
	event.Time = time.Now()
	// A listener's bug must not cut short what is being done to an ID.
	_ = CatchPanic(func() error {
		r(event)
		return nil
	})
}

// EmitAbout leaves out the routine events of a one-off job.
func (r Reporter) EmitAbout(id string, life record.Life, event ipc.Event) {
	if !life.Ephemeral || life.Retained != nil {
		event.ID, event.PID, event.Generation = id, life.Leader().PID, life.Generation
		r.Emit(event)
	}
}

// Warn reports a failure that changes no decision.
func (r Reporter) Warn(id string, err error) {
	if err != nil {
		r.Emit(ipc.Event{Type: "warning", ID: id, Detail: err.Error()})
	}
}

// CatchPanic turns a panic into an error.
func CatchPanic(do func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("internal error: %v", value)
		}
	}()
	return do()
}
