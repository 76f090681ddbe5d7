package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) pruneCommand() *cobra.Command {
	var request ipc.PruneRequest
	command := &cobra.Command{
		Use:   "prune [ID...]",
		Short: "Forget dormant IDs",
		Long: `Forget the given IDs, or all that are dormant and have no order, and print
them. That removes an ID's output, its last command and its generation, and its
next start has HOLDFAST_RESUME=0. It is safe while IDs are being started.

An ID with an idle timeout is meant to be resumed, so it is forgotten only by
name, or with --older-than. A disabled one is forgotten only by name, and stays
disabled. No prune touches a data directory.`,
		Example: "  holdfast prune\n  holdfast prune agent@42\n  holdfast prune --older-than 30d --dry-run",
		RunE: func(command *cobra.Command, args []string) (err error) {
			if request.IDs, err = parseIDs(args); err != nil {
				return err
			}
			pruned, err := post[struct {
				IDs []string `json:"ids"`
			}](command.Context(), a, "/v1/prune", request)
			if err != nil {
				return err
			}
			if a.json {
				return printJSON(a, pruned)
			}
			for _, id := range pruned.IDs {
				fmt.Fprintln(a.stdout, shell.Printable(id))
			}
			return nil
		},
	}
	command.Flags().Var(durationFlag(&request.OlderThan), "older-than", "forget only IDs that have been dormant for longer than this")
	command.Flags().BoolVar(&request.DryRun, "dry-run", false, "print the IDs, and forget nothing")
	return command
}
