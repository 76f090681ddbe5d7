package cli

import (
	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) disableCommand() *cobra.Command {
	var reason string
	command := oneID(a, "/v1/disable", func(id string) daemon.DisableRequest { return daemon.DisableRequest{ID: id, Reason: reason} }, &cobra.Command{
		Use:   "disable ID",
		Short: "Stop ID, and keep it down until it is enabled",
		Long: `Drain and stop ID, and return once it is seen gone. It stays down through
crashes, reboots and prunes: ensure exits 5, the gateway answers 503, and an order
waits. Only exec can still take it, as for a backup.`,
		Example: `  holdfast disable app@alice --reason "unpaid since March"`,
	})
	command.Flags().StringVar(&reason, "reason", "", "say `why`, for status and for whoever ensures it")
	return command
}

func (a *app) enableCommand() *cobra.Command {
	return oneID(a, "/v1/enable", func(id string) daemon.IDRequest { return daemon.IDRequest{ID: id} }, &cobra.Command{
		Use:     "enable ID",
		Short:   "Let a disabled ID start again",
		Long:    `Undo "holdfast disable". ID is started by its next request, or at once if it has an order.`,
		Example: "  holdfast enable app@alice",
	})
}

func (a *app) removeCommand() *cobra.Command {
	var data bool
	command := oneID(a, "/v1/remove", func(id string) daemon.RemoveRequest { return daemon.RemoveRequest{ID: id, Data: data} }, &cobra.Command{
		Use:   "remove ID",
		Short: "Stop ID and forget it, in one step",
		Long: `Drain and stop ID, and forget it: its order, output, last command, generation and
suspension. No request can start it in between, and afterwards it is as if it
had never run. Once begun, a removal is finished even if this command or the
daemon dies. If the lock is retained this exits 4, and the removal follows its release.

--data also deletes the data_dir that is recorded for ID, once nothing of it
runs, and never through a link or a mount.`,
		Example: "  holdfast remove app@alice --data",
	})
	command.Flags().BoolVar(&data, "data", false, "delete its data directory too")
	return command
}

// oneID makes a command that sends one request about its ID, which is safe to repeat.
func oneID[Request any](a *app, path string, request func(id string) Request, command *cobra.Command) *cobra.Command {
	command.Args = cobra.ExactArgs(1)
	command.RunE = func(command *cobra.Command, args []string) error {
		id, err := parseID(args[0])
		if err != nil {
			return err
		}
		done := a.showProgress(command.Context(), id)
		result, err := post[ipc.Result](command.Context(), a, path, request(id))
		done()
		if err != nil {
			return err
		}
		return a.conclude(result)
	}
	return command
}
