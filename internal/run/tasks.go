package run

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/schedule"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// maxUnreadStdout is the most that the journal keeps of output that no step uses.
const maxUnreadStdout = 4 << 10

const leftoversAdvice = `give the task leftovers = "stop"`

// retryDelay comes before an attempt, and does not count towards its timeout.
func retryDelay(attempt int) time.Duration {
	if attempt < 2 {
		return 0
	}
	return min(100*time.Millisecond<<min(attempt-2, 7), 10*time.Second)
}

// limit bounds an attempt that has run for a while by the step's timeout, and
// by the expiry of its callback if it has one.
func limit(ctx context.Context, step *flow.Step, ran time.Duration, ticket *ledger.Ticket) (context.Context, context.CancelFunc) {
	left := time.Duration(math.MaxInt64)
	if step.Timeout > 0 {
		left = step.Timeout - max(ran, 0)
	}
	if ticket != nil && !ticket.Expires.IsZero() {
		left = min(left, time.Until(ticket.Expires))
	}
	return context.WithTimeout(ctx, left)
}

func (d *driver) runCommand(ctx context.Context, next *start) schedule.Outcome {
	step := &d.graph.Steps[next.step]
	job := d.job(step.Name, next.attempt, next.launch)
	if err := job.Files.WriteStdin(job.Stdin); err != nil {
		return failed(ledger.Fail(ledger.StartFailed, "cannot store the command's stdin: %v", err))
	}
	job.Stdin, next.launch.Stdin = "", "" // it may be large, and the command long
	job.Since = proc.Now()
	if next.ticket != nil {
		job.Env[envCallbackID], job.Env[EnvCallbackToken] = next.ticket.ID, next.token
		if address := d.callbackURL(next.ticket); address != "" {
			job.Env[envCallbackURL] = address
		}
	}
	ctx, cancel := limit(ctx, step, 0, next.ticket)
	defer cancel()
	// An error means that the driver is leaving, and will drop the outcome.
	ending, _ := d.engine.options.Runner.Run(d.life, job, d.watch(ctx, step, job))
	return d.judge(ctx, next.step, job.Files, ending)
}

func (d *driver) adoptCommand(ctx context.Context, i int, past ledger.Progress) schedule.Outcome {
	step, now := &d.graph.Steps[i], d.engine.now()
	job := d.job(step.Name, past.Attempt, flow.Launch{})
	job.Since = proc.TicksAt(past.Started.Uptime)
	rebooted := past.Started.Boot != now.Boot
	ran := now.Uptime - past.Started.Uptime - retryDelay(past.Attempt)
	if rebooted {
		ran = 0
	}
	ctx, cancel := limit(ctx, step, ran, past.Callback)
	defer cancel()
	ending, _ := d.engine.options.Runner.Adopt(d.life, job, d.watch(ctx, step, job))

	// The shim syncs nothing. After a loss of power a status that is there is
	// true, but a missing one or the stdout beside it proves nothing.
	recorded := ending.Code != nil || ending.Signal != ""
	switch {
	case rebooted && (!recorded || ending.Succeeded() && d.read[i]):
		return failed(ledger.Fail(ledger.OutcomeUnknown, "the host restarted before the outcome was recorded; the command may have run"))
	case !ending.Started:
		return schedule.Outcome{State: ledger.Pending}
	}
	return d.judge(ctx, i, job.Files, ending)
}

func (d *driver) watch(ctx context.Context, step *flow.Step, job task.Job) task.Watch {
	var mu sync.Mutex
	var retention, holding note
	tell := func(which *note, now note) {
		mu.Lock()
		defer mu.Unlock()
		*which = now
		d.setNote(step.Name, cmp.Or(retention, holding))
	}
	return task.Watch{
		Stop: ctx.Done(), StopLeftovers: step.StopsLeftovers,
		Retained: func(retained bool) {
			var now note
			if retained {
				now = note{text: fmt.Sprintf("no exit was seen, so the lock of %s is retained: see `holdfast status --retained`", job.ID), retained: true}
			}
			tell(&retention, now)
		},
		Held: func(names string) {
			tell(&holding, note{text: fmt.Sprintf("the command of %s has ended, but it is held by %s: end that, or %s", step.Name, names, leftoversAdvice), held: true})
		},
	}
}

// judge turns the ending of a command, which ran under ctx, into an outcome.
func (d *driver) judge(ctx context.Context, i int, files task.Files, ending task.Ending) schedule.Outcome {
	failure := &ledger.Failure{Kind: ledger.Exited, Message: "the command " + ending.String(), ExitCode: ending.Code, Signal: ending.Signal}
	switch stopped := ending.Interrupted && ctx.Err() != nil; {
	case ending.Strays != "":
		// Another attempt could run beside it.
		failure.Kind = ledger.Retained
		failure.Message += ", but what has left its tree still holds its output, and may be at work: end " + ending.Strays + " before a retry"
	case stopped && errors.Is(ctx.Err(), context.DeadlineExceeded):
		failure.Kind = ledger.TimedOut
		failure.Message = fmt.Sprintf("the command timed out after %s and %s", duration.Format(d.graph.Steps[i].Timeout), ending)
		if ending.HeldBy != "" {
			failure.Message = fmt.Sprintf("the task timed out after %s: its command had ended, but it was held by %s; %s",
				duration.Format(d.graph.Steps[i].Timeout), ending.HeldBy, leftoversAdvice)
		}
	case stopped:
		return schedule.Outcome{State: ledger.Cancelled, Output: d.forHandlers(i, files)}
	case ending.Succeeded():
		return d.succeed(i, files)
	case !ending.Started:
		failure.Kind = ledger.StartFailed
		return failed(failure)
	case ending.Code == nil && ending.Signal == "", ending.Lost:
		failure.Kind = ledger.OutcomeUnknown
	case ending.Interrupted && (ending.Signal == "TERM" || ending.Code != nil && *ending.Code == 0):
		// After any other ending, the stop may have been only for what it left behind.
		failure.Message = "the command was told to stop and " + ending.String()
	}
	failure.Output = files.Tail()
	return schedule.Outcome{State: ledger.Failed, Failure: failure, Output: d.forHandlers(i, files)}
}

func (d *driver) succeed(i int, files task.Files) schedule.Outcome {
	stdout, fits := d.readStdout(files)
	switch {
	case !fits && d.read[i]:
		return failed(ledger.Fail(ledger.TooLarge,
			"another step uses the command's stdout, which is %v: write it to a file and print the path", task.ErrTooLarge))
	case d.read[i] || len(stdout) <= maxUnreadStdout:
		return schedule.Outcome{State: ledger.Succeeded, Output: printed(stdout)}
	}
	return schedule.Outcome{State: ledger.Succeeded, Output: &ledger.Output{}}
}

// forHandlers returns the output of a command that did not succeed, if a step may still use it.
func (d *driver) forHandlers(i int, files task.Files) *ledger.Output {
	if d.tolerated[i] {
		if stdout, fits := d.readStdout(files); fits {
			return printed(stdout)
		}
	}
	return nil
}

func (d *driver) readStdout(files task.Files) (stdout []byte, fits bool) {
	_ = d.insist(func() (err error) { // it fails only if the driver is leaving
		stdout, err = files.ReadStdout()
		if fits = !errors.Is(err, task.ErrTooLarge); !fits {
			return nil
		}
		return err
	})
	return stdout, fits
}
