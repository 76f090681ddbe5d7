package cli

import (
	"context"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/top"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion SHELL",
		Short: "Print the completion script for bash, zsh or fish",
		Long: `Print a script that completes commands, flags and their values, IDs, service
names and runs. Completing never starts the daemon. The script for bash needs the
package bash-completion.`,
		Example: `  source <(holdfast completion bash)
  holdfast completion zsh > "${fpath[1]}/_holdfast"
  holdfast completion fish > ~/.config/fish/completions/holdfast.fish`,
		Args:      cobra.ExactArgs(1),
		ValidArgs: []string{"bash", "zsh", "fish"},
		RunE: func(command *cobra.Command, args []string) error {
			switch root := command.Root(); args[0] {
			case "bash":
				return root.GenBashCompletionV2(a.stdout, true)
			case "zsh":
				return root.GenZshCompletion(a.stdout)
			case "fish":
				return root.GenFishCompletion(a.stdout, true)
			}
			return usagef("unknown shell %q: use bash, zsh or fish", args[0])
		},
	}
}

// offerCompletions wires up a command and those below it. It runs only when a
// shell asks, and goes by each command's usage line, so the two cannot disagree.
func (a *app) offerCompletions(command *cobra.Command) {
	if command.ValidArgsFunction == nil && command.ValidArgs == nil {
		command.ValidArgsFunction = a.completeOperand
	}
	command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		_ = command.RegisterFlagCompletionFunc(flag.Name, flagValues(flag)) // fails only if it has its own
	})
	for _, below := range command.Commands() {
		a.offerCompletions(below)
	}
}

func flagValues(flag *pflag.Flag) cobra.CompletionFunc {
	switch placeholder, _ := pflag.UnquoteUsage(flag); placeholder {
	case "directory":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	case "path", "file":
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	}
	values := map[string][]string{
		"ready":        {"socket", "notify", "none", "tcp:", "http:", "check:"},
		"port":         {"auto"},
		"stop-mode":    {"tree", "main"},
		"health-check": {"http:", "check:"},
		"state":        stateNames(),
		"sort":         top.Orders(),
		"restart":      {"never", "on-failure", "always"},
		"stop-signal":  {"TERM", "INT", "HUP", "QUIT", "USR1", "USR2", "KILL"},
		"format":       {"text", "json", "dot", "mermaid"},
	}[flag.Name]
	return func(_ *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		return offer(values, typed)
	}
}

// offer leaves the cursor in a word that is only a beginning, such as "tcp:".
func offer(candidates []cobra.Completion, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	matches := slices.DeleteFunc(slices.Clone(candidates), func(candidate string) bool { return !strings.HasPrefix(candidate, typed) })
	if len(matches) == 1 && strings.HasSuffix(matches[0], ":") {
		return matches, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
	return matches, cobra.ShellCompDirectiveNoFileComp
}

func (a *app) completeOperand(command *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	_, operands, _ := strings.Cut(command.Use, " ")
	first, _, _ := strings.Cut(operands, " ")
	if len(args) > 0 && !strings.Contains(first, "...") {
		if strings.Contains(operands, "CMD") {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	// A stuck daemon must not freeze the prompt, nor a warning garble it.
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	a.stderr = io.Discard
	a.dir, _ = places.State(a.dirFlag) // which has only now been parsed
	var described map[string]string
	switch strings.Trim(first, "[.]") {
	case "PATH":
		return []string{"hcl"}, cobra.ShellCompDirectiveFilterFileExt
	case "ID":
		described = a.describeIDs(ctx, command.Name())
	case "RUN":
		described = a.describeRuns(ctx)
	}
	var candidates []cobra.Completion
	for _, name := range slices.Sorted(maps.Keys(described)) {
		if !slices.Contains(args, name) {
			candidates = append(candidates, cobra.CompletionWithDesc(name, described[name]))
		}
	}
	return offer(candidates, typed)
}

// describeIDs returns the IDs that a command can act on, each with its state.
func (a *app) describeIDs(ctx context.Context, verb string) map[string]string {
	described := map[string]string{}
	status, _ := a.status(ctx)
	if slices.Contains([]string{"ensure", "connect", "start", "restart", "exec", "wait"}, verb) {
		declared, _ := a.declaredServices(status)
		for _, name := range declared {
			described[name] = "service"
		}
	}
	for _, entry := range status.IDs {
		switch dormant := entry.State == ipc.StateDormant; {
		case verb == "stop" && dormant, verb == "prune" && !dormant, verb == "resolve" && entry.Retained == nil:
		default:
			described[entry.ID] = string(entry.State)
		}
	}
	return described
}

// describeRuns returns the runs with their states, if a daemon is there to ask.
func (a *app) describeRuns(ctx context.Context) map[string]string {
	if running, _ := daemon.Running(a.dir); !running {
		return nil
	}
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	listing, _ := ipc.Call[run.Listing](ctx, client, http.MethodGet, "/v1/runs", struct{}{})
	described := map[string]string{}
	for _, summary := range listing.Runs {
		described[summary.Run] = string(summary.State) + " " + shell.Printable(summary.Path)
	}
	return described
}
