package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

// Both commands read the files themselves, so they work, and keep following,
// with no daemon.

func (a *app) logsCommand() *cobra.Command {
	var follow bool
	var lines int
	command := &cobra.Command{
		Use:   "logs ID",
		Short: "Print the output of ID",
		Long: `Print what the processes of ID wrote to stdout and stderr; the newest 7.5 to
10 MiB are kept. This needs no daemon, and -f follows across restarts of the
child and of the daemon. --json prints an object for each line.`,
		Example: "  holdfast logs cache -n 20 -f",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			id, err := parseID(args[0])
			if err != nil {
				return err
			}
			if !command.Flags().Changed("lines") {
				lines = output.AllLines
			} else if lines < 0 {
				return usagef("-n must be 0 or more")
			}
			w := a.stdout
			if a.json {
				objects := &lineObjects{a: a, id: id}
				defer objects.flush()
				w = objects
			}
			if err := output.Copy(command.Context(), w, a.dir.Output(id), lines, follow); !errors.Is(err, fs.ErrNotExist) {
				return ownersOnly(err)
			}
			return daemon.NoOutput(a.dir, id)
		},
	}
	command.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing as output is written")
	command.Flags().IntVarP(&lines, "lines", "n", 0, "begin with the last `N` lines (default: all)")
	return command
}

// lineObjects turns output into JSON, a line at a time.
type lineObjects struct {
	a       *app
	id      string
	partial strings.Builder
}

func (l *lineObjects) Write(data []byte) (int, error) {
	for piece := range strings.Lines(string(data)) {
		if l.partial.WriteString(piece); strings.HasSuffix(piece, "\n") || l.partial.Len() > 1<<20 {
			l.flush()
		}
	}
	return len(data), nil
}

func (l *lineObjects) flush() {
	if l.partial.Len() > 0 {
		_ = printJSON(l.a, map[string]string{"id": l.id, "line": strings.TrimSuffix(l.partial.String(), "\n")})
		l.partial.Reset()
	}
}

func ownersOnly(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return &ipc.Error{Kind: ipc.KindDenied, Message: "access denied: only the daemon's user and root may read output and events"}
	}
	return err
}

func (a *app) eventsCommand() *cobra.Command {
	var follow bool
	command := &cobra.Command{
		Use:   "events [ID]",
		Short: "Show what was observed and decided, and when",
		Long: `Show the history of one ID or run, or of everything; the newest 4 to 8 MiB are
kept. Each release names the observation that allowed it. This needs no daemon.
--json prints an object for each event.`,
		Example: "  holdfast events cache\n  holdfast events -f --json",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ids, err := parseIDs(args)
			if err != nil {
				return err
			}
			return ownersOnly(history.Read(command.Context(), a.dir.History(), strings.Join(ids, ""), follow, a.printEvent))
		},
	}
	command.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing as events happen")
	return command
}

func (a *app) printEvent(event ipc.Event) error {
	if a.json {
		return printJSON(a, event)
	}
	words := []string{event.ID, event.Run, event.Step}
	if event.Step == "" {
		words[2] = event.Formula
	}
	if event.PID != 0 {
		words = append(words, fmt.Sprint("pid=", event.PID))
	}
	if event.Observation != "" {
		words = append(words, "observed="+event.Observation)
	}
	if event.Elapsed != 0 {
		words = append(words, "after="+event.Elapsed.String())
	}
	line := fmt.Sprintf("%s  %-18s", event.Time.Local().Format("2006-01-02 15:04:05.000"), event.Type)
	for _, word := range append(words, event.Detail) {
		if word != "" {
			line += " " + word
		}
	}
	_, err := fmt.Fprintln(a.stdout, shell.Printable(strings.TrimSpace(line)))
	return err
}
