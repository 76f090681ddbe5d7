package run

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/ipc"
)

// RetryRequest asks for a retry.
type RetryRequest struct {
	// Redo names formulas or steps that are to run again although they succeeded.
	Redo []string `json:"redo,omitempty"`
}

// Retry begins a new run of a failed or cancelled one's frozen flow, in which
// the commands that succeeded give their results again without running. What
// only observes or ensures is done afresh, since the world may have moved, and
// so is whatever handles trouble.
func (e *Engine) Retry(id string, request RetryRequest, traceparent string) (Started, error) {
	run, standing, err := e.find(id)
	switch {
	case err != nil:
		return Started{}, err
	case standing.State == ledger.RunCompleted:
		return Started{}, refuse.With(ipc.KindConflict, "cannot retry run %s: it completed; use `holdfast flow run` to run the flow again", id)
	case !standing.State.Ended():
		return Started{}, refuse.With(ipc.KindConflict, "cannot retry run %s: it is %s; wait for it, or cancel it first", id, standing.State)
	case standing.End.Error != "":
		return Started{}, refuse.With(ipc.KindConflict, "cannot retry run %s, since what it did is not known: %s", id, standing.End.Error)
	}
	if err := e.refuseBesideStrays(id); err != nil {
		return Started{}, err
	}
	header, headerErr := run.Header().Get()
	past, pastErr := e.recall(run)
	if err := cmp.Or(headerErr, pastErr); err != nil {
		return Started{}, fmt.Errorf("cannot retry run %s: %w", id, err)
	}
	warnings, err := e.bequeath(past, request.Redo, "")
	if err != nil {
		return Started{}, err
	}
	header = ledger.Header{Path: header.Path, With: header.With, Labels: header.Labels, RetryOf: id, TraceID: requestTrace(traceparent)}
	started, err := e.create(e.ledger.Run(randomName()), past.graph, past.snapshot, header)
	const most = 5
	if len(warnings) > most {
		warnings = append(warnings[:most], "and so did others")
	}
	started.Warning = strings.Join(warnings, "; ")
	return started, err
}

// pastRun is all that is known of a run.
type pastRun struct {
	id       string
	snapshot ledger.Snapshot
	graph    *flow.Graph
	history  *ledger.History
}

func (e *Engine) recall(run ledger.Run) (*pastRun, error) {
	snapshot, graph, flowErr := thaw(e.life, run)
	history, historyErr := run.Replay()
	return &pastRun{run.ID, snapshot, graph, history}, cmp.Or(flowErr, historyErr)
}

// bequeath puts into the snapshot what a retry may reuse. For a child run, top
// is the task that it is under in the run being retried.
func (e *Engine) bequeath(past *pastRun, redo []string, top string) (warnings []string, err error) {
	again, err := past.chosen(redo)
	if err != nil {
		return nil, err
	}
	past.markUndone(again)
	past.spread(again)
	warnings = past.warnOfHandlers(again, top)

	legacy := ledger.Legacy{Reuse: map[string]ledger.Output{}, Children: map[string]ledger.ChildLegacy{}}
	for i, step := range past.graph.Steps {
		progress := past.history.Step(step.Name)
		// What the run had inherited and never reached is passed on.
		inherited, wasReused := past.snapshot.Reuse[step.Name]
		switch {
		case again[i] || step.Kind != flow.KindTask || step.Ensures && !step.Restarts:
		case step.Child != "" && !wasReused && (progress.State != ledger.Succeeded || step.ChildLooks):
			left, more, err := e.bequeathChild(past, step.Name, cmp.Or(top, step.Name))
			if err != nil {
				return nil, err
			}
			legacy.Children[step.Name], warnings = left, append(warnings, more...)
		case progress.State == ledger.Succeeded && progress.Output != nil:
			output := *progress.Output
			output.ReusedFrom = cmp.Or(output.ReusedFrom, past.id)
			legacy.Reuse[step.Name] = output
		case wasReused:
			legacy.Reuse[step.Name] = inherited
		}
	}
	past.snapshot.Legacy = legacy
	return warnings, nil
}

