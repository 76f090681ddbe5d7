package cli

import "github.com/spf13/cobra"

func (a *app) commands() []*cobra.Command {
	return []*cobra.Command{
		a.ensureCommand(), a.startCommand(), a.execCommand(), a.stopCommand(), a.restartCommand(),
		a.disableCommand(), a.enableCommand(), a.removeCommand(),
		a.statusCommand(), a.topCommand(), a.resolveCommand(), a.logsCommand(), a.eventsCommand(), a.pruneCommand(),
		a.systemdCommand(), a.doctorCommand(), a.completionCommand(),
		a.daemonCommand(), a.reloadCommand(), a.shutdownCommand(), a.versionCommand(),
		a.validateCommand(), a.fmtCommand(), a.lspCommand(),
		a.flowCommand(), a.fleetCommand(), a.waitCommand(),
		a.gatewayCommand(), a.connectCommand(),
	}
}

// groupOf makes group a command that only holds others.
func groupOf(group *cobra.Command, members ...*cobra.Command) *cobra.Command {
	// Without these, a misspelt subcommand would print the help and exit 0.
	group.Args = cobra.NoArgs
	group.RunE = func(command *cobra.Command, _ []string) error { return command.Help() }
	group.AddCommand(members...)
	return group
}
