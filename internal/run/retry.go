package run

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/ipc"
)

// RetryRequest asks for a retry.
type RetryRequest struct {
	// Redo names formulas or steps that are to run again although they succeeded.
	Redo []string `json:"redo,omitempty"`
	// RequestID is as in Request.
	RequestID string `json:"request_id,omitempty"`
}

// Retry goes on with a failed or cancelled run. If the latest run of its line has
// not ended, or has completed, that is the answer. Otherwise it begins a new run of
// the frozen flow, in which the commands that succeeded give their results again
// without running. What only observes or ensures is done afresh, since the world
// may have moved, and so is whatever handles trouble.
func (e *Engine) Retry(id string, request RetryRequest, traceparent string) (Started, error) {
	if err := checkRequestID(request.RequestID); err != nil {
		return Started{}, refuse.With(ipc.KindInvalid, "cannot retry run %.80s: %v", id, err)
	}
	e.lines.Lock()
	defer e.lines.Unlock()
	next := e.runFor(request.RequestID)
	if started, err := e.answerAgain(next); !errors.Is(err, store.ErrNotFound) {
		return started, err
	}
	if _, _, err := e.find(id); err != nil {
		return Started{}, err
	}
	latest, err := e.tipOf(id)
	if err != nil {
		return Started{}, fmt.Errorf("cannot retry run %s: %w", id, err)
	}
	header, err := latest.run.Header().Get()
	if errors.Is(err, ledger.ErrDamaged) {
		return Started{}, refuse.With(ipc.KindConflict, "cannot retry run %s: %v; use `holdfast flow run` to run the flow again", id, err)
	} else if err != nil {
		return Started{}, fmt.Errorf("cannot retry run %s: %w", id, err)
	}
	if err := latest.refusal(id, header, request.Redo); err != nil {
		return Started{}, err
	}
	if state := latest.standing.State; !state.Ended() || state == ledger.RunCompleted && len(request.Redo) == 0 {
		return e.joinRetry(latest, header)
	}
	if err := e.checkAncestors(latest.run); err != nil {
		return Started{}, err
	}
	if err := e.refuseBesideStrays(latest.run.ID); err != nil {
		return Started{}, err
	}
	return e.goOn(latest, header, next, request.Redo, traceparent)
}

// refusal says why the run of this ID, whose line ends here, can be neither retried nor joined.
func (t tip) refusal(id string, header ledger.Header, redo []string) error {
	conflict := func(format string, args ...any) error {
		return refuse.With(ipc.KindConflict, "cannot retry run %s%s", id, fmt.Sprintf(format, args...))
	}
	named, state := t.run.ID == id, t.standing.State
	lacks := func(name string) bool { return !slices.Contains(header.Redo, name) }
	switch {
	case t.purged != nil && len(redo) == 0 && t.purged.State == ledger.RunCompleted:
		return conflict(": its retry %s completed, and has been purged; use `holdfast flow run` to run the flow again", t.purged.Run)
	case t.purged != nil && len(redo) == 0:
		return conflict(", since its retry %s has been purged and what that did is not known: use `holdfast flow run`, or --redo to go on from run %s all the same", t.purged.Run, t.run.ID)
	case named && state == ledger.RunCompleted && (len(redo) == 0 || header.RetryOf == ""):
		return conflict(": it completed; use `holdfast flow run` to run the flow again")
	case named && !state.Ended():
		return conflict(": it is %s; wait for it, or cancel it first", state)
	case !state.Ended() && slices.ContainsFunc(redo, lacks):
		return conflict(" with that --redo: its retry %s is %s; wait for it, or cancel it first", t.run.ID, state)
	case named && t.standing.End.Error != "":
		return conflict(", since what it did is not known: %s", t.standing.End.Error)
	case t.standing.End.Error != "":
		return conflict(", since what its retry %s did is not known: %s", t.run.ID, t.standing.End.Error)
	}
	return nil
}