// bequeathChild lets a child go on from where it stopped, and look afresh at what it saw.
func (e *Engine) bequeathChild(parent *pastRun, step, top string) (_ ledger.ChildLegacy, warnings []string, err error) {
	id := parent.history.Step(step).Child
	if id == "" {
		return parent.snapshot.Children[step], nil, nil
	}
	run, standing, err := e.find(id)
	if isRefusal(err) || err == nil && standing.End.Error != "" {
		return ledger.ChildLegacy{}, nil, refuse.With(ipc.KindConflict, "cannot retry, since child run %s of %s is purged or damaged: pass --redo %s to run that flow again whole", id, step, shell.Quote(top))
	} else if err != nil {
		return ledger.ChildLegacy{}, nil, err
	}
	child, err := e.recall(run)
	if err == nil {
		warnings, err = e.bequeath(child, nil, top)
	}
	for i := range warnings {
		warnings[i] = "in " + step + ", " + warnings[i]
	}
	return ledger.ChildLegacy{Vars: fingerprint(child.snapshot.Sources.Values), Legacy: child.snapshot.Legacy}, warnings, err
}

// chosen marks the steps that handle trouble, and those that redo names.
func (p *pastRun) chosen(redo []string) ([]bool, error) {
	again, found := make([]bool, len(p.graph.Steps)), map[string]bool{}
	for _, name := range redo {
		found[cty.NormalizeString(name)] = false
	}
	for i, step := range p.graph.Written().Steps {
		formula := p.graph.Formulas[step.Formula]
		again[i] = formula.Handler
		for _, name := range []string{formula.Name, formula.Label, step.Name, formula.Name + "::" + step.Label, formula.Label + "::" + step.Label} {
			if _, named := found[name]; named {
				again[i], found[name] = true, true
			}
		}
	}
	for name, ok := range found {
		if !ok {
			return nil, refuse.With(ipc.KindInvalid, "cannot redo %.200q: no formula or step has that name; `holdfast flow show %s` lists them", name, p.id)
		}
	}
	return again, nil
}

// ran reports whether a formula may have changed anything.
func (p *pastRun) ran(formula flow.Formula) bool {
	return slices.ContainsFunc(formula.Steps, func(i int) bool {
		progress := p.history.Step(p.graph.Steps[i].Name)
		return p.graph.Steps[i].Kind == flow.KindTask && progress.Began && !progress.Waived
	})
}

func undoes(edge flow.Edge) bool { return edge.Undoes }

func (p *pastRun) markUndone(again []bool) {
	for _, formula := range p.graph.Formulas {
		if !slices.ContainsFunc(formula.After, undoes) || !p.ran(formula) {
			continue
		}
		for _, edge := range formula.After {
			for _, i := range p.graph.Formulas[edge.Formula].Steps {
				again[i] = again[i] || edge.Undoes
			}
		}
	}
}

// spread marks what follows a marked step, since that built on the old result.
func (p *pastRun) spread(again []bool) {
	touched, follows := make([]bool, len(p.graph.Formulas)), map[int]bool{}
	for i, step := range p.graph.Steps {
		if _, known := follows[step.Formula]; !known {
			follows[step.Formula] = slices.ContainsFunc(p.graph.Formulas[step.Formula].After, func(edge flow.Edge) bool { return touched[edge.Formula] })
		}
		again[i] = again[i] || follows[step.Formula] || slices.ContainsFunc(step.Needs, func(need int) bool { return again[need] })
		touched[step.Formula] = touched[step.Formula] || again[i]
	}
}

func (p *pastRun) warnOfHandlers(again []bool, top string) (warnings []string) {
	said := map[[2]string]bool{}
	for _, handler := range p.graph.Formulas {
		if !handler.Handler || slices.ContainsFunc(handler.After, undoes) || !p.ran(handler) {
			continue
		}
		for _, edge := range handler.After {
			upstream := p.graph.Formulas[edge.Formula]
			pair := [2]string{handler.Label, upstream.Label}
			if edge.Handles() && !said[pair] && slices.ContainsFunc(upstream.Steps, func(i int) bool { return !again[i] }) {
				said[pair] = true
				warnings = append(warnings, fmt.Sprintf(
					"the handler %s ran after %s, of which what succeeded is not run again: if the handler undid that, pass --redo %s, or set undoes = true",
					handler.Label, upstream.Label, shell.Quote(cmp.Or(top, upstream.Label))))
			}
		}
	}
	return warnings
}
