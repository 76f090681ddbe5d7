package run

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/store"
)

// awaited is an accepted async task or a child flow, whose result is not yet joined.
type awaited struct {
	step   int
	ticket ledger.Ticket
	output ledger.Output
	expiry *time.Timer
}

func (a awaited) stopTimer() {
	if a.expiry != nil {
		a.expiry.Stop()
	}
}

// issue records an attempt's callback, before anyone has its token. That stays in memory.
func (d *driver) issue(next *start) error {
	hash, launch := sha256.Sum256([]byte(next.token)), next.launch
	record := ledger.Callback{
		Step: d.graph.Steps[next.step].Name, TokenSHA256: hash[:], Expires: next.ticket.Expires,
		Input: ledger.Input{Command: launch.Command, Env: launch.Env, URL: launch.HTTP, JSON: launch.JSON},
	}
	if launch.Command != nil {
		record.Input.Cwd = launch.Cwd
	}
	return d.insist(func() error { return d.run.Callback(next.ticket.ID).Assert(record) })
}

// dispatched takes the outcome of an async task's command or dispatch.
func (d *driver) dispatched(i int, outcome schedule.Outcome) error {
	ticket := *d.history.Step(d.graph.Steps[i].Name).Callback
	if outcome.State != ledger.Succeeded {
		return d.conclude(awaited{step: i, ticket: ticket, output: *cmp.Or(outcome.Output, &ledger.Output{})}, outcome)
	}
	d.inform(i, schedule.Outcome{State: ledger.Waiting, Output: outcome.Output})
	return d.await(i, ticket, *outcome.Output)
}

func (d *driver) await(i int, ticket ledger.Ticket, output ledger.Output) error {
	d.awaited[ticket.ID] = awaited{step: i, ticket: ticket, output: output}
	return d.join(ticket.ID)
}

// join hands the scheduler a callback's result, if it has one. That happens once:
// the step stops waiting on the same page as whatever its result allows.
func (d *driver) join(id string) error {
	callback, ok := d.awaited[id]
	if !ok {
		return nil // its command still runs, and await will look
	}
	if callback.stopTimer(); callback.ticket.Child {
		return d.joinChild(callback)
	}
	answered, err := d.exists(d.run.Result(id).Exists)
	if err != nil {
		return err
	}
	if answered || callback.ticket.Expired(time.Now()) {
		return d.stopWaiting(callback.step)
	}
	d.watchExpiry(callback)
	return nil
}

func (d *driver) watchExpiry(callback awaited) {
	if ticket := callback.ticket; !ticket.Expires.IsZero() {
		callback.expiry = time.AfterFunc(time.Until(ticket.Expires), func() { d.poke(ticket.ID) })
		d.awaited[ticket.ID] = callback
	}
}

// stopWaiting ends a waiting step, with its result if it has one. A child must end first.
func (d *driver) stopWaiting(i int) error {
	ticket := d.history.Step(d.graph.Steps[i].Name).Callback
	if ticket == nil {
		return nil
	}
	callback, ok := d.awaited[ticket.ID]
	if !ok {
		return nil // it has ended since the scheduler asked
	}
	if ticket.Child {
		return d.cancelChild(*ticket)
	}
	callback.stopTimer()
	delete(d.awaited, ticket.ID)
	return d.conclude(callback, schedule.Outcome{State: ledger.Cancelled, Output: &callback.output})
}

// conclude ends an attempt as unanswered says, unless a result came first.
func (d *driver) conclude(callback awaited, unanswered schedule.Outcome) error {
	var result ledger.Result
	var damage error
	err := d.insist(func() (err error) {
		if result, err = closeCallback(d.run, callback.ticket); errors.Is(err, ledger.ErrDamaged) {
			damage, err = err, nil
		}
		return err
	})
	if err != nil {
		return err
	}
	outcome := unanswered
	switch {
	case damage != nil:
		outcome = failed(ledger.Fail(ledger.OutcomeUnknown, "%v", damage))
	case result.Status == ledger.ResultCompleted:
		callback.output.Result = result.Value
		if failure := unanswered.Failure; failure != nil && failure.ExitCode != nil {
			callback.output.ExitCode = *failure.ExitCode
		}
		outcome = schedule.Outcome{State: ledger.Succeeded, Output: &callback.output}
	case result.Status == ledger.ResultFailed && len(result.Value) > 0:
		outcome = failed(ledger.Fail(ledger.CallbackFailed, "the callback reported a failure: %.1000s", result.Value))
	case result.Status == ledger.ResultFailed:
		outcome = failed(ledger.Fail(ledger.CallbackFailed, "the callback reported a failure"))
	case result.Status == ledger.ResultExpired && unanswered.State != ledger.Pending:
		outcome = failed(ledger.Fail(ledger.Expired, "no callback came within %s", duration.Format(d.graph.Steps[callback.step].Expires)))
	case unanswered.State == ledger.Cancelled && !d.scheduler.Doomed(callback.step):
		// The callback was withdrawn, and a crash came before the reason was recorded.
		outcome = failed(ledger.Fail(ledger.DispatchFailed, "the worker did not accept it"))
	}
	if strayed := unanswered.Failure; outcome.State == ledger.Failed && strayed != nil && strayed.Kind == ledger.Retained {
		outcome.Failure = strayed // Any other kind would allow an attempt beside the stray.
	}
	if outcome.State == ledger.Failed && unanswered.Output != nil {
		// A handler may want what was printed and answered, and an operator the job's ID.
		callback.output.Result, outcome.Output = result.Value, &callback.output
	}
	d.inform(callback.step, outcome)
	return nil
}

// closeCallback returns a callback's result. If it has none, it is given one
// that keeps any other out: expired if its time is up, else withdrawn.
func closeCallback(run ledger.Run, ticket ledger.Ticket) (ledger.Result, error) {
	document := run.Result(ticket.ID)
	if result, err := document.Get(); !errors.Is(err, store.ErrNotFound) {
		return result, err
	}
	result := ledger.Result{Time: time.Now(), Status: ledger.ResultWithdrawn}
	if ticket.Expired(result.Time) {
		result.Status = ledger.ResultExpired
	}
	if err := document.Create(result); !errors.Is(err, store.ErrExists) {
		return result, err
	}
	return document.Get()
}

// suspend is the last thing a driver does. A result that slips in meanwhile is
// found by the sweeper, which looks at every run that a driver leaves.
func (d *driver) suspend() error {
	suspension := ledger.Suspension{Time: time.Now(), Cancelled: d.cancelled, Forced: d.forced}
	for _, callback := range d.awaited {
		suspension.Awaits = append(suspension.Awaits, callback.ticket)
	}
	slices.SortFunc(suspension.Awaits, func(a, b ledger.Ticket) int { return strings.Compare(a.ID, b.ID) })
	if err := d.insist(func() error { return d.run.Suspension(d.suspensions + 1).Assert(suspension) }); err != nil {
		return err
	}
	d.engine.emitRun(d.run.ID, "suspended", fmt.Sprintf("callbacks awaited: %d", len(suspension.Awaits)))
	return nil
}
