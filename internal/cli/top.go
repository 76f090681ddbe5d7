package cli

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/cli/top"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/ipc"
)

// firstInterval is between the first two readings, which it takes to know the CPU at all.
const firstInterval = 500 * time.Millisecond

func (a *app) topCommand() *cobra.Command {
	var only selection
	var order, intervalText string
	var reverse bool
	command := &cobra.Command{
		Use:   "top",
		Short: "Watch the memory, CPU and connections of IDs",
		Long: `Show a live table of IDs. CPU is the share of one CPU since the last reading, and
RESTARTS counts every start but the first. A ? is a figure that cannot be told.
Without a terminal, or with --json, it prints once. It never starts the daemon.

The keys c, m, n, r, u and i sort by CPU, memory, connections, restarts, last use
and ID, and in reverse if pressed again. j, k, space and b scroll, and q quits.`,
		Example: "  holdfast top --service app\n  holdfast top --sort memory | head",
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := only.check(command, nil); err != nil {
				return err
			}
			if !slices.Contains(top.Orders(), order) {
				return usagef("cannot sort by %q: use %s", order, strings.Join(top.Orders(), ", "))
			}
			interval, err := duration.Parse(intervalText)
			if err != nil || interval < 100*time.Millisecond {
				return usagef("bad --interval %q: give a duration of at least 100ms, such as 2s", intervalText)
			}
			first := a.readUsage(command.Context(), only)
			if first.err != nil {
				return first.err
			}
			if only.service != "" {
				if err := a.refuseUnknownService(only.service, first.Status); err != nil {
					return err
				}
			}
			view := &top.View{Order: top.Order(order), Reverse: reverse}
			if _, _, isTerminal := terminalSize(a.stdout); a.json || !isTerminal {
				return a.printTop(command.Context(), only, first, view)
			}
			return a.watchTop(command.Context(), only, first, view, interval)
		},
	}
	command.Flags().StringVar(&only.service, "service", "", "show only the IDs of the service with this `name`")
	command.Flags().StringVar(&order, "sort", "cpu", "sort by this `column`: cpu, memory, connections, restarts, last-use or id")
	command.Flags().BoolVar(&reverse, "reverse", false, "sort the other way round")
	command.Flags().StringVar(&intervalText, "interval", "2s", "the `duration` between two readings on a terminal")
	return command
}

// usageReading is a reading, or why there is none.
type usageReading struct {
	top.Reading
	err error
	// trouble says why one has no usage in it.
	trouble string
}

// readUsage asks for all IDs at once, so that the daemon lists the host's sockets only once.
func (a *app) readUsage(ctx context.Context, only selection) (reading usageReading) {
	began := time.Now()
	var usageErr error
	// A member of the access group may not look at the daemon's lock, and just asks.
	if running, err := daemon.Running(a.dir); running || err != nil {
		client := ipc.NewClient(a.dir.Control())
		defer client.Close()
		patience, cancel := context.WithTimeout(ctx, answerTime)
		defer cancel()
		reading.Status, usageErr = ipc.Call[ipc.Status](patience, client, http.MethodGet, "/v1/status?usage=true", struct{}{})
	}
	reading.At = began.Add(time.Since(began) / 2)
	if reading.Daemon == nil {
		reading.Status, reading.err = a.status(ctx)
	}
	switch {
	case reading.err != nil:
		reading.trouble = reading.err.Error()
	case reading.Daemon == nil:
		reading.trouble = "no daemon is running, so this is from the records; `holdfast reload` starts one"
	case reading.Daemon.Unresponsive:
		reading.trouble = silence(*reading.Daemon) + "; this is from the records"
	case usageErr != nil:
		reading.trouble = "cannot read the usage: " + usageErr.Error()
	}
	reading.IDs = slices.DeleteFunc(reading.IDs, only.leavesOut)
	return reading
}

func (a *app) printTop(ctx context.Context, only selection, first usageReading, view *top.View) error {
	now := first
	if slices.ContainsFunc(first.IDs, func(entry ipc.Entry) bool { return entry.Usage != nil }) {
		time.Sleep(firstInterval)
		now = a.readUsage(ctx, only)
	}
	if now.err != nil {
		return now.err
	}
	if now.trouble != "" {
		a.warnf("warning: %s", now.trouble)
	}
	rows := top.Rows(first.Reading, now.Reading, markOf)
	top.Sort(rows, view.Order, view.Reverse)
	if a.json {
		return printJSON(a, struct {
			Daemon *ipc.Daemon `json:"daemon"`
			IDs    []top.Row   `json:"ids"`
		}{now.Daemon, rows})
	}
	_, err := fmt.Fprintln(a.stdout, strings.Join(top.Table(rows, now.At, 0), "\n"))
	return err
}

// keepReading sends a reading after each interval, until ctx ends.
func (a *app) keepReading(ctx context.Context, only selection, interval time.Duration, readings chan<- usageReading) {
	quiet := &app{dir: a.dir, stderr: io.Discard} // A warning would garble the screen.
	for pause := min(firstInterval, interval); ; pause = interval {
		time.Sleep(pause)
		select {
		case <-ctx.Done():
			return
		case readings <- quiet.readUsage(ctx, only):
		}
	}
}

func (a *app) watchTop(ctx context.Context, only selection, last usageReading, view *top.View, interval time.Duration) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	readings := make(chan usageReading)
	go a.keepReading(ctx, only, interval, readings)

	signals := make(chan os.Signal, 16)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT, unix.SIGTSTP, unix.SIGCONT, unix.SIGWINCH)
	defer signal.Stop(signals)
	terminal := newScreen(a.stdin, a.stdout.(*os.File)) // Only a file has a terminal's size.
	defer terminal.giveBack()
	// The keys are polled, since a read that waits would stop the process once it is in the background.
	keys := time.NewTicker(50 * time.Millisecond)
	defer keys.Stop()

	view.Rows = top.Rows(top.Reading{}, last.Reading, markOf)
	view.At = last.At
	view.Trouble = last.trouble
	overdue := time.NewTimer(interval + 3*time.Second)
	defer overdue.Stop()
	// A shell may have used the terminal while we were stopped, and then it must be taken anew.
	retake, redraw := true, true
	for {
		if !terminal.inBackground() {
			if retake {
				if err := terminal.take(); err != nil {
					return err
				}
			}
			typed, err := terminal.typed()
			if err != nil || typed != "" && view.Press(typed) {
				return err
			}
			if columns, rows, ok := terminalSize(a.stdout); ok && (retake || redraw || typed != "") {
				if err := terminal.show(view.Lines(columns, rows)); err != nil {
					return err
				}
			}
			retake, redraw = false, false
		}
		select {
		case <-keys.C:
			continue
		case now := <-readings:
			view.Rows = top.Rows(last.Reading, now.Reading, markOf)
			view.At = now.At
			view.Trouble = now.trouble
			last = now
			overdue.Reset(interval + 3*time.Second)
		case <-overdue.C:
			view.Trouble = "waiting for the daemon; this is as of " + view.At.Format(time.TimeOnly)
		case caught := <-signals:
			switch caught {
			case unix.SIGWINCH:
				terminal.shown = ""
			case unix.SIGTSTP:
				terminal.giveBack()
				suspend()
				retake = true
			case unix.SIGCONT:
				retake = true
			case unix.SIGINT:
				return nil
			default:
				return exitCode(128 + caught.(unix.Signal))
			}
		}
		redraw = true
	}
}
