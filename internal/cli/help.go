package cli

import (
	"slices"

	"github.com/spf13/cobra"
)

// Commands returns the tree of commands, to generate documentation from.
func Commands() *cobra.Command { return new(app).rootCommand() }

// addGrouped adds commands to root under the headings of its help, in the order
// that a newcomer needs them.
func addGrouped(root *cobra.Command, commands []*cobra.Command) {
	cobra.EnableCommandSorting = false
	for _, group := range []struct {
		title string
		names []string
	}{
		{"Run processes", []string{"ensure", "connect", "start", "exec", "stop", "restart"}},
		{"Look after keys", []string{"disable", "enable", "remove"}},
		{"Look and repair", []string{"status", "top", "logs", "events", "wait", "resolve", "prune", "fleet"}},
		{"Services and flows", []string{"validate", "fmt", "lsp", "reload", "gateway", "flow"}},
		{"Set up", []string{"daemon", "shutdown", "systemd", "doctor", "completion", "version"}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title + ":"})
		root.SetHelpCommandGroupID(group.title) // so that it ends in the last
		for _, name := range group.names {
			if at := slices.IndexFunc(commands, func(command *cobra.Command) bool { return command.Name() == name }); at >= 0 {
				commands[at].GroupID = group.title
				root.AddCommand(commands[at])
			}
		}
	}
	root.AddCommand(slices.DeleteFunc(commands, (*cobra.Command).HasParent)...)
}
