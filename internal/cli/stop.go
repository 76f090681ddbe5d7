package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/base/stoporder"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) stopCommand() *cobra.Command {
	var service string
	command := &cobra.Command{
		Use:   "stop ID...",
		Short: "Stop the whole tree of each ID",
		Long: `Withdraw each ID's order, send its tree the stop signal, and return once the
tree is seen gone. Requests that a gateway has open finish first. SIGKILL
follows at half of the grace, unless the ID was started with --no-force-kill. If
anything outlives the grace, the lock is retained and this exits 4. Stopping a
dormant ID succeeds, and resets the crash-loop brake. An ID is stopped before
those that it requires. --json prints one object for each ID.`,
		Example: "  holdfast stop cache agent@42\n  holdfast stop --service agent",
		Args: func(command *cobra.Command, args []string) error {
			if command.Flags().Changed("service") {
				return nil
			}
			return cobra.MinimumNArgs(1)(command, args)
		},
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			ids, err := parseIDs(args)
			if command.Flags().Changed("service") {
				ids, err = a.instancesOf(ctx, service, args, "live", func(entry ipc.Entry) bool { return entry.State != ipc.StateDormant })
			}
			if err != nil || len(ids) == 0 {
				return err
			}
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
	command.Flags().StringVar(&service, "service", "", "stop every instance of the service with this `name`")
	return command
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
