package run

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
)

// A child flow is a run of its own, whose ID is on the parent's page before it
// exists. Its task is running until the child ends or first waits. From then on
// it awaits the child's end as it would a callback, so both can be suspended.

func (d *driver) runChild(ctx context.Context, next *start) schedule.Outcome {
	step, child := &d.graph.Steps[next.step], d.engine.ledger.Run(next.ticket.ID)
	snapshot := ledger.Snapshot{
		Sources: d.childSources(step), Environ: d.snapshot.Environ, Umask: d.snapshot.Umask,
		MaxParallel: d.snapshot.MaxParallel, FailFast: d.snapshot.FailFast, Secrets: next.secrets,
		Exclusive: d.snapshot.Exclusive, Lifetime: d.snapshot.Lifetime,
	}
	if vars := next.launch.JSON; vars != nil && json.Unmarshal(vars, &snapshot.Sources.Values) != nil {
		return failed(ledger.Fail(ledger.BadExpression, "vars must be an object"))
	}
	graph, err := compile(ctx, snapshot)
	if problems, ok := errors.AsType[*hclfile.Problems](err); ok {
		err = errors.New(problems.Brief())
	}
	switch {
	case ctx.Err() != nil:
		return schedule.Outcome{State: ledger.Cancelled}
	case err != nil:
		return failed(ledger.Fail(ledger.BadExpression, "cannot start the child flow: %v", err))
	}
	describe(&snapshot, graph)
	left := d.snapshot.Children[step.Name]
	if next.attempt == 1 && left.Vars == fingerprint(snapshot.Sources.Values) {
		snapshot.Legacy = left.Legacy
	}

	header := ledger.Header{Path: step.Child, TraceID: d.traceID, Parent: d.run.ID, ParentStep: step.Name}
	if !d.scheduler.HandlesCancel(next.step) {
		// A new daemon may come to the child first, which then must know that time is up.
		header.Expires = d.header.Expires
	}
	err = d.insist(func() error {
		if err := d.run.Child(child.ID).Assert(ledger.Child{Step: step.Name}); err != nil {
			return err
		}
		if left.Run != "" {
			// A retry of the old child would otherwise do this one's work again.
			if old, err := d.engine.tipOf(left.Run); err == nil {
				old.continues(&header)
			} else if !isRefusal(err) {
				return err
			}
		}
		if _, err := d.engine.create(child, graph, snapshot, header); err != nil {
			return errors.New(err.Error()) // even the debris of the last try is a passing fault
		}
		return nil
	})
	if err != nil {
		return failed(ledger.Fail(ledger.StartFailed, "cannot start the child flow: %v", err))
	}
	d.engine.changed(d.run.ID) // its task can now name the child
	return d.followChild(ctx, step, *next.ticket)
}

// keepChildID gives an attempt that a crash cut short, before its child was made,
// the ID that is on record for that child.
func (d *driver) keepChildID(next *start) {
	past := d.history.Step(d.graph.Steps[next.step].Name)
	// The interruption is on the page that is being made, or was on an earlier one.
	interrupted := past.State == ledger.Running && past.Attempt == next.attempt || past.State == ledger.Pending && past.Failure == nil
	if interrupted && next.ticket != nil && past.Callback != nil && past.Callback.Child {
		next.ticket.ID = past.Callback.ID
	}
}

func (d *driver) adoptChild(i int, ticket ledger.Ticket) error {
	made, err := d.exists(d.engine.ledger.Run(ticket.ID).Header().Exists)
	if err == nil && made {
		d.spawn(i, func(ctx context.Context) report {
			return report{Outcome: d.followChild(ctx, &d.graph.Steps[i], ticket)}
		})
	} else if err == nil {
		d.inform(i, schedule.Outcome{State: ledger.Pending})
	}
	return err
}

// followChild reports waiting once the child has ended or waits.
func (d *driver) followChild(ctx context.Context, step *flow.Step, ticket ledger.Ticket) schedule.Outcome {
	if !ticket.Expires.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, ticket.Expires)
		defer cancel()
	}
	child, changed := d.engine.ledger.Run(ticket.ID), newSignal()
	defer d.engine.subscribe(child.ID, changed)()
	for stop := ctx.Done(); d.life.Err() == nil; {
		if d.engine.driverOf(child.ID) == nil {
			// One that cannot be read is the sweeper's to mend or end.
			if standing, err := child.Standing(); err != nil || standing.State.Ended() || standing.State == ledger.RunWaiting {
				break
			}
		}
		var retained note
		for _, said := range d.engine.notesOn(child.ID) {
			if said.showsAbove(retained) {
				retained = said
			}
		}
		d.setNote(step.Name, retained)
		select {
		case <-changed:
		case <-d.life.Done():
		case <-stop:
			stop = nil
			_ = d.cancelChild(ticket) // it fails only if the driver is leaving
		}
	}
	return schedule.Outcome{State: ledger.Waiting, Output: &ledger.Output{}}
}

