package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

func (a *app) statusCommand() *cobra.Command {
	var only selection
	var usage bool
	command := &cobra.Command{
		Use:   "status [ID...]",
		Short: "Show the state of IDs",
		Long: `Show a table of IDs, or the detail of one. This never starts the daemon or
takes a lock; with no daemon it reads the records and looks at the processes.

--retained shows the evidence about each retained lock and the command to run
next, and exits 4 if there is any.`,
		Example: "  holdfast status\n  holdfast status cache --json\n  holdfast status --service agent --state ready --usage\n  holdfast status --retained",
		RunE: func(command *cobra.Command, args []string) error {
			ids, err := parseIDs(args)
			if err != nil {
				return err
			}
			if err := only.check(command, args); err != nil {
				return err
			}
			status, err := a.status(command.Context(), ids...)
			if err == nil && only.service != "" {
				err = a.refuseUnknownService(only.service, status)
			}
			if err != nil {
				return err
			}
			if only.outdatedOnly && (status.Daemon == nil || status.Daemon.Unresponsive) && slices.ContainsFunc(status.IDs, isLive) {
				return refuse.With(ipc.KindUnavailable, "only a daemon can tell which IDs are outdated, and none answers: `holdfast reload` starts one")
			}
			if status.IDs = slices.DeleteFunc(status.IDs, only.leavesOut); usage {
				if err := a.addUsage(command.Context(), status); err != nil {
					return err
				}
			}
			switch {
			case a.json:
				err = printJSON(a, status)
			case only.retainedOnly && len(status.IDs) == 0:
				a.warnf("no lock is retained")
			case only.retainedOnly || len(ids) == 1:
				a.printDetails(status.IDs)
			default:
				printTable(a.stdout, status.IDs)
			}
			a.noteSource(status)
			if only.retainedOnly && len(status.IDs) > 0 {
				return exitRetained
			}
			return err
		},
	}
	command.Flags().BoolVar(&only.retainedOnly, "retained", false, "show only retained locks, with their evidence")
	command.Flags().BoolVar(&only.outdatedOnly, "outdated", false, "show only live IDs whose service has changed since they were started")
	command.Flags().StringVar(&only.service, "service", "", "show only the IDs of the service with this `name`")
	command.Flags().StringSliceVar(&only.states, "state", nil, "show only IDs in these `states`, with commas between")
	command.Flags().BoolVar(&usage, "usage", false, "add the memory and CPU time of each live ID")
	return command
}

// addUsage asks the daemon for the usage of the live IDs in status.
func (a *app) addUsage(ctx context.Context, status ipc.Status) error {
	if status.Daemon == nil || status.Daemon.Unresponsive {
		a.warnf("warning: --usage needs a daemon")
		return nil
	}
	live := map[string]*ipc.Entry{}
	for i, entry := range status.IDs {
		if isLive(entry) {
			live[entry.ID] = &status.IDs[i]
		}
	}
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	// So few that the longest IDs fit in a member's request.
	for ids := range slices.Chunk(slices.Sorted(maps.Keys(live)), 16) {
		query := url.Values{"id": ids, "usage": {"true"}}
		fresh, err := ipc.Call[ipc.Status](ctx, client, http.MethodGet, "/v1/status?"+query.Encode(), struct{}{})
		if err != nil {
			return err
		}
		for _, entry := range fresh.IDs {
			*live[entry.ID] = entry
		}
	}
	return nil
}

// printTable leaves out the later columns where no ID has a use for them.
func printTable(w io.Writer, entries []ipc.Entry) {
	has := func(test func(ipc.Entry) bool) bool { return slices.ContainsFunc(entries, test) }
	addresses := has(func(entry ipc.Entry) bool { return entry.Address != "" })
	idles := has(func(entry ipc.Entry) bool { return entry.IdleTimeout != 0 })
	usage := has(func(entry ipc.Entry) bool { return entry.Usage != nil })
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(always, address, lastUse, used string) {
		for _, column := range []struct {
			shown bool
			text  string
		}{{addresses, address}, {idles, lastUse}, {usage, used}} {
			if column.shown {
				always += "\t" + column.text
			}
		}
		fmt.Fprintln(table, always)
	}
	row("ID\tSTATE\tPID\tAGE\tGENERATION\tLAST EXIT", "ADDRESS", "LAST USE", "MEMORY\tCPU")
	for _, entry := range entries {
		state := string(entry.State)
		if entry.Retained != nil {
			state += " (" + entry.Retained.Reason + ")"
		} else if mark := markOf(entry); mark != "" {
			state += " (" + mark + ")"
		}
		memory, cpu := usageText(entry.Usage)
		row(fmt.Sprintf("%s\t%s\t%s\t%s\t%d\t%s", shell.Printable(entry.ID), state, pidText(entry.PID), ageText(entry.Since), entry.Generation, exitText(entry.LastExit)),
			cmp.Or(shell.Printable(entry.Address), "-"), cmp.Or(agoText(entry.LastUsed), "-"), cmp.Or(memory, "-")+"\t"+cmp.Or(cpu, "-"))
	}
	_ = table.Flush()
}

// markOf is the most important word about an ID besides its state, if there is one.
func markOf(entry ipc.Entry) string {
	switch {
	case entry.Removing:
		return "removing"
	case entry.Disabled != nil:
		return "disabled"
	case entry.Outdated:
		return "outdated"
	case entry.Host != "":
		return "on " + shell.Printable(entry.Host)
	}
	return ""
}

func usageText(usage *ipc.Usage) (memory, cpu string) {
	if usage == nil {
		return "", ""
	}
	return fmt.Sprintf("%.1fMiB", float64(usage.MemoryBytes)/(1<<20)), fmt.Sprintf("%.2fs", usage.CPUSeconds)
}

func agoText(at time.Time) string {
	if at.IsZero() {
		return ""
	}
	return ageText(at) + " ago"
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
		memory, cpu := usageText(entry.Usage)
		var outdated string
		if entry.Outdated {
			outdated = "its service has been changed or removed; `" + shell.Holdfast("restart", entry.ID) + "` applies a change"
		}
		var disabled, removing string
		if entry.Disabled != nil {
			disabled = strings.TrimSuffix(cmp.Or(agoText(entry.Disabled.Since), "yes")+": "+entry.Disabled.Reason, ": ")
		}
		if entry.Removing {
			removing = "its removal has begun, and is finished as soon as it can be"
		}
		printFields(a.stdout, [][2]string{
			{"detail", entry.Detail},
			{"disabled", disabled},
			{"removing", removing},
			{"outdated", outdated},
			{"pid", pidText(entry.PID)},
			{"socket", entry.Socket},
			{"address", entry.Address},
			{"data", entry.DataDir},
			{"lock", entry.LockPath + " (" + lock + ")"},
			{"age", ageText(entry.Since)},
			{"last use", agoText(entry.LastUsed)},
			{"memory", memory},
			{"cpu", cpu},
			{"generation", strconv.FormatUint(entry.Generation, 10)},
			{"last exit", exitText(entry.LastExit)},
		})
	}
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
	case exit.Cause != "":
		return exitText(&ipc.Exit{Code: exit.Code, Signal: exit.Signal}) + " (" + exit.Cause + ")"
	case exit.Signal != nil:
		return "SIG" + strings.TrimPrefix(*exit.Signal, "SIG")
	case exit.Code != nil:
		return fmt.Sprint("code ", *exit.Code)
	}
	return "unknown"
}
