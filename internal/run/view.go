package run

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/plan"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// Summary is a run without its steps.
type Summary struct {
	Run     string          `json:"run"`
	State   ledger.RunState `json:"state"`
	Path    string          `json:"path"`
	Key     string          `json:"key,omitempty"`
	Created time.Time       `json:"created"`
	Ended   time.Time       `json:"ended,omitzero"`
	// TraceID is that of the request that began the run.
	TraceID string `json:"trace_id"`
	RetryOf string `json:"retry_of,omitempty"`
	// Problem is trouble with the run's own documents.
	Problem string `json:"problem,omitempty"`
}

// Listing is every run, oldest first.
type Listing struct {
	Runs []Summary `json:"runs"`
}

// Detail is all that is shown of a run.
type Detail struct {
	Summary
	Resumes []Resume `json:"resumes"`
	Steps   []Step   `json:"steps"`
}

// Resume links one resume to its run and to the request that began that.
type Resume struct {
	Time          time.Time `json:"time"`
	TraceID       string    `json:"trace_id"`
	Run           string    `json:"run"`
	ParentTraceID string    `json:"parent_trace_id"`
}

// Step is what is shown of a step.
type Step struct {
	Name  string       `json:"name"`
	Kind  flow.Kind    `json:"kind"`
	State ledger.State `json:"state"`
	// Error is set if the latest attempt failed.
	Error    *ledger.Failure `json:"error"`
	Attempts int             `json:"attempts"`
	Started  time.Time       `json:"started,omitzero"`
	Ended    time.Time       `json:"ended,omitzero"`
	// Detail says why it is skipped or pending again, or what it last saw.
	Detail   string `json:"detail,omitempty"`
	Retained bool   `json:"retained,omitempty"`

	Callback string    `json:"callback_id,omitempty"`
	Expires  time.Time `json:"expires,omitzero"`

	ExitCode   *int            `json:"exit_code,omitempty"`
	Stdout     string          `json:"stdout,omitempty"`
	Result     json.RawMessage `json:"result,omitempty"`
	Socket     string          `json:"socket,omitempty"`
	PID        int             `json:"pid,omitempty"`
	ReusedFrom string          `json:"reused_from,omitempty"`
}

// List lists the runs. One that cannot be read is listed with its problem.
func (e *Engine) List() (Listing, error) {
	ids, err := e.ledger.Runs()
	if err != nil {
		return Listing{}, fmt.Errorf("cannot list the runs: %w", err)
	}
	runs := make([]Summary, 0, len(ids))
	for _, id := range ids {
		run := e.ledger.Run(id)
		standing, err := run.Standing()
		if errors.Is(err, store.ErrNotFound) {
			continue
		} else if err != nil {
			standing = ledger.Standing{State: ledger.RunWaiting, End: ledger.End{Error: err.Error()}}
		}
		runs = append(runs, summarize(run, standing))
	}
	slices.SortStableFunc(runs, func(a, b Summary) int { return a.Created.Compare(b.Created) })
	return Listing{runs}, nil
}

func summarize(run ledger.Run, standing ledger.Standing) Summary {
	header, err := run.Header().Get()
	summary := Summary{
		Run: run.ID, State: standing.State, Ended: standing.End.Time, Problem: standing.End.Error,
		Path: header.Path, Key: header.Key, Created: header.Created, TraceID: header.TraceID, RetryOf: header.RetryOf,
	}
	if err != nil {
		summary.Problem = cmp.Or(summary.Problem, err.Error())
	}
	return summary
}

// viewer reads a run for a user, and can keep up with it.
type viewer struct {
	run      ledger.Run
	standing ledger.Standing
	outline  []ledger.Label
	history  *ledger.History
	notes    map[string]note
}

// view reads the standing before the journal, so an ended run has all its pages.
func (e *Engine) view(id string) (*viewer, error) {
	run, standing, err := e.find(id)
	if err != nil {
		return nil, err
	}
	snapshot, snapshotErr := run.Snapshot().Get()
	history, historyErr := run.Replay()
	if err := cmp.Or(snapshotErr, historyErr); err != nil {
		if standing.End.Error == "" {
			return nil, fmt.Errorf("cannot read run %s: %w", id, err)
		}
		snapshot.Outline, history = nil, &ledger.History{} // the summary tells of the damage
	}
	return &viewer{run, standing, snapshot.Outline, history, e.notesOn(id)}, nil
}

// Show describes a run.
func (e *Engine) Show(id string) (Detail, error) {
	v, err := e.view(id)
	if err != nil {
		return Detail{}, err
	}
	return v.detail(), nil
}

func (v *viewer) detail() Detail {
	detail := Detail{Summary: summarize(v.run, v.standing), Resumes: []Resume{}, Steps: make([]Step, len(v.outline))}
	detail.Problem = cmp.Or(detail.Problem, v.notes[wholeRun].text)
	for suspension := 1; suspension <= v.standing.Suspensions; suspension++ {
		if claim, err := v.run.Claim(suspension, 1).Get(); err == nil {
			detail.Resumes = append(detail.Resumes, Resume{claim.Time, claim.TraceID, v.run.ID, detail.TraceID})
		}
	}
	for i, label := range v.outline {
		detail.Steps[i] = v.step(label.Kind, v.history.Step(label.Name))
	}
	return detail
}

func (v *viewer) step(kind flow.Kind, progress ledger.Progress) Step {
	step := Step{
		Name: progress.Step, Kind: kind, State: progress.State, Error: progress.Failure, Attempts: progress.Attempt,
		Started: progress.Started.Time, Ended: progress.Ended, Detail: progress.Reason,
	}
	if live := v.notes[step.Name]; step.State == ledger.Running {
		step.Detail, step.Retained = live.text, live.retained
	}
	if ticket := progress.Callback; ticket != nil {
		step.Callback, step.Expires = ticket.ID, ticket.Expires
	}
	if step.Error != nil {
		step.ExitCode = step.Error.ExitCode
	}
	if output := progress.Output; output != nil {
		step.Stdout, step.Result, step.Socket, step.PID, step.ReusedFrom = output.Stdout, output.Result, output.Socket, output.PID, output.ReusedFrom
		if output.Socket == "" && output.PID == 0 {
			step.ExitCode = &output.ExitCode
		}
		if printed := json.RawMessage(strings.TrimSpace(output.Stdout)); step.Callback == "" && step.Result == nil && json.Valid(printed) && !nestsTooDeep(printed) {
			step.Result = printed
		}
	}
	return step
}

// Draw returns the run's graph, coloured by state, as "dot" or "mermaid".
func (e *Engine) Draw(id, format string) (string, error) {
	draw := map[string]func(*flow.Graph, plan.States) string{"dot": plan.DOT, "mermaid": plan.Mermaid}[format]
	if draw == nil {
		return "", refuse(ipc.KindInvalid, "unknown format %.40q: use dot or mermaid", format)
	}
	run, _, err := e.find(id)
	if err != nil {
		return "", err
	}
	_, graph, flowErr := thaw(run)
	history, historyErr := run.Replay()
	if err := cmp.Or(flowErr, historyErr); err != nil {
		return "", fmt.Errorf("cannot draw run %s: %w", id, err)
	}
	return draw(graph, func(i int) string { return string(history.Step(graph.Steps[i].Name).State) }), nil
}
