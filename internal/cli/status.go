package cli

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) statusCommand() *cobra.Command {
	var retainedOnly bool
	command := &cobra.Command{
		Use:   "status [ID...]",
		Short: "Show the state of IDs",
		Long: `Show a table of IDs, or the detail of one. This never starts the daemon or
takes a lock; with no daemon it reads the records and looks at the processes.

--retained shows the evidence about each retained lock and the command to run
next, and exits 4 if there is any.`,
		Example: "  holdfast status\n  holdfast status cache --json\n  holdfast status --retained",
		RunE: func(command *cobra.Command, args []string) error {
			ids, err := parseIDs(args)
			if err != nil {
				return err
			}
			status, err := a.status(command.Context(), ids...)
			if err != nil {
				return err
			}
			if retainedOnly {
				status.IDs = slices.DeleteFunc(status.IDs, func(entry ipc.Entry) bool { return entry.Retained == nil })
			}
			switch {
			case a.json:
				err = printJSON(a, status)
			case retainedOnly && len(status.IDs) == 0:
				a.warnf("no lock is retained")
			case retainedOnly || len(ids) == 1:
				a.printDetails(status.IDs)
			default:
				printTable(a.stdout, status.IDs)
			}
			a.noteSource(status)
			if retainedOnly && len(status.IDs) > 0 {
				return exitRetained
			}
			return err
		},
	}
	command.Flags().BoolVar(&retainedOnly, "retained", false, "show only retained locks, with their evidence")
	return command
}

func printTable(w io.Writer, entries []ipc.Entry) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tSTATE\tPID\tAGE\tGENERATION\tLAST EXIT")
	for _, entry := range entries {
		state := string(entry.State)
		if entry.Retained != nil {
			state += " (" + entry.Retained.Reason + ")"
		} else if entry.Outdated {
			state += " (outdated)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%s\n",
			shell.Printable(entry.ID), state, pidText(entry.PID), ageText(entry.Since), entry.Generation, exitText(entry.LastExit))
	}
	_ = table.Flush()
}

func (a *app) printDetails(entries []ipc.Entry) {
	for i, entry := range entries {
		if i > 0 {
			fmt.Fprintln(a.stdout)
		}
		fmt.Fprintf(a.stdout, "%s: %s\n", shell.Printable(entry.ID), entry.State)
		if entry.Retained != nil {
			a.printRetention(a.stdout, entry)
			continue
		}
		lock := "free"
		if entry.LockHeld {
			lock = "held"
		}
		var outdated string
		if entry.Outdated {
			outdated = "its service has been changed or removed; `" + shell.Holdfast("restart", entry.ID) + "` applies a change"
		}
		printFields(a.stdout, [][2]string{
			{"detail", entry.Detail},
			{"outdated", outdated},
			{"pid", pidText(entry.PID)},
			{"socket", entry.Socket},
			{"lock", entry.LockPath + " (" + lock + ")"},
			{"age", ageText(entry.Since)},
			{"generation", strconv.FormatUint(entry.Generation, 10)},
			{"last exit", exitText(entry.LastExit)},
		})
	}
}

// printRetention is the operator's page: the evidence, and what to do about it.
func (a *app) printRetention(w io.Writer, entry ipc.Entry) {
	r := entry.Retained
	pid := "none known"
	switch {
	case r.CannotTell != "":
		pid = pidText(entry.PID) + " (cannot tell: " + r.CannotTell + ")"
	case entry.PID != 0 && r.Alive:
		pid = fmt.Sprint(entry.PID, " (alive)")
	case entry.PID != 0:
		pid = fmt.Sprint(entry.PID, " (not alive)")
	case r.Alive:
		pid = "not visible, but something holds its files open"
	}
	advice, next := a.nextStep(entry)
	printFields(w, [][2]string{
		{"reason", r.Reason + ": " + meaning(r.Reason)},
		{"error", r.Error},
		{"pid", pid},
		{"socket", entry.Socket},
		{"lock", entry.LockPath},
		{"timeouts", fmt.Sprintf("ready %s, kill grace %s", r.ReadyTimeout, r.KillGrace)},
		{"age", fmt.Sprintf("%s (since %s)", ageText(r.Since), r.Since.Local().Format(time.RFC3339))},
		{"advice", advice},
		{"next", next},
	})
}

func meaning(reason string) string {
	switch reason {
	case "kill-unconfirmed":
		return "it was told to stop, and was not seen to exit"
	case "observe-failed":
		return "watching it failed before anything was seen"
	case "record-unreadable":
		return "its record is damaged, and nothing else proves it gone"
	case "foreign-host":
		return "another host holds it, and cannot be seen from here"
	case "other-namespace":
		return "it was started in another pid namespace, and cannot be seen from here"
	case "release-failed":
		return "the release could not be written to disk"
	}
	return "see the documentation of the daemon's version"
}

func (a *app) nextStep(entry ipc.Entry) (advice, command string) {
	var flags []string
	if a.dirFlag != "" {
		flags = []string{"--dir", shell.Quote(string(a.dir))}
	}
	switch r := entry.Retained; {
	case r.Reason == "release-failed":
		advice = "mend the error above; the daemon keeps trying"
	case r.Reason == "other-namespace":
		advice = "run the daemon where it was started, or end that container; then look again:"
	case r.CannotTell != "":
		advice = "mend what keeps holdfast from looking; then look again:"
	case r.Alive:
		advice, flags = "the lock frees itself when the process ends; to end it now:", append(flags, "--kill")
	default:
		advice, flags = "make sure that nothing of this ID runs anywhere, and then say so:", append(flags, "--attest", "'checked: nothing runs'")
	}
	return advice, shell.Holdfast("resolve", entry.ID, flags...)
}

func printFields(w io.Writer, fields [][2]string) {
	for _, field := range fields {
		if field[1] != "" {
			fmt.Fprintf(w, "  %-11s %s\n", field[0], shell.Printable(field[1]))
		}
	}
}

func pidText(pid int) string {
	if pid == 0 {
		return "-"
	}
	return strconv.Itoa(pid)
}

func ageText(since time.Time) string {
	if since.IsZero() {
		return "-"
	}
	return duration.Rough(time.Since(since))
}

func exitText(exit *ipc.Exit) string {
	switch {
	case exit == nil:
		return "-"
	case exit.Signal != nil:
		return "SIG" + strings.TrimPrefix(*exit.Signal, "SIG")
	case exit.Code != nil:
		return fmt.Sprint("code ", *exit.Code)
	}
	return "unknown"
}
