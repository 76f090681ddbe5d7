package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/base/stoporder"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) stopCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "stop ID...",
		Short: "Stop the whole tree of each ID",
		Long: `Withdraw each ID's order, send its tree the stop signal, and return once the
tree is seen gone. SIGKILL follows at half of the grace, unless the ID was
started with --no-force-kill. If anything outlives the grace, the lock is
retained and this exits 4. Stopping a dormant ID succeeds, and resets the
crash-loop brake. An ID is stopped before those that it requires. --json prints
one object for each ID.`,
		Example: "  holdfast stop cache agent@42",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ids, err := parseIDs(args)
			if err != nil {
				return err
			}
			ctx := command.Context()
			requires, err := a.requirements(ctx, ids)
			if err != nil {
				return err
			}
			done := a.showProgress(ctx, ids[0])
			results, failures := make([]ipc.Result, len(ids)), make([]error, len(ids))
			stoporder.Run(ids, requires, 64, func(i int) {
				results[i], failures[i] = ask(ctx, a, func(client *ipc.Client) (ipc.Result, error) { return client.Stop(ctx, ids[i]) })
			})
			done()
			for i, result := range results {
				if failures[i] != nil {
					failures[i] = a.report(failures[i])
				} else {
					failures[i] = a.conclude(result)
				}
			}
			return cmp.Or(failures...)
		},
	}
}

// requirements says what each of several IDs requires, and what those do in turn.
func (a *app) requirements(ctx context.Context, ids []string) (map[string][]string, error) {
	requires := map[string][]string{}
	for unknown := ids; len(ids) > 1 && len(unknown) > 0; {
		status, err := ask(ctx, a, func(client *ipc.Client) (ipc.Status, error) { return client.Status(ctx, unknown...) })
		if err != nil {
			return nil, err
		}
		unknown = nil
		for _, entry := range status.IDs {
			requires[entry.ID], unknown = entry.Requires, append(unknown, entry.Requires...)
		}
		unknown = slices.DeleteFunc(unknown, func(id string) bool { _, known := requires[id]; return known })
	}
	return requires, nil
}

func (a *app) resolveCommand() *cobra.Command {
	var request ipc.ResolveRequest
	command := &cobra.Command{
		Use:   "resolve ID",
		Short: "Try to end the retention of a lock",
		Long: `Look at a retained lock again, and exit 0 if it is released or 4 if not.

--kill first sends SIGKILL to the tree. --attest is your word, kept in the
history, that nothing of the ID runs; it is refused while holdfast can see a
process of the ID. If your word is wrong, the ID can run twice.`,
		Example: `  holdfast resolve db --kill
  holdfast resolve db --attest "docker ps shows no such container"`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) (err error) {
			if request.ID, err = parseID(args[0]); err != nil {
				return err
			}
			if command.Flags().Changed("attest") && strings.TrimSpace(request.Attest) == "" {
				return usagef("--attest needs your reason for saying that nothing runs")
			}
			ctx := command.Context()
			result, err := ask(ctx, a, func(client *ipc.Client) (ipc.Result, error) { return client.Resolve(ctx, request) })
			if err != nil {
				return err
			}
			if result.Outcome == ipc.OutcomeReleased && result.Message == "" {
				a.warnf("%s: the lock is released", shell.Printable(result.ID))
			}
			return a.conclude(result)
		},
	}
	command.Flags().BoolVar(&request.Kill, "kill", false, "send SIGKILL to the tree first")
	command.Flags().StringVar(&request.Attest, "attest", "", "give your word, and `why`, that nothing runs")
	return command
}

func (a *app) pruneCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "prune [ID...]",
		Short: "Forget dormant IDs",
		Long: `Forget the given IDs, or all that are dormant and have no order, and print
them. That removes an ID's output, its last command and its generation, and its
next start has HOLDFAST_RESUME=0. It is safe while IDs are being started.`,
		Example: "  holdfast prune\n  holdfast prune agent@42",
		RunE: func(command *cobra.Command, args []string) error {
			ids, err := parseIDs(args)
			if err != nil {
				return err
			}
			ctx := command.Context()
			pruned, err := ask(ctx, a, func(client *ipc.Client) ([]string, error) { return client.Prune(ctx, ids...) })
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(a, map[string][]string{"ids": pruned})
			}
			for _, id := range pruned {
				fmt.Fprintln(a.stdout, shell.Printable(id))
			}
			return nil
		},
	}
}
