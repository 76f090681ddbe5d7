package progress

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// List writes a table of runs.
func List(w io.Writer, runs []run.Summary, now time.Time) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "RUN\tSTATE\tSTARTED\tTOOK\tFLOW")
	for _, summary := range runs {
		flow := summary.Path
		if summary.Key != "" {
			flow += fmt.Sprintf(" (key %s)", summary.Key)
		}
		if summary.Problem != "" {
			flow += " (" + summary.Problem + ")"
		}
		fmt.Fprintf(table, "%s\t%s\t%s ago\t%s\t%s\n",
			summary.Run, summary.State, span(summary.Created, now), span(summary.Created, summary.Ended), oneLine(flow))
	}
	return table.Flush()
}

// Show writes all about one run.
func Show(w io.Writer, detail run.Detail, now time.Time) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	field := func(name, value string) {
		if value != "" {
			fmt.Fprintf(table, "%s:\t%s\n", name, oneLine(value))
		}
	}
	field("Run", detail.Run)
	field("State", string(detail.State))
	field("Problem", detail.Problem)
	field("Flow", detail.Path)
	field("Key", detail.Key)
	field("Retry of", detail.RetryOf)
	field("Started", fmt.Sprintf("%s (%s ago)", detail.Created.Local().Format(time.DateTime), span(detail.Created, now)))
	if !detail.Ended.IsZero() {
		field("Took", span(detail.Created, detail.Ended))
	}
	field("Trace", detail.TraceID)
	for _, resume := range detail.Resumes {
		field("Resumed", fmt.Sprintf("%s, trace %s", resume.Time.Local().Format(time.DateTime), resume.TraceID))
	}

	fmt.Fprintln(table, "\nSTEP\tKIND\tSTATE\tTIME\tDETAIL")
	for _, step := range detail.Steps {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s", oneLine(step.Name), step.Kind, step.State, took(step, now))
		if text := remark(step, now); text != "" {
			fmt.Fprint(table, "\t", text)
		} else {
			fmt.Fprint(table, "\t-")
		}
		fmt.Fprintln(table)
	}
	return table.Flush()
}

// Failures explains a failed run: each step that failed, why, and its last output.
func Failures(w io.Writer, detail run.Detail) {
	const most = 10
	failures := 0
	for _, step := range detail.Steps {
		if step.State != ledger.Failed || step.Error == nil {
			continue
		}
		if failures++; failures > most {
			fmt.Fprintf(w, "\nMore steps failed: see `holdfast flow show %s`.\n", detail.Run)
			return
		}
		fmt.Fprintf(w, "\n%s failed (%s): %s\n", oneLine(step.Name), step.Error.Kind, oneLine(step.Error.Message))
		for _, line := range step.Error.Output {
			fmt.Fprintf(w, "  | %s\n", shell.Printable(line))
		}
	}
}

// remark is what there is to say of a step besides its state.
func remark(step run.Step, now time.Time) string {
	var parts []string
	if step.Detail != "" {
		parts = append(parts, step.Detail)
	}
	switch {
	case step.Error != nil:
		parts = append(parts, step.Error.Message)
	case step.ReusedFrom != "":
		parts = append(parts, "reused from run "+step.ReusedFrom)
	case step.State == ledger.Waiting && step.Expires.IsZero():
		parts = append(parts, "for callback "+step.Callback)
	case step.State == ledger.Waiting:
		parts = append(parts, fmt.Sprintf("for callback %s, which expires in %s", step.Callback, span(now, step.Expires)))
	case step.Attempts > 1:
		parts = append(parts, fmt.Sprintf("attempt %d", step.Attempts))
	}
	return oneLine(strings.Join(parts, ": "))
}

func took(step run.Step, now time.Time) string {
	switch {
	case step.State == ledger.Pending:
		return "-"
	case step.State.Ended():
		return span(step.Started, step.Ended)
	}
	return span(step.Started, now)
}

func span(from, to time.Time) string {
	if from.IsZero() || to.IsZero() {
		return "-"
	}
	return duration.Rough(to.Sub(from))
}

func oneLine(text string) string { return shell.Printable(strings.ReplaceAll(text, "\t", " ")) }
