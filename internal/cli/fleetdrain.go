package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/ipc"
)

// evacuation moves every ID of the fleet's off this host.
type evacuation struct {
	*app
	parallel int

	// mu guards the output, and the fields below.
	mu          sync.Mutex
	done, total int
	// seenTo has each ID that has had its turn, and stuck those that could not be moved.
	seenTo, stuck map[string]bool
	// failure is the exit code of the first of those.
	failure error
}

func (a *app) drainCommand() *cobra.Command {
	e := &evacuation{app: a, stuck: map[string]bool{}, seenTo: map[string]bool{}}
	command := &cobra.Command{
		Use:   "drain",
		Short: "Cordon this host, and move all its IDs to others",
		Long: `Cordon this host, and move each ID that it holds or is the home of, as "holdfast
fleet move" does, to a host with room. No request through a gateway fails.
An ID with its own command is only stopped, for a standby to take over.

It exits 0 once the host has none left. An ID that cannot be moved stays here
and is named, as is one that an exec holds. Run it again to go on.`,
		Example: "  holdfast fleet drain && reboot",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if e.parallel < 1 {
				return usagef("--parallel must be at least 1")
			}
			return e.run(command.Context())
		},
	}
	command.Flags().IntVar(&e.parallel, "parallel", 4, "move so `many` at a time")
	return command
}

func (e *evacuation) run(ctx context.Context) error {
	host, err := post[fleet.Host](ctx, e.app, "/v1/fleet/cordon", struct{}{})
	if err != nil {
		return err
	}
	// A start that was under way may have added an ID, so it is over only when a look finds none.
	const rounds = 10
	for round := range rounds {
		ids, err := e.left(ctx, host.Name)
		if err != nil {
			return err
		}
		if len(ids) == 0 && e.failure == nil {
			e.warnf("host %s has none of the fleet's IDs, and takes none until `holdfast fleet uncordon`", host.Name)
			return nil
		}
		if len(ids) == 0 {
			e.warnf("host %s is cordoned, but still has %s", host.Name, counted(len(e.stuck), "ID"))
			return e.failure
		}
		e.total += len(ids)
		var moves errgroup.Group
		moves.SetLimit(e.parallel)
		for _, id := range ids {
			moves.Go(func() error {
				e.move(ctx, id)
				return nil
			})
		}
		if err := cmp.Or(moves.Wait(), sleep.For(ctx, time.Duration(round)*100*time.Millisecond)); err != nil {
			return err
		}
	}
	return errors.New("IDs keep coming back to this host: see `holdfast fleet status` and `holdfast events`")
}

// left lists the IDs that are still to be moved, the live ones first.
func (e *evacuation) left(ctx context.Context, host string) (ids []string, _ error) {
	// Each list is read before the one that an ID passes on to: a start that is due gets a claim, and then a home.
	here, err := get[daemon.Here](ctx, e.app, "/v1/fleet/here")
	if err != nil {
		return nil, err
	}
	status, err := e.fleetStatus(ctx)
	if err != nil {
		return nil, err
	}
	if err := status.Incomplete(); err != nil {
		return nil, fmt.Errorf("cannot yet tell which IDs this host has: %w", err)
	}
	homes, err := e.homes(ctx, host)
	for _, held := range status.IDs {
		if held.Host == host {
			ids = append(ids, held.ID)
		}
	}
	// An order may stay here as a standby, so one that has been seen to is not listed for that alone.
	ids = slices.Concat(ids, slices.DeleteFunc(here.IDs, func(id string) bool { return e.seenTo[id] }), homes.IDs)
	listed := map[string]bool{}
	return slices.DeleteFunc(ids, func(id string) bool {
		again := listed[id]
		listed[id] = true
		return again || e.stuck[id]
	}), err
}

func (e *evacuation) move(ctx context.Context, id string) {
	result, err := e.tryToMove(ctx, id)
	refusal, _ := errors.AsType[*ipc.Error](err)

	e.mu.Lock()
	defer e.mu.Unlock()
	e.done++
	e.seenTo[id] = true
	word := "stopped, for another host to take"
	switch {
	case refusal != nil && refusal.Kind == ipc.KindUnknownID, result.Reason == "elsewhere":
		word, err = "has left by itself", nil
	case err != nil:
		e.warnf("%s: %s", shell.Printable(id), shell.Printable(err.Error()))
		err = exitFailure
	case result.Outcome == ipc.OutcomeMoved:
		word, result.Message = "moved to "+result.Host, ""
		fallthrough
	default:
		err = e.conclude(result)
	}
	if err != nil {
		word = "failed"
		e.stuck[id] = true
		e.failure = cmp.Or(e.failure, err)
	}
	if !e.json {
		fmt.Fprintf(e.stdout, "[%d/%d] %s %s\n", e.done, e.total, shell.Printable(id), word)
	}
}

// tryToMove asks again if the fleet has changed under a move, as when its host is drained too, or etcd was away.
func (e *evacuation) tryToMove(ctx context.Context, id string) (ipc.Result, error) {
	const tries = 3
	for try := 1; ; try++ {
		result, err := post[ipc.Result](ctx, e.app, "/v1/fleet/move", fleet.MoveRequest{ID: id})
		refusal, _ := errors.AsType[*ipc.Error](err)
		if try == tries || refusal == nil || refusal.Kind != ipc.KindConflict && refusal.Kind != ipc.KindUnavailable {
			return result, err
		}
	}
}
