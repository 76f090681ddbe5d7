package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

// rollout restarts the instances of a service.
type rollout struct {
	*app
	service  string
	outdated bool
	parallel int

	ids []string
	// mu guards the output, and the fields below.
	mu              sync.Mutex
	begun, finished int
	failure         error
}

func (r *rollout) declare(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&r.service, "service", "", "restart the live instances of the service with this `name`")
	flags.BoolVar(&r.outdated, "outdated", false, "with --service, only those that were started before its last change")
	flags.IntVar(&r.parallel, "parallel", 1, "with --service, restart so `many` at a time")
}

// wanted checks the flags, and reports whether they ask for a rollout.
func (r *rollout) wanted(command *cobra.Command) (bool, error) {
	flags := command.Flags()
	switch {
	case r.parallel < 1:
		return false, usagef("--parallel must be at least 1")
	case !flags.Changed("service") && (flags.Changed("outdated") || flags.Changed("parallel")):
		return false, usagef("--outdated and --parallel need --service NAME")
	}
	return flags.Changed("service"), nil
}

func (r *rollout) isDue(entry ipc.Entry) bool {
	return isLive(entry) && (entry.Outdated || !r.outdated)
}

// run begins no restart once one has failed. Request makes that of one ID.
func (r *rollout) run(ctx context.Context, args []string, request func(id string) (ipc.EnsureRequest, error)) error {
	kind := "live"
	if r.outdated {
		kind = "outdated; a change to its file counts after `holdfast reload`"
	}
	var err error
	if r.ids, err = r.instancesOf(ctx, r.service, args, kind, r.isDue); err != nil {
		return err
	}
	// A mistake in the flags shows before anything is restarted.
	requests := make([]ipc.EnsureRequest, len(r.ids))
	for i, id := range r.ids {
		if requests[i], err = request(id); err != nil {
			return err
		}
	}
	var workers sync.WaitGroup
	for range min(r.parallel, len(r.ids)) {
		workers.Go(func() {
			for i, ok := r.next(); ok; i, ok = r.next() {
				r.restart(ctx, requests[i])
			}
		})
	}
	workers.Wait()
	if left := r.ids[r.begun:]; len(left) > 0 {
		r.warnf("%s not restarted, from %s on", counted(len(left), "more instance"), shell.Printable(left[0]))
	}
	return r.failure
}

func (r *rollout) next() (index int, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failure != nil || r.begun == len(r.ids) {
		return 0, false
	}
	r.begun++
	return r.begun - 1, true
}

func (r *rollout) restart(ctx context.Context, request ipc.EnsureRequest) {
	// It may have been stopped, or replaced, while it waited for its turn.
	now, err := ask(ctx, r.app, func(client *ipc.Client) (ipc.Status, error) { return client.Status(ctx, request.ID) })
	due := err == nil && r.isDue(now.IDs[0])
	var result ipc.Result
	if due {
		done := func() {}
		if r.parallel == 1 {
			done = r.showProgress(ctx, request.ID)
		}
		request.Existing = true // It may be removed at any moment, and must not come back for this.
		result, err = r.request(ctx, restartOnce(), request)
		done()
	}
	if refusal, _ := errors.AsType[*ipc.Error](err); refusal != nil && refusal.Kind == ipc.KindUnknownID {
		due, err = false, nil
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.finished++
	word := "skipped, since it has stopped or been replaced"
	switch {
	case err != nil:
		err = r.report(fmt.Errorf("%s: %w", shell.Printable(request.ID), err))
	case due:
		word, err = "restarted", r.conclude(result)
	}
	if err != nil {
		word = "failed"
	}
	r.failure = cmp.Or(r.failure, err)
	if !r.json {
		fmt.Fprintf(r.stdout, "[%d/%d] %s %s\n", r.finished, len(r.ids), shell.Printable(request.ID), word)
	}
}

// restartOnce returns a restart that may be sent again after a crash of the daemon. If a new
// life has begun since the first try, that is the one asked for, unless the request changes what is run.
func restartOnce() sender {
	var before *uint64
	return func(client *ipc.Client, ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
		if changes, err := json.Marshal(request.Spec); err != nil || string(changes) != "{}" {
			return client.Restart(ctx, request)
		}
		status, err := client.Status(ctx, request.ID)
		if err != nil {
			return ipc.Result{}, err
		}
		now := status.IDs[0].Generation
		if before != nil && now > *before {
			return client.Ensure(ctx, request)
		}
		before = &now
		return client.Restart(ctx, request)
	}
}
