// Package task runs the commands of a flow through the supervisor: each at most
// once, and with an outcome that outlives the daemon.
package task

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

// Supervisor is what flows need of the supervisor.
type Supervisor interface {
	Ensure(context.Context, ipc.EnsureRequest) (ipc.Result, error)
	Restart(context.Context, ipc.EnsureRequest) (ipc.Result, error)
	Status(ids ...string) ([]ipc.Entry, error)
	Await(ctx context.Context, id string, until func(ipc.Entry) bool) (ipc.Entry, error)
	Stop(ctx context.Context, id string) (ipc.Result, error)
	Prune(ids ...string) ([]string, error)
}

// Runner runs commands.
type Runner struct {
	Supervisor Supervisor
	// Stops must be told of each stop that the Supervisor makes.
	Stops   *Stops
	Dir     places.Dir
	Watcher *fswatch.Watcher
	Log     zerolog.Logger
}

// Job is one command.
type Job struct {
	// ID is its name to the supervisor. The attempts of a step share one, so
	// that they cannot overlap.
	ID string
	// Step is its name to people.
	Step string
	// Boot is the ID of the present one. Since is a time before the job began, in the ticks of proc.Now.
	Boot  string
	Since uint64
	Files Files
	Pipes *Pipes
	flow.Launch
	// Environ and Umask are as in ipc.Spec.
	Environ []byte
	Umask   string
}

// Watch says how to attend to a command.
type Watch struct {
	// Stop is closed to end the command. It has no effect once ctx has ended.
	Stop <-chan struct{}
	// Retained is told when the ID's lock is retained, and when it no longer is.
	// It must not block.
	Retained func(bool)
	// Held is told which processes keep a command that has exited 0 from being
	// over, and must not block. With StopLeftovers they are stopped instead.
	Held          func(names string)
	StopLeftovers bool
}

// Run starts the job unless it has ever been started, and returns once its tree
// is seen gone, however long a retained lock makes that. The only error is that
// of ctx, and the command then runs on for a later Adopt.
func (r Runner) Run(ctx context.Context, job Job, watch Watch) (Ending, error) {
	relay, obstacle := r.spawn(ctx, job, "TERM")
	ending, err := r.attend(ctx, job, watch, relay)
	ending.Obstacle = obstacle
	return ending, err
}

// spawn returns what, if anything, kept the job from starting. The relay must be closed.
func (r Runner) spawn(ctx context.Context, job Job, stopSignal string) (_ *relay, obstacle string) {
	if err := r.Stops.clear(job); err != nil {
		return nil, err.Error()
	}
	relay, err := openRelay(job, r.Dir.Output(job.ID))
	if err != nil {
		return nil, err.Error()
	}
	// With no readiness to wait for this is quick, and giving up on it would
	// leave us unsure whether there is a child.
	result, err := r.Supervisor.Ensure(context.WithoutCancel(ctx), ipc.EnsureRequest{
		ID:        job.ID,
		Ephemeral: true,
		Spec: ipc.Spec{
			Command: shimmed(job, relay.set, r.Stops.mark(job.ID)), Verbatim: true, Ready: "none", StopSignal: stopSignal,
			Cwd: job.Cwd, Env: job.Env, Environ: job.Environ, Umask: "077",
		},
	})
	if err != nil {
		return relay, err.Error()
	}
	return relay, result.Message
}

// Adopt is Run for a job that an earlier daemon may have started. It needs only
// the job's names, Since and Files, and starts nothing.
func (r Runner) Adopt(ctx context.Context, job Job, watch Watch) (Ending, error) {
	return r.attend(ctx, job, watch, nil)
}

func (r Runner) attend(ctx context.Context, job Job, watch Watch, relay *relay) (Ending, error) {
	defer r.bound(job).Close()
	var minding sync.WaitGroup
	watching, finish := context.WithCancel(ctx)
	minder := &minder{Runner: r, job: job, watch: watch}
	minding.Go(func() { minder.mind(watching, ctx) })

	var last ipc.Entry
	r.insist(ctx, job, func() (err error) {
		last, err = r.Supervisor.Await(ctx, job.ID, func(entry ipc.Entry) bool {
			minder.entry.Store(&entry)
			watch.Retained(entry.State == ipc.StateRetained)
			return gone(entry)
		})
		return err
	})
	finish()
	minding.Wait()
	relay.Close()

	var final status
	r.insist(ctx, job, func() (err error) {
		if final, err = readStatus(job.Files); err != nil {
			return err
		}
		if relay != nil {
			final.pipes = relay.set
		}
		// The pipes that were drained may have been lent to another command since.
		if final.Started && !final.drained() && final.pipes != "" {
			final.Strays, err = recordStrays(job, final.pipes)
		}
		return err
	})
	var ending Ending
	r.insist(ctx, job, func() (err error) {
		ending, err = r.collect(job, final, last)
		return err
	})
	ending.HeldBy = minder.heldBy
	if ctx.Err() == nil && relay != nil && ending.Strays == "" {
		job.Pipes.giveBack(relay.set, final.drained() && ending.Succeeded())
	}
	return ending, ctx.Err()
}

