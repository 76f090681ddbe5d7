package run

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

// Logs is what is kept of the output of one attempt, or of a gate's last check.
type Logs struct {
	Run     string `json:"run"`
	Step    string `json:"step"`
	Attempt int    `json:"attempt"`
	Stdout  string `json:"stdout"`
	Stderr  string `json:"stderr"`
}

// Logs reads a step's output so far. The name may leave out the formula if that
// is unambiguous, and attempt 0 is the latest.
func (e *Engine) Logs(ctx context.Context, id, name string, attempt int) (Logs, error) {
	v, err := e.view(id)
	if err != nil {
		return Logs{}, err
	}
	label, err := v.label(name)
	if err != nil {
		return Logs{}, err
	}
	progress := v.history.Step(label.Name)
	logs := Logs{Run: id, Step: label.Name, Attempt: cmp.Or(attempt, progress.Attempt)}
	switch {
	case label.Kind == flow.KindWait:
		return logs, refuse.With(ipc.KindInvalid, "%s is a wait, which has no output: `holdfast flow show %s` says what it saw", label.Name, id)
	case progress.Child != "":
		return logs, refuse.With(ipc.KindInvalid, "%s runs a child flow, whose steps have the output: `holdfast flow show %s` lists them", label.Name, progress.Child)
	case attempt < 0 || attempt > progress.Attempt:
		return logs, refuse.With(ipc.KindNotFound, "%s has no attempt %d: it has made %d", label.Name, attempt, progress.Attempt)
	case progress.Output != nil && progress.Output.ReusedFrom != "":
		original, err := e.Logs(ctx, progress.Output.ReusedFrom, label.Name, 0)
		if refusal, ok := errors.AsType[*ipc.Error](err); err == nil || ok && refusal.Kind == ipc.KindInvalid {
			return original, err
		}
		logs.Stdout = v.shownText(label, progress.Output.Stdout) // the original is purged
		return logs, nil
	}

	files := e.files(id, label.Name, logs.Attempt)
	stderr := []string{files.Stderr()}
	if progress.State == ledger.Running && logs.Attempt == progress.Attempt {
		stderr = []string{e.options.Runner.Dir.Output(processID(id, label.Name)), files.Stderr()}
	}
	printed, stdoutErr := readFirst(ctx, files.Stdout())
	warned, stderrErr := readFirst(ctx, stderr...)
	logs.Stdout, logs.Stderr = v.shownText(label, printed), v.shownText(label, warned)
	return logs, cmp.Or(stdoutErr, stderrErr)
}

// readFirst reads the first of paths that exists, if any does.
func readFirst(ctx context.Context, paths ...string) (string, error) {
	var text strings.Builder
	for _, path := range paths {
		if err := output.Trim(path, output.Limit); err != nil {
			return "", err
		}
		if err := output.Copy(ctx, &text, path, output.AllLines, false); !errors.Is(err, fs.ErrNotExist) {
			return text.String(), err
		}
	}
	return "", nil
}

func (v *viewer) label(name string) (ledger.Label, error) {
	matches := slices.DeleteFunc(slices.Clone(v.outline), func(label ledger.Label) bool {
		return label.Name != name && !strings.HasSuffix(label.Name, "::"+name)
	})
	switch len(matches) {
	case 0:
		return ledger.Label{}, refuse.With(ipc.KindNotFound, "run %s has no step %.200q: `holdfast flow show %[1]s` lists them", v.run.ID, name)
	case 1:
		return matches[0], nil
	}
	return ledger.Label{}, refuse.With(ipc.KindInvalid, "%d steps are called %q: give the formula too, as in %s", len(matches), name, matches[0].Name)
}
