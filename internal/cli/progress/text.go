package progress

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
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
		if summary.Parent != "" {
			flow += fmt.Sprintf(" (child of %s)", summary.Parent)
		}
		if summary.RetryOf != "" {
			flow += fmt.Sprintf(" (retry of %s)", summary.RetryOf)
		}
		if summary.Queued {
			flow += fmt.Sprintf(" (queued for %s)", summary.Exclusive)
		}
		if summary.Expired {
			flow += " (expired)"
		}
		if len(summary.Labels) > 0 {
			flow += " [" + labels(summary) + "]"
		}
		if summary.Problem != "" {
			flow += " (" + summary.Problem + ")"
		}
		fmt.Fprintf(table, "%s\t%s\t%s ago\t%s\t%s\n",
			summary.Run, summary.State, span(summary.Created, now), span(summary.Created, summary.Ended), oneLine(flow))
	}
	return table.Flush()
}

func labels(summary run.Summary) string {
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(summary.Labels)) {
		pairs = append(pairs, name+"="+summary.Labels[name])
	}
	return strings.Join(pairs, ", ")
}

// waitsFor names the runs ahead of a queued one, or gives nothing.
func waitsFor(detail run.Detail) string {
	const most = 10
	if len(detail.WaitsFor) == 0 {
		return ""
	}
	text := "run " + detail.WaitsFor[0]
	if detail.HeldBy != "" {
		text += " (it has ended, but " + detail.HeldBy + ")"
	}
	if rest := detail.WaitsFor[1:]; len(rest) > most {
		text += fmt.Sprintf(", then %s and %d more", strings.Join(rest[:most], ", "), len(rest)-most)
	} else if len(rest) > 0 {
		text += ", then " + strings.Join(rest, ", ")
	}
	return text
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
	field("Warning", detail.Warning)
	field("Flow", detail.Path)
	for _, path := range detail.With {
		field("With", path)
	}
	field("Key", detail.Key)
	field("Exclusive", detail.Exclusive)
	field("Waits for", waitsFor(detail))
	field("Retry of", detail.RetryOf)
	field("Retries", strings.Join(detail.Retries, ", "))
	if detail.Parent != "" {
		field("Parent", fmt.Sprintf("%s, step %s", detail.Parent, detail.ParentStep))
	}
	field("Labels", labels(detail.Summary))
	field("Started", fmt.Sprintf("%s (%s ago)", detail.Created.Local().Format(time.DateTime), span(detail.Created, now)))
	if !detail.Ended.IsZero() {
		field("Took", span(detail.Created, detail.Ended))
	}
	switch expiry := detail.Expires.Local().Format(time.DateTime); {
	case detail.Expired:
		field("Expired", fmt.Sprintf("%s, so it was cancelled", expiry))
	case detail.Expires.After(now) && !detail.State.Ended():
		field("Expires", fmt.Sprintf("%s (in %s)", expiry, span(now, detail.Expires)))
	}
	field("Trace", detail.TraceID)
	field("Handle", detail.Handle)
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
	heading := "\nPROGRESS\tTIME\tNOTE\n"
	for _, step := range detail.Steps {
		for _, note := range step.Notes {
			fmt.Fprintf(table, "%s%s\t%s\t%s\n", heading, oneLine(step.Name), note.Time.Local().Format(time.DateTime), brief(note.Result))
			heading = ""
		}
	}
	heading = "\nOUTPUT\tVALUE\n"
	for _, name := range slices.Sorted(maps.Keys(detail.Outputs)) {
		fmt.Fprintf(table, "%s%s\t%s\n", heading, oneLine(name), brief(detail.Outputs[name]))
		heading = ""
	}
	return table.Flush()
}

// brief shows as much of a JSON value as suits a line.
func brief(value json.RawMessage) string {
	const most = 200
	if text := []rune(string(value)); len(text) > most {
		return oneLine(string(text[:most])) + "..."
	}
	return oneLine(string(value))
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
	case step.Child != "":
		parts = append(parts, "child run "+step.Child)
	case step.State == ledger.Waiting && step.Expires.IsZero():
		parts = append(parts, "for callback "+step.Callback)
	case step.State == ledger.Waiting:
		parts = append(parts, fmt.Sprintf("for callback %s, which expires in %s", step.Callback, span(now, step.Expires)))
	case step.Attempts > 1:
		parts = append(parts, fmt.Sprintf("attempt %d", step.Attempts))
	}
	text := strings.Join(parts, ": ")
	if step.JobID != "" {
		text += fmt.Sprintf(" (job %s)", step.JobID)
	}
	if last := len(step.Notes) - 1; last >= 0 && !step.State.Ended() {
		text += "; progress: " + brief(step.Notes[last].Result)
	}
	return oneLine(strings.TrimLeft(text, "; "))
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