// joinRetry answers with a retry that an earlier request made.
func (e *Engine) joinRetry(latest tip, header ledger.Header) (Started, error) {
	warnings := []string{header.Warning}
	if latest.standing.State.Ended() {
		overtaken, err := e.overtaken(latest, header)
		if err != nil {
			return Started{}, err
		}
		warnings = append(warnings, overtaken)
	}
	return Started{Run: latest.run.ID, Handle: header.Handle, Warning: joinWarnings(warnings)}, nil
}

// checkAncestors refuses to retry a child while a run above it, or a retry of one, may yet do the same work.
func (e *Engine) checkAncestors(child ledger.Run) error {
	seen := map[string]bool{}
	for below := []string{child.ID}; len(below) > 0; below = below[1:] {
		parents, err := e.parentsOfLine(below[0])
		if err != nil {
			return fmt.Errorf("cannot retry run %s: %w", child.ID, err)
		}
		for _, parent := range parents {
			switch above, err := e.tipOf(parent); {
			case isRefusal(err): // It has been purged.
			case err != nil:
				return fmt.Errorf("cannot retry run %s: %w", child.ID, err)
			case !above.standing.State.Ended():
				return refuse.With(ipc.KindConflict, "cannot retry run %s by itself: it is a part of run %s, which is %s; wait for that, or cancel it first", child.ID, above.run.ID, above.standing.State)
			case !seen[above.first]:
				seen[above.first] = true
				below = append(below, above.run.ID)
			}
		}
	}
	return nil
}

// goOn makes next as a retry of latest, whose header is old.
func (e *Engine) goOn(latest tip, old ledger.Header, next ledger.Run, redo []string, traceparent string) (Started, error) {
	past, err := e.recall(latest.run)
	if err != nil {
		return Started{}, fmt.Errorf("cannot retry run %s: %w", latest.run.ID, err)
	}
	warnings, err := e.bequeath(past, redo, "")
	if err != nil {
		return Started{}, err
	}
	if overtaken, err := e.overtaken(latest, old); err != nil {
		return Started{}, err
	} else if overtaken != "" && past.snapshot.Reuses() {
		warnings = slices.Insert(warnings, 0, overtaken+": pass --redo for what must not be reused")
	}
	header := ledger.Header{
		Path: old.Path, With: old.With, Labels: old.Labels, TraceID: requestTrace(traceparent), Redo: redo, Warning: joinWarnings(warnings),
	}
	latest.continues(&header)
	return e.create(next, past.graph, past.snapshot, header)
}

func joinWarnings(warnings []string) string {
	const most = 5
	warnings = slices.DeleteFunc(warnings, func(warning string) bool { return warning == "" })
	if len(warnings) > most {
		warnings = append(warnings[:most], "and there are more")
	}
	return strings.Join(warnings, "; ")
}

// pastRun is all that is known of a run.
type pastRun struct {
	id       string
	snapshot ledger.Snapshot
	graph    *flow.Graph
	history  *ledger.History
	// rolledBack names a roll-back that ran, in this run or a child. It is set by bequeath.
	rolledBack string
}

