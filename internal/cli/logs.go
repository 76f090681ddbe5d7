package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

// Both commands read the files themselves, so they work, and keep following,
// with no daemon.

func (a *app) logsCommand() *cobra.Command {
	var follow, stamped bool
	var lines int
	var sinceText string
	command := &cobra.Command{
		Use:   "logs ID",
		Short: "Print the output of ID",
		Long: `Print what the processes of ID wrote to stdout and stderr; the newest 7.5 to
10 MiB are kept. This needs no daemon, and -f follows across restarts of the
child and of the daemon. --json prints an object for each line.

A child writes straight to its file, so the times of --timestamps and --since are
approximate: up to half a second late, or more for lines written with no daemon.`,
		Example: "  holdfast logs cache -n 20 -f\n  holdfast logs cache --since 10min --timestamps",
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
			since, err := duration.Since(sinceText, time.Now())
			if err != nil {
				return usagef("bad --since: %v", err)
			}
			if (stamped || sinceText != "") && !a.json {
				a.warnf("times are approximate: a line may be up to half a second older, or more if no daemon ran")
			}
			w := a.stdout
			if a.json {
				objects := &lineObjects{a: a, id: id, stamped: stamped}
				defer objects.flush()
				w = objects
			}
			if strings.HasPrefix(id, "flow/") {
				w = mask.TokenWriter{To: w}
			}
			if err := output.CopyTimed(command.Context(), w, a.dir.Output(id), lines, follow, since, stamped); !errors.Is(err, fs.ErrNotExist) {
				return ownersOnly(err)
			}
			return daemon.NoOutput(a.dir, id)
		},
	}
	command.Flags().BoolVarP(&follow, "follow", "f", false, "keep printing as output is written")
	command.Flags().IntVarP(&lines, "lines", "n", 0, "begin with the last `N` lines (default: all)")
	command.Flags().BoolVarP(&stamped, "timestamps", "t", false, "begin each line with its approximate time")
	command.Flags().StringVar(&sinceText, "since", "", "leave out what was written before this `time`, or this long ago")
	return command
}

// lineObjects turns output into JSON, a line at a time.
type lineObjects struct {
	a       *app
	id      string
	partial strings.Builder
	// stamped is true if each line begins with its time, and midLine after half of a long one.
	stamped, midLine bool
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
		line, whole := strings.CutSuffix(l.partial.String(), "\n")
		object := map[string]string{"id": l.id, "line": line}
		if l.stamped && !l.midLine {
			object["time"], object["line"], _ = strings.Cut(line, " ")
		}
		l.midLine = !whole
		_ = printJSON(l.a, object)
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
