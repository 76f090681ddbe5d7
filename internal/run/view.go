package run

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/plan"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

// Summary is a run without its steps.
type Summary struct {
	Run     string          `json:"run"`
	State   ledger.RunState `json:"state"`
	Path    string          `json:"path"`
	With    []string        `json:"with,omitempty"`
	Key     string          `json:"key,omitempty"`
	Created time.Time       `json:"created"`
	Ended   time.Time       `json:"ended,omitzero"`
	// TraceID is that of the request that began the run.
	TraceID string            `json:"trace_id"`
	RetryOf string            `json:"retry_of,omitempty"`
	Labels  map[string]string `json:"labels,omitempty"`
	// Handle lets whoever has it see the run's state and outputs.
	Handle string `json:"handle,omitempty"`
	// Parent and ParentStep are set for a child flow.
	Parent     string `json:"parent,omitempty"`
	ParentStep string `json:"parent_step,omitempty"`
	// Exclusive is the name at which the run takes its turn, and Queued says that this has not come.
	Exclusive string `json:"exclusive,omitempty"`
	Queued    bool   `json:"queued,omitempty"`
	// Expires is when the run is cancelled if it has not ended, and Expired says that it was.
	Expires time.Time `json:"expires,omitzero"`
	Expired bool      `json:"expired,omitempty"`
	// Problem is trouble with the run's own documents.
	Problem string `json:"problem,omitempty"`

	suspensions int
	warning     string
}

// Detail is all that is shown of a run.
type Detail struct {
	Summary
	// Retries has the runs that come after this one in its line, oldest first.
	Retries []string `json:"retries,omitempty"`
	// WaitsFor has the runs ahead of a queued one. It is the turn of the first.
	WaitsFor []string `json:"waits_for,omitempty"`
	// HeldBy is what keeps that turn if the first has ended.
	HeldBy string `json:"held_by,omitempty"`
	// Warning is what the request that made the run was told.
	Warning string   `json:"warning,omitempty"`
	Resumes []Resume `json:"resumes"`
	Steps   []Step   `json:"steps"`
	// Outputs has those that have their values.
	Outputs map[string]json.RawMessage `json:"outputs"`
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
	JobID    string    `json:"job_id,omitempty"`
	Notes    []Note    `json:"notes,omitempty"`
	// Child is the run of a child flow.
	Child string `json:"child,omitempty"`

	ExitCode   *int            `json:"exit_code,omitempty"`
	Stdout     string          `json:"stdout,omitempty"`
	Result     json.RawMessage `json:"result,omitempty"`
	Socket     string          `json:"socket,omitempty"`
	PID        int             `json:"pid,omitempty"`
	ReusedFrom string          `json:"reused_from,omitempty"`
}

func summarize(run ledger.Run, standing ledger.Standing) Summary {
	header, err := run.Header().Get()
	summary := Summary{
		Run: run.ID, State: standing.State, Ended: standing.End.Time, Problem: standing.End.Error,
		Path: header.Path, With: header.With, Key: header.Key, Created: header.Created, TraceID: header.TraceID, RetryOf: header.RetryOf,
		Labels: header.Labels, Handle: header.Handle, Parent: header.Parent, ParentStep: header.ParentStep, suspensions: standing.Suspensions,
		Exclusive: header.Exclusive, Queued: standing.Queued, Expires: header.Expires, warning: header.Warning,
	}
	// A run that had nothing left to cut short was in time.
	if err == nil && standing.State != ledger.RunCompleted && standing.State != ledger.RunFailed {
		summary.Expired, err = expired(run, header)
	}
	if err != nil {
		summary.Problem = cmp.Or(summary.Problem, err.Error())
	}
	return summary
}

// viewer reads a run for a user, and can keep up with it.
type viewer struct {
	ledger   ledger.Ledger
	run      ledger.Run
	standing ledger.Standing
	outline  []ledger.Label
	history  *ledger.History
	notes    map[string]note
	mask     mask.Mask
	// progress holds the notes of each callback.
	progress map[string][]Note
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
	v := &viewer{e.ledger, run, standing, snapshot.Outline, history, e.notesOn(id), newMask(run, snapshot, history), map[string][]Note{}}
	_, err = v.readNotes()
	return v, err
}

// Show describes the run that has this ID or trace ID.
func (e *Engine) Show(name string) (Detail, error) {
	id, err := e.byTrace(name)
	if err != nil {
		return Detail{}, err
	}
	v, err := e.view(id)
	if err != nil {
		return Detail{}, err
	}
	return e.detail(v), nil
}

// detail adds what the run has to do with others. Trouble with those is logged, and
// does not keep the run itself from being shown.
func (e *Engine) detail(v *viewer) Detail {
	detail := v.detail()
	detail.Warning = detail.warning
	var err error
	switch {
	case detail.Queued:
		detail.WaitsFor, detail.HeldBy, err = e.ahead(detail.Run, detail.Exclusive)
	case detail.State.Ended() && (detail.State != ledger.RunCompleted || detail.RetryOf != "" || detail.Parent != ""):
		detail.Retries, err = e.retriesOf(detail.Run)
	}
	if err != nil {
		e.options.Log.Error().Err(err).Str("run", detail.Run).Msg("cannot show the runs before or after a run")
	}
	return detail
}

