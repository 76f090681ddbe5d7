package cli

import (
	"context"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

func (a *app) flowCancelCommand() *cobra.Command {
	var force bool
	command := &cobra.Command{
		Use:   "cancel RUN",
		Short: "Stop a run",
		Long: `Stop a run's tasks, refuse its callbacks and start nothing more. It returns once
the processes are seen gone. Services that the run ensured stay up. Cancelling a
run that has ended changes nothing. Child flows are cancelled too, and formulas
with an on_cancel edge run before it returns. Cancelling again only waits for
those; --force stops them too.

Exits 4 if a task's lock is retained; the run then ends when that is resolved.`,
		Example: `  holdfast flow cancel "$run"`,
		Args:    runArgument(1),
		RunE: func(command *cobra.Command, args []string) error {
			return a.cancelRun(command.Context(), args[0], force)
		},
	}
	command.Flags().BoolVar(&force, "force", false, "stop the on_cancel handlers too, or keep them from starting")
	return command
}

func (a *app) cancelRun(ctx context.Context, id string, force bool) error {
	summary, err := post[run.Summary](ctx, a, "/v1/runs/"+id+"/cancel?force="+strconv.FormatBool(force), struct{}{})
	if err != nil {
		return err
	}
	var retries []string
	err = a.followRun(ctx, id, func(update run.Update) bool {
		if update.Run == nil {
			return update.Step != nil && update.Step.Retained
		}
		summary = update.Run.Summary
		retries = update.Run.Retries
		return slices.ContainsFunc(update.Run.Steps, func(step run.Step) bool { return step.Retained })
	})
	if err != nil {
		return err
	}
	if a.json {
		if err := printJSON(a, summary); err != nil {
			return err
		}
	}
	switch {
	case !summary.State.Ended():
		a.warnf("run %s cannot end while the lock of a task is retained: see `holdfast status --retained`", id)
		return exitRetained
	case summary.State != ledger.RunCancelled:
		a.warnf("run %s had already %s", id, summary.State)
	}
	if len(retries) > 0 {
		a.warnf("its latest retry is run %s, which this does not cancel", retries[len(retries)-1])
	}
	return nil
}