// stop fails unless the supervisor has taken the stop on. It has not if someone else holds the ID's lock file.
func (r Runner) stop(ctx context.Context, id string) error {
	result, err := r.Supervisor.Stop(ctx, id)
	if err == nil && result.Outcome == ipc.OutcomeOccupied {
		return errors.New(result.Message)
	}
	return err
}

// insist tries until it succeeds or ctx ends. A failure to look is no outcome.
func (r Runner) insist(ctx context.Context, job Job, try func() error) {
	for ctx.Err() == nil {
		err := try()
		if err == nil || ctx.Err() != nil {
			return
		}
		r.Log.Warn().Err(err).Str("id", job.ID).Msg("cannot attend to a task; trying again")
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

// Read runs a command that only reads, such as a probe. Unlike a task it may
// run again under the same Files, and it is killed when ctx ends.
func (r Runner) Read(ctx context.Context, job Job) (ending Ending, err error) {
	if err := removeAll(job.Files.status(), job.Files.Stdout(), job.Files.Stderr()); err != nil {
		return Ending{}, err
	}
	defer r.bound(job).Close()
	relay, obstacle := r.spawn(ctx, job, "KILL")
	if relay != nil {
		defer func() { job.Pipes.giveBack(relay.set, ending.Succeeded()) }()
	}
	last, err := r.Supervisor.Await(ctx, job.ID, func(entry ipc.Entry) bool {
		return gone(entry) || entry.State == ipc.StateRetained
	})
	if relay.Close(); err != nil {
		r.CutOff(ctx, job)
		return Ending{}, err
	}
	if !gone(last) {
		return Ending{}, fmt.Errorf("the lock of %s is retained: see `holdfast status --retained`", job.ID)
	}
	final, err := readStatus(job.Files)
	if err != nil {
		return Ending{}, err
	}
	ending, err = r.collect(job, final, last)
	ending.Obstacle = obstacle
	return ending, err
}

// CutOff ends a Read, whichever daemon began it, even if ctx has ended.
func (r Runner) CutOff(ctx context.Context, job Job) {
	if err := r.stop(context.WithoutCancel(ctx), job.ID); err != nil {
		r.Log.Warn().Err(err).Str("id", job.ID).Msg("cannot stop a probe")
	}
	r.forget(job)
}

func gone(entry ipc.Entry) bool {
	return entry.State == ipc.StateDormant || entry.State == ipc.StateBackoff
}

func (r Runner) bound(job Job) *output.Bound {
	return output.Keep(job.Files.Stdout(), output.Limit, r.Watcher, func(err error) {
		r.Log.Warn().Err(err).Str("id", job.ID).Msg("cannot bound a task's output")
	})
}

// collect can be repeated after a crash: it leaves the status file, which also
// keeps the attempt from ever starting again.
func (r Runner) collect(job Job, final status, last ipc.Entry) (ending Ending, err error) {
	ending = final.Ending
	if ending.Interrupted, err = r.Stops.noted(job); err != nil {
		return ending, err
	}
	if ending.Interrupted && final.over() {
		settled, err := exists(job.Files.settlement())
		if err != nil {
			return ending, err
		}
		ending.Interrupted = !settled
		if settled && final.draining { // The leftovers took SIGKILL, and so did the shim.
			ending.Code = new(0)
			ending.Lost = final.dropped
		}
	}
	// The shim records nothing if it is killed or the disk is full.
	if exit := last.LastExit; ending.Started && ending.Code == nil && ending.Signal == "" && exit != nil {
		if ending.Code = exit.Code; exit.Signal != nil {
			ending.Signal = *exit.Signal
		}
	}
	r.forget(job)
	return ending, nil
}

// forget takes the job's stderr from the supervisor and has it drop the ID.
func (r Runner) forget(job Job) {
	_ = removeAll(job.Files.stdin()) // a purge takes what is left
	if log := r.Dir.Output(job.ID); output.Size(log) > 0 {
		if err := os.Rename(log, job.Files.Stderr()); err != nil {
			r.Log.Warn().Err(err).Str("id", job.ID).Msg("cannot keep a task's stderr")
		}
	}
	if _, err := r.Supervisor.Prune(job.ID); err != nil {
		r.Log.Debug().Err(err).Str("id", job.ID).Msg("cannot prune a task's ID")
	}
}