func (v *viewer) detail() Detail {
	detail := Detail{Summary: summarize(v.run, v.standing), Resumes: []Resume{}, Steps: make([]Step, 0, len(v.outline)), Outputs: v.shownOutputs()}
	detail.Problem = cmp.Or(detail.Problem, v.notes[wholeRun].text)
	for suspension := 1; suspension <= v.standing.Suspensions; suspension++ {
		if claim, err := v.run.Claim(suspension, 1).Get(); err == nil {
			detail.Resumes = append(detail.Resumes, Resume{claim.Time, claim.TraceID, v.run.ID, detail.TraceID})
		}
	}
	for _, label := range v.outline {
		if progress := v.history.Step(label.Name); listed(label, progress) {
			detail.Steps = append(detail.Steps, v.step(label, progress))
		}
	}
	return detail
}

// listed shows an output among the steps only if it is why the run failed.
func listed(label ledger.Label, progress ledger.Progress) bool {
	return label.Kind != flow.KindOutput || progress.State == ledger.Failed
}

// outputs returns those that have values, and with all the others as null.
func (v *viewer) outputs(all bool) map[string]json.RawMessage {
	values := map[string]json.RawMessage{}
	for _, label := range v.outline {
		if label.Kind != flow.KindOutput {
			continue
		}
		name := strings.TrimPrefix(label.Name, flow.OutputPrefix)
		if output := v.history.Step(label.Name).Output; output != nil {
			values[name] = output.Result
		} else if all {
			values[name] = nil
		}
	}
	return values
}

func (v *viewer) shownOutputs() map[string]json.RawMessage {
	values := v.outputs(false)
	for name, value := range values {
		values[name] = v.mask.JSON(value)
	}
	for _, label := range v.outline {
		if name := strings.TrimPrefix(label.Name, flow.OutputPrefix); label.Kind == flow.KindOutput && label.Sensitive && values[name] != nil {
			values[name] = json.RawMessage(maskedJSON)
		}
	}
	return values
}

// step is the one place where what a step has done becomes text, so it masks.
func (v *viewer) step(label ledger.Label, progress ledger.Progress) Step {
	step := Step{
		Name: progress.Step, Kind: label.Kind, State: progress.State, Attempts: progress.Attempt,
		Started: progress.Started.Time, Ended: progress.Ended, Detail: progress.Reason, Child: progress.Child,
	}
	if step.Child != "" && step.State == ledger.Running {
		// Its ID is on record a moment before it can be shown.
		if made, _ := v.ledger.Run(step.Child).Header().Exists(); !made {
			step.Child = ""
		}
	}
	if live := v.notes[step.Name]; step.State == ledger.Running {
		step.Detail, step.Retained = v.mask.Text(live.text), live.retained
	}
	if ticket := progress.Callback; ticket != nil && !ticket.Child && !progress.Waived {
		step.Callback, step.Expires, step.Notes = ticket.ID, ticket.Expires, v.progress[ticket.ID]
	}
	if progress.Failure != nil {
		step.Error = new(*progress.Failure)
		step.Error.Message, step.Error.Output = v.mask.Text(step.Error.Message), v.mask.Lines(step.Error.Output)
	}
	output := cmp.Or(progress.Output, &ledger.Output{})
	if !label.Commandless && output.Socket == "" && output.PID == 0 {
		step.ExitCode = exitCode(progress)
	}
	step.Stdout, step.Socket, step.JobID = v.mask.Text(output.Stdout), v.mask.Text(output.Socket), v.mask.Text(output.JobID)
	step.Result, step.PID, step.ReusedFrom = output.Result, output.PID, output.ReusedFrom
	if step.Callback == "" && step.Result == nil && output.Garbled == "" && output.Stdout != "" {
		if printed, err := text.JSON([]byte(output.Stdout)); err == nil && !nestsTooDeep(printed) {
			step.Result = bytes.TrimSpace(printed)
		}
	}
	step.Result = v.mask.JSON(step.Result)
	switch {
	case output.Unconfirmed && step.State == ledger.Waiting:
		step.Detail = "no acknowledgement was seen, and it is not sent again"
	case output.Garbled != "" && step.Detail == "":
		step.Detail = "its stdout is not text: " + output.Garbled
	}
	if label.Sensitive {
		return concealed(step)
	}
	return step
}

// Draw returns the run's graph, coloured by state, as "dot" or "mermaid".
func (e *Engine) Draw(id, format string) (string, error) {
	draw := map[string]func(*flow.Graph, plan.States) string{"dot": plan.DOT, "mermaid": plan.Mermaid}[format]
	if draw == nil {
		return "", refuse.With(ipc.KindInvalid, "unknown format %.40q: use dot or mermaid", format)
	}
	id, err := e.byTrace(id)
	if err != nil {
		return "", err
	}
	run, _, err := e.find(id)
	if err != nil {
		return "", err
	}
	past, err := e.recall(run)
	if err != nil {
		return "", fmt.Errorf("cannot draw run %s: %w", id, err)
	}
	return draw(past.graph, func(i int) string { return string(past.history.Step(past.graph.Steps[i].Name).State) }), nil
}
