package cli

import (
	"context"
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

// excerpt is the flags that logs and events share.
type excerpt struct {
	follow             bool
	lines              int
	sinceText, service string

	// These are set by check.
	id    string
	since time.Time
}

func (e *excerpt) check(command *cobra.Command, args []string) (err error) {
	if command.Flags().Changed("service") {
		e.service, err = parseService(e.service, args)
	} else if len(args) > 0 {
		e.id, err = parseID(args[0])
	}
	if err != nil {
		return err
	}
	if !command.Flags().Changed("lines") {
		e.lines = output.AllLines
	} else if e.lines < 0 {
		return usagef("-n must be 0 or more")
	}
	if e.since, err = duration.Since(e.sinceText, time.Now()); err != nil {
		return usagef("bad --since: %v", err)
	}
	return nil
}

// checkService refuses a service that nothing is known of. A follower is only warned, since its IDs may yet appear.
func (a *app) checkService(ctx context.Context, e excerpt) error {
	if outputs, err := daemon.Outputs(a.dir, e.service); err != nil || len(outputs) > 0 {
		return ownersOnly(err)
	}
	status, err := a.askStatus(ctx, []string{e.service}) // for the place of the service files
	if err != nil {
		return err
	}
	err = a.refuseUnknownService(e.service, ipc.Status{Daemon: status.Daemon})
	if err != nil && e.follow {
		a.warnf("warning: %v", err)
		return nil
	}
	return err
}

func (a *app) logsCommand() *cobra.Command {
	var wanted excerpt
	var stamped bool
	command := &cobra.Command{
		Use:   "logs ID",
		Short: "Print the output of ID",
		Long: `Print what the processes of ID wrote to stdout and stderr; the newest 7.5 to
10 MiB are kept. This needs no daemon, and -f follows across restarts of the
child and of the daemon. --json prints an object for each line.

--service prints that of all its IDs, ordered by time. Each line begins with its
ID, and has its control characters escaped. -n then counts for each ID, and -f
also follows the IDs that appear later.

A child writes straight to its file, so the times of --timestamps and --since are
approximate: up to half a second late, or more for lines written with no daemon.`,
		Example: "  holdfast logs cache -n 20 -f\n  holdfast logs cache --since 10min --timestamps\n  holdfast logs --service app -n 0 -f",
		Args: func(command *cobra.Command, args []string) error {
			if command.Flags().Changed("service") {
				return nil
			}
			return cobra.ExactArgs(1)(command, args)
		},
		RunE: func(command *cobra.Command, args []string) error {
			if err := wanted.check(command, args); err != nil {
				return err
			}
			if (stamped || wanted.sinceText != "") && !a.json {
				a.warnf("times are approximate: a line may be up to half a second older, or more if no daemon ran")
			}
			if wanted.service != "" {
				return a.printServiceLogs(command.Context(), wanted, stamped)
			}
			return a.printLogs(command.Context(), wanted, stamped)
		},
	}
	command.Flags().BoolVarP(&wanted.follow, "follow", "f", false, "keep printing as output is written")
	command.Flags().IntVarP(&wanted.lines, "lines", "n", 0, "begin with the last `N` lines (default: all)")
	command.Flags().BoolVarP(&stamped, "timestamps", "t", false, "begin each line with its approximate time")
	command.Flags().StringVar(&wanted.sinceText, "since", "", "leave out what was written before this `time`, or this long ago")
	command.Flags().StringVar(&wanted.service, "service", "", "print the output of all IDs of the service with this `name`")
	return command
}

func (a *app) printLogs(ctx context.Context, wanted excerpt, stamped bool) error {
	a.noteElsewhere(ctx, wanted.id)
	w := a.stdout
	if a.json {
		objects := &lineObjects{a: a, id: wanted.id, stamped: stamped}
		defer objects.flush()
		w = objects
	}
	if strings.HasPrefix(wanted.id, "flow/") {
		w = mask.TokenWriter{To: w}
	}
	if err := output.CopyTimed(ctx, w, a.dir.Output(wanted.id), wanted.lines, wanted.follow, wanted.since, stamped); !errors.Is(err, fs.ErrNotExist) {
		return ownersOnly(err)
	}
	return daemon.NoOutput(a.dir, wanted.id)
}

func (a *app) printServiceLogs(ctx context.Context, wanted excerpt, stamped bool) error {
	if err := a.checkService(ctx, wanted); err != nil {
		return err
	}
	logs := daemon.ServiceLogs{
		Dir: a.dir, Service: wanted.service, Lines: wanted.lines, Since: wanted.since,
		Follow: wanted.follow, Stamped: stamped, JSON: a.json,
	}
	return ownersOnly(logs.Copy(ctx, a.stdout))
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
	var wanted excerpt
	command := &cobra.Command{
		Use:   "events [ID]",
		Short: "Show what was observed and decided, and when",
		Long: `Show the history of one ID or run, of a service, or of everything; the newest 4 to
8 MiB are kept. Each release names the observation that allowed it. This needs no
daemon. --json prints an object for each event.`,
		Example: "  holdfast events cache\n  holdfast events --service app --since 1h\n  holdfast events -f --json",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			if err := wanted.check(command, args); err != nil {
				return err
			}
			return ownersOnly(a.printEvents(command.Context(), wanted))
		},
	}
	command.Flags().BoolVarP(&wanted.follow, "follow", "f", false, "keep printing as events happen")
	command.Flags().IntVarP(&wanted.lines, "lines", "n", 0, "begin with the last `N` events (default: all)")
	command.Flags().StringVar(&wanted.sinceText, "since", "", "leave out what happened before this `time`, or this long ago")
	command.Flags().StringVar(&wanted.service, "service", "", "show the events of all IDs of the service with this `name`")
	return command
}

func (a *app) printEvents(ctx context.Context, wanted excerpt) error {
	if wanted.service != "" {
		// The history outlasts both a service's file and its IDs.
		found := errors.New("the service has an event")
		err := history.Read(ctx, a.dir.History(), history.Query{Service: wanted.service}, func(ipc.Event) error { return found })
		if err == nil {
			err = a.checkService(ctx, wanted)
		}
		if err != nil && !errors.Is(err, found) {
			return err
		}
	}
	query := history.Query{ID: wanted.id, Service: wanted.service, Since: wanted.since, Follow: wanted.follow}
	if wanted.lines != output.AllLines {
		query.Last = &wanted.lines
	}
	return history.Read(ctx, a.dir.History(), query, a.printEvent)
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
