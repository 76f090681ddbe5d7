// Package task runs the commands of a flow through the supervisor: each at most
// once, and with an outcome that outlives the daemon.
package task

import (
	"context"
	"fmt"
	"os"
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
	Await(ctx context.Context, id string, until func(ipc.Entry) bool) (ipc.Entry, error)
	Stop(ctx context.Context, id string) (ipc.Result, error)
	Prune(ids ...string) ([]string, error)
}

// Runner runs commands.
type Runner struct {
	Supervisor Supervisor
	Dir        places.Dir
	Watcher    *fswatch.Watcher
	Log        zerolog.Logger
}

// Job is one command.
type Job struct {
	// ID is its name to the supervisor. The attempts of a step share one, so
	// that they cannot overlap.
	ID    string
	Files Files
	flow.Launch
	// Environ and Umask are as in ipc.Spec.
	Environ []byte
	Umask   string
}

// Ending is what is known of a command whose tree has been seen gone.
type Ending struct {
	Started bool
	// With neither Code nor Signal, nobody saw how it ended.
	Code   *int
	Signal string
	// Stopped says that it was told to stop before it had ended.
	Stopped bool
	// Interrupted says that this daemon or an earlier one was about to stop it,
	// so that even a status of 0 does not mean that its work is done.
	Interrupted bool
	// Obstacle is why the supervisor did not start it.
	Obstacle string
}

// Succeeded reports whether the command exited 0 of its own accord.
func (e Ending) Succeeded() bool { return e.Code != nil && *e.Code == 0 && !e.Interrupted }

// String completes a sentence that begins with the command.
func (e Ending) String() string {
	switch {
	case !e.Started && e.Obstacle != "":
		return "could not start: " + e.Obstacle
	case !e.Started:
		return "could not start"
	case e.Signal != "":
		return "was killed by signal " + e.Signal
	case e.Code == nil:
		return "ended with a status that nobody saw"
	case *e.Code == 126:
		return "exited with status 126 (not executable)"
	case *e.Code == 127:
		return "exited with status 127 (program or interpreter not found)"
	}
	return fmt.Sprintf("exited with status %d", *e.Code)
}

// Watch says how to attend to a command.
type Watch struct {
	// Stop is closed to end the command. It has no effect once ctx has ended.
	Stop <-chan struct{}
	// Retained is told when the ID's lock is retained, and when it no longer is.
	// It must not block.
	Retained func(bool)
}

// Run starts the job unless it has ever been started, and returns once its tree
// is seen gone, however long a retained lock makes that. The only error is that
// of ctx, and the command then runs on for a later Adopt.
func (r Runner) Run(ctx context.Context, job Job, watch Watch) (Ending, error) {
	_ = os.Remove(job.Files.interruption()) // left if a shutdown came before the start
	obstacle := r.spawn(ctx, job, "TERM")
	ending, err := r.Adopt(ctx, job, watch)
	ending.Obstacle = obstacle
	return ending, err
}

// spawn returns what, if anything, kept the job from starting.
func (r Runner) spawn(ctx context.Context, job Job, stopSignal string) (obstacle string) {
	// With no readiness to wait for this is quick, and giving up on it would
	// leave us unsure whether there is a child.
	result, err := r.Supervisor.Ensure(context.WithoutCancel(ctx), ipc.EnsureRequest{
		ID:        job.ID,
		Ephemeral: true,
		Spec: ipc.Spec{
			Command: shimmed(job), Verbatim: true, Ready: "none", StopSignal: stopSignal,
			Cwd: job.Cwd, Env: job.Env, Environ: job.Environ, Umask: "077",
		},
	})
	if err != nil {
		return err.Error()
	}
	return result.Message
}

// Adopt is Run for a job that an earlier daemon may have started. It needs only
// the job's ID and Files, and starts nothing.
func (r Runner) Adopt(ctx context.Context, job Job, watch Watch) (Ending, error) {
	defer r.bound(job).Close()
	stopped := make(chan bool, 1)
	watching, finish := context.WithCancel(ctx)
	go func() {
		select {
		case <-watching.Done():
			stopped <- false
		case <-watch.Stop:
			unfinished := ctx.Err() == nil && r.Interrupt(job.Files)
			r.insist(watching, job, func() (err error) {
				if ctx.Err() == nil {
					_, err = r.Supervisor.Stop(ctx, job.ID)
				}
				return err
			})
			stopped <- unfinished
		}
	}()

	var last ipc.Entry
	r.insist(ctx, job, func() (err error) {
		last, err = r.Supervisor.Await(ctx, job.ID, func(entry ipc.Entry) bool {
			watch.Retained(entry.State == ipc.StateRetained)
			return gone(entry)
		})
		return err
	})
	finish()
	wasStopped := <-stopped

	var ending Ending
	r.insist(ctx, job, func() (err error) {
		ending, err = r.collect(job, last)
		return err
	})
	_, unmarked := os.Lstat(job.Files.interruption())
	ending.Stopped, ending.Interrupted = wasStopped, unmarked == nil
	return ending, ctx.Err()
}

// Interrupt comes before a command is stopped, and tells whichever daemon sees it
// end. It returns false for one that has ended, and only has leftovers to stop.
func (r Runner) Interrupt(files Files) bool {
	if before, _ := readStatus(files); before.Code != nil || before.Signal != "" {
		return false
	}
	if err := os.WriteFile(files.interruption(), nil, 0o600); err != nil {
		r.Log.Warn().Err(err).Msg("cannot record that a task is being stopped")
	}
	return true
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
func (r Runner) Read(ctx context.Context, job Job) (Ending, error) {
	if err := job.Files.remove(); err != nil {
		return Ending{}, err
	}
	defer r.bound(job).Close()
	obstacle := r.spawn(ctx, job, "KILL")
	last, err := r.Supervisor.Await(ctx, job.ID, func(entry ipc.Entry) bool {
		return gone(entry) || entry.State == ipc.StateRetained
	})
	if err != nil {
		r.CutOff(ctx, job)
		return Ending{}, err
	}
	if !gone(last) {
		return Ending{}, fmt.Errorf("the lock of %s is retained: see `holdfast status --retained`", job.ID)
	}
	ending, err := r.collect(job, last)
	ending.Obstacle = obstacle
	return ending, err
}

// CutOff ends a Read, whichever daemon began it, even if ctx has ended.
func (r Runner) CutOff(ctx context.Context, job Job) {
	if _, err := r.Supervisor.Stop(context.WithoutCancel(ctx), job.ID); err != nil {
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
func (r Runner) collect(job Job, last ipc.Entry) (Ending, error) {
	ending, err := readStatus(job.Files)
	if err != nil {
		return ending, err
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
	if log := r.Dir.Output(job.ID); output.Size(log) > 0 {
		if err := os.Rename(log, job.Files.Stderr()); err != nil {
			r.Log.Warn().Err(err).Str("id", job.ID).Msg("cannot keep a task's stderr")
		}
	}
	if _, err := r.Supervisor.Prune(job.ID); err != nil {
		r.Log.Debug().Err(err).Str("id", job.ID).Msg("cannot prune a task's ID")
	}
}
