package cli

import (
	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/lang/lsp"
)

func (a *app) lspCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "lsp",
		Short: "Serve an editor as the language server for service and flow files",
		Long: `Speak the Language Server Protocol on stdin and stdout. An editor starts this
command, and gets the mistakes that validate would find, completion, help,
definitions and the layout of fmt. Nothing in the files runs, and the daemon is
not used.`,
		Example: `  holdfast lsp`,
		Args:    cobra.NoArgs,
		// It needs no state directory, and an editor may give it no $HOME to find one by.
		PersistentPreRun: func(*cobra.Command, []string) {},
		RunE: func(*cobra.Command, []string) error {
			if err := lsp.Serve(a.stdin, a.stdout); err != nil {
				a.warnf("%v", err)
				return exitFailure
			}
			return nil
		},
	}
	// Some editors add this to any server's command.
	command.Flags().Bool("stdio", false, "")
	_ = command.Flags().MarkHidden("stdio")
	return command
}