func (e *Engine) recall(run ledger.Run) (*pastRun, error) {
	snapshot, graph, flowErr := thaw(e.life, run)
	history, historyErr := run.Replay()
	return &pastRun{id: run.ID, snapshot: snapshot, graph: graph, history: history}, cmp.Or(flowErr, historyErr)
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
	doubts := past.rollBacks()

	legacy := ledger.Legacy{Reuse: map[string]ledger.Output{}, Children: map[string]ledger.ChildLegacy{}}
	for i, step := range past.graph.Steps {
		progress := past.history.Step(step.Name)
		// What the run had inherited and never reached is passed on.
		inherited, wasReused := past.snapshot.Reuse[step.Name]
		switch {
		case again[i] || step.Kind != flow.KindTask || step.Ensures && !step.Restarts:
		case step.Child != "" && !wasReused && (progress.State != ledger.Succeeded || step.ChildLooks):
			child, err := e.bequeathChild(past, step.Name, cmp.Or(top, step.Name))
			if err != nil {
				return nil, err
			}
			legacy.Children[step.Name] = child.legacy
			warnings = append(warnings, child.warnings...)
			if child.rolledBack != "" {
				doubts = append(doubts, ledger.Doubt{Handler: child.rolledBack, After: step.Name, Formulas: past.foundations([]int{i})})
			}
		case progress.State == ledger.Succeeded && progress.Output != nil:
			output := *progress.Output
			output.ReusedFrom = cmp.Or(output.ReusedFrom, past.id)
			legacy.Reuse[step.Name] = output
		case wasReused:
			legacy.Reuse[step.Name] = inherited
		}
	}
	if len(doubts) > 0 {
		past.rolledBack = doubts[0].Handler
	}
	legacy.Doubts = past.stillInDoubt(append(doubts, past.snapshot.Doubts...), legacy)
	past.snapshot.Legacy = legacy
	past.snapshot.Secrets = secretsOf(past.snapshot, past.history) // What is reused may show an old one.
	return slices.Concat(warnOfDoubts(legacy.Doubts, top), past.warnOfHandlers(legacy, top), warnings), nil
}

// bequest is what a child run leaves to a retry of its parent.
type bequest struct {
	legacy     ledger.ChildLegacy
	warnings   []string
	rolledBack string
}

// bequeathChild lets a child go on from where it or its own latest retry stopped,
// and look afresh at what it saw.
func (e *Engine) bequeathChild(parent *pastRun, step, top string) (bequest, error) {
	inherited := parent.snapshot.Children[step]
	id := cmp.Or(parent.history.Step(step).Child, inherited.Run)
	if id == "" {
		return bequest{legacy: inherited}, nil
	}
	latest, err := e.tipOf(id)
	switch {
	case isRefusal(err) && id == inherited.Run:
		return bequest{legacy: inherited}, nil // it went with an earlier run of the parent's line
	case isRefusal(err) || err == nil && (latest.standing.End.Error != "" || latest.purged != nil):
		return bequest{}, refuse.With(ipc.KindConflict, "cannot retry, since child run %s of %s, or a retry of it, is purged or damaged: pass --redo %s to run that flow again whole", id, step, shell.Quote(top))
	case err != nil:
		return bequest{}, err
	case !latest.standing.State.Ended():
		return bequest{}, refuse.With(ipc.KindConflict, "cannot retry, since run %s is at work on %s: wait for it, or cancel it first", latest.run.ID, step)
	}
	if err := e.refuseBesideStrays(latest.run.ID); err != nil {
		return bequest{}, err
	}
	child, err := e.recall(latest.run)
	if err != nil {
		return bequest{}, err
	}
	warnings, err := e.bequeath(child, nil, top)
	for i := range warnings {
		warnings[i] = "in " + step + ", " + warnings[i]
	}
	legacy := ledger.ChildLegacy{Vars: fingerprint(child.snapshot.Sources.Values), Run: child.id, Legacy: child.snapshot.Legacy}
	return bequest{legacy, warnings, child.rolledBack}, err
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

func (p *pastRun) warnOfHandlers(legacy ledger.Legacy, top string) (warnings []string) {
	said := map[[2]string]bool{}
	for _, handler := range p.graph.Formulas {
		if !handler.Handler || slices.ContainsFunc(handler.After, undoes) || !p.ran(handler) {
			continue
		}
		for _, edge := range handler.After {
			upstream := p.graph.Formulas[edge.Formula]
			pair := [2]string{handler.Label, upstream.Label}
			if edge.Handles() && !said[pair] && slices.ContainsFunc(upstream.Steps, func(i int) bool { return legacy.ReusesOf(p.graph.Steps[i].Name) }) {
				said[pair] = true
				warnings = append(warnings, fmt.Sprintf(
					"the handler %s ran after %s, of which what succeeded is not run again: if the handler undid that, pass --redo %s, or set undoes = true",
					handler.Label, upstream.Label, shell.Quote(cmp.Or(top, upstream.Label))))
			}
		}
	}
	return warnings
}
