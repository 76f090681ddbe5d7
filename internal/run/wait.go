package run

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/poll"
	"github.com/holdfast/holdfast/ipc"
)

// DefaultWaitTimeout is that of a wait in a flow.
const DefaultWaitTimeout = 5 * time.Minute

// WaitRequest is a wait on one service, outside any flow.
type WaitRequest struct {
	ID      string       `json:"id"`
	Until   string       `json:"until"`
	Timeout ipc.Duration `json:"timeout,omitempty"`
}

// OutcomeSatisfied ends a wait. One that times out has ipc.OutcomePending.
const OutcomeSatisfied ipc.Outcome = "satisfied"

// Waited is the ID's status when the wait ended.
type Waited struct {
	ipc.Entry
	Outcome ipc.Outcome `json:"outcome"`
	Message string      `json:"message,omitempty"`
}

// checkTarget refuses to have a flow wait on an ID that is no service, and that has never been started either.
func (e *Engine) checkTarget(entry ipc.Entry) error {
	unused := entry.State == ipc.StateDormant && entry.Generation == 0 && entry.LastExit == nil && entry.Detail == ""
	if !unused || e.options.MayBeService == nil || e.options.MayBeService(entry.ID) {
		return nil
	}
	return fmt.Errorf("%w: no service is declared for that ID, and it has never run here: declare it, or give the wait a depends_on with the task that starts it",
		poll.ErrNotFound)
}

// Wait blocks until the predicate holds of the ID's status, or time is up.
func (e *Engine) Wait(ctx context.Context, request WaitRequest) (Waited, error) {
	id, err := ident.Parse(request.ID)
	if err != nil {
		return Waited{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	until, err := flow.ServicePredicate(request.Until)
	if err != nil {
		return Waited{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.life, cancel)()

	waited := Waited{Entry: ipc.Entry{ID: id}, Outcome: OutcomeSatisfied}
	step := &flow.Step{Name: "on " + id, Until: until, Timeout: cmp.Or(time.Duration(request.Timeout), DefaultWaitTimeout)}
	source := poll.Service(e.options.Runner.Supervisor, id, func(entry ipc.Entry) error {
		waited.Entry = entry // Whoever asks may be about to start an ID that is not known yet.
		return nil
	})
	if _, failure := poll.Wait(ctx, step, source, func(string) {}); failure != nil {
		if ctx.Err() != nil {
			return Waited{}, shuttingDown()
		}
		waited.Outcome, waited.Message = ipc.OutcomePending, failure.Message
	}
	return waited, nil
}