func (d *driver) cancelChild(ticket ledger.Ticket) error {
	return d.insist(func() error {
		forced, err := d.run.ForcedCancellation().Exists()
		if err != nil {
			return err
		}
		return d.engine.orderCancel(d.engine.ledger.Run(ticket.ID), forced)
	})
}

// childReported takes the outcome of runChild or followChild.
func (d *driver) childReported(i int, outcome schedule.Outcome) error {
	if outcome.State != ledger.Waiting {
		d.inform(i, outcome)
		return nil
	}
	ticket := *d.history.Step(d.graph.Steps[i].Name).Callback
	over, err := d.exists(d.engine.ledger.Run(ticket.ID).Over)
	if err != nil {
		return err
	} else if !over {
		d.inform(i, outcome)
	}
	return d.await(i, ticket, ledger.Output{})
}

// joinChild ends the step if its child has ended.
func (d *driver) joinChild(child awaited) error {
	over, err := d.exists(d.engine.ledger.Run(child.ticket.ID).Over)
	switch {
	case err != nil:
		return err
	case !over && child.ticket.Expired(time.Now()):
		return d.cancelChild(child.ticket)
	case !over:
		d.watchExpiry(child)
		return nil
	}
	if d.overdue() {
		// The child may have been the first to see that time is up, which is no failure of its own.
		if err := d.readCancellations(); err != nil {
			return err
		}
	}
	var v *viewer
	if err := d.insist(func() (err error) {
		if v, err = d.engine.view(child.ticket.ID); errors.Is(err, ledger.ErrDamaged) || isRefusal(err) {
			return nil
		}
		return err
	}); err != nil {
		return err
	}
	delete(d.awaited, child.ticket.ID)
	d.inform(child.step, d.heedStrays(child.ticket.ID, d.judgeChild(child, v)))
	return nil
}

// judgeChild takes a nil viewer for a child that is lost.
func (d *driver) judgeChild(child awaited, v *viewer) schedule.Outcome {
	id := child.ticket.ID
	if v == nil || v.standing.End.Error != "" {
		failure := ledger.Fail(ledger.OutcomeUnknown, "the documents of child run %s are damaged or gone", id)
		return schedule.Outcome{State: ledger.Failed, Failure: failure, Output: &ledger.Output{}}
	}
	result, _ := json.Marshal(v.outputs(true)) // its parts are JSON that was just read
	outcome := schedule.Outcome{State: ledger.Failed, Output: &ledger.Output{Result: result}}
	switch end := v.standing.End; {
	case end.State == ledger.RunCompleted:
		outcome.State = ledger.Succeeded
	case end.State == ledger.RunFailed:
		outcome.Failure = v.firstFailure()
	case d.scheduler.Doomed(child.step):
		outcome.State = ledger.Cancelled
	case child.ticket.Expired(end.Time):
		outcome.Failure = ledger.Fail(ledger.TimedOut, "child run %s timed out after %s", id, duration.Format(d.graph.Steps[child.step].Timeout))
	default:
		outcome.Failure = ledger.Fail(ledger.FlowFailed, "child run %s was cancelled", id)
	}
	return outcome
}

func (v *viewer) firstFailure() *ledger.Failure {
	failure := ledger.Fail(ledger.FlowFailed, "child run %s failed", v.run.ID)
	for _, label := range v.outline {
		if step := v.step(label, v.history.Step(label.Name)); step.State == ledger.Failed && step.Error != nil {
			failure.Message, failure.Output = fmt.Sprintf("%s at %s: %s", failure.Message, step.Name, step.Error.Message), step.Error.Output
			break
		}
	}
	return failure
}

// fingerprint tells whether a child is given the same variables again.
func fingerprint(values map[string]json.RawMessage) string {
	if len(values) == 0 {
		return "none"
	}
	data, _ := json.Marshal(values) // they were valid when they were read
	return ident.Hash(string(data))
}
