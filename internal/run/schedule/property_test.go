package schedule

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// randomGraph interleaves formulas freely, so that they can need each other's
// steps in both directions.
func randomGraph(t *rapid.T) *flow.Graph {
	graph := &flow.Graph{}
	closed := map[int]bool{} // an upstream formula takes no more steps
	for i := range rapid.IntRange(1, 25).Draw(t, "steps") {
		f := rapid.IntRange(0, len(graph.Formulas)).Draw(t, "formula")
		if closed[f] || f == len(graph.Formulas) {
			f = len(graph.Formulas)
			formula := flow.Formula{Name: fmt.Sprint("f", f), Alone: oneIn(t, 4)}
			for upstream := range f {
				if oneIn(t, 4) {
					condition := rapid.SampledFrom([]flow.Condition{flow.Succeeded, flow.Failed, flow.Always}).Draw(t, "condition")
					formula.After, closed[upstream] = append(formula.After, flow.Edge{Formula: upstream, Condition: condition}), true
				}
			}
			graph.Formulas = append(graph.Formulas, formula)
		}
		step := flow.Step{Name: fmt.Sprintf("f%d::s%d", f, i), Formula: f, Kind: flow.KindTask}
		if oneIn(t, 4) {
			step.Kind = rapid.SampledFrom([]flow.Kind{flow.KindWait, flow.KindGate}).Draw(t, "kind")
		} else {
			step.Async, step.Retries = oneIn(t, 4), rapid.IntRange(0, 2).Draw(t, "retries")
		}
		for need := range i {
			if oneIn(t, 6) {
				if step.Needs = append(step.Needs, need); step.Kind == flow.KindTask && oneIn(t, 2) {
					step.Reads = append(step.Reads, need)
				}
			}
		}
		graph.Steps, graph.Formulas[f].Steps = append(graph.Steps, step), append(graph.Formulas[f].Steps, i)
	}
	return graph
}

func oneIn(t *rapid.T, n int) bool { return rapid.IntRange(1, n).Draw(t, "die") == n }

// world plays the driver, and checks each start against the graph alone.
type world struct {
	t       *rapid.T
	graph   *flow.Graph
	policy  Policy
	history ledger.History
	// share is what other runs leave of the limit in this turn.
	share int
	// failures says how many attempts of each step fail, and ran how many did run.
	failures, ran []int
	// fresh marks the waits whose values the present driver has.
	fresh map[int]bool
}

func (w *world) state(i int) ledger.State { return w.history.Step(w.graph.Steps[i].Name).State }

func (w *world) inState(states ...ledger.State) (steps []int) {
	for i := range w.graph.Steps {
		if slices.Contains(states, w.state(i)) {
			steps = append(steps, i)
		}
	}
	return steps
}

// play reports outcomes in any order and batches, with crashes between, and
// cancels after so many turns unless that is negative.
func (w *world) play(cancelAfter int) ledger.RunState {
	scheduler := New(w.graph, w.policy, &w.history)
	for turns := 0; ; turns++ {
		if cancelAfter >= 0 && turns >= cancelAfter {
			scheduler.Cancel()
		}
		w.share = w.policy.MaxParallel
		if turns < 100 && oneIn(w.t, 3) {
			w.share = rapid.IntRange(0, w.policy.MaxParallel).Draw(w.t, "share")
		}
		scheduler.Share(w.share)
		turn := scheduler.Next()
		if cancelAfter >= 0 && turns >= cancelAfter && len(turn.Start) > 0 {
			w.t.Fatalf("steps %v started after the cancellation", turn.Start)
		}
		w.apply(turn)
		inHand := w.inState(ledger.Running, ledger.Waiting)
		if turn.Starved && (w.share == w.policy.MaxParallel || scheduler.Working() < w.share) {
			w.t.Fatalf("the run is starved with %d tasks of its share of %d", scheduler.Working(), w.share)
		}
		if turn.Run.Ended() != (len(inHand) == 0 && !turn.Starved) || (turn.Run == ledger.RunRunning) != (len(w.inState(ledger.Running)) > 0 || turn.Starved) {
			w.t.Fatalf("the run is %s with steps %v in hand", turn.Run, inHand)
		}
		if turn.Run.Ended() {
			if left := w.inState(ledger.Pending); left != nil {
				w.t.Fatalf("the run ended with steps %v pending", left)
			}
			return turn.Run
		}
		if turns < 100 && oneIn(w.t, 5) {
			scheduler, w.fresh = New(w.graph, w.policy, &w.history), map[int]bool{}
			continue
		}
		if len(inHand) == 0 {
			continue
		}
		for _, i := range rapid.SliceOfNDistinct(rapid.SampledFrom(inHand), 1, min(3, len(inHand)), rapid.ID).Draw(w.t, "reports") {
			scheduler.Report(i, w.outcome(i, slices.Contains(turn.Stop, i), slices.Contains(turn.Adopt, i)))
		}
	}
}

func (w *world) outcome(i int, stopped, adopted bool) Outcome {
	switch running := w.state(i) == ledger.Running; {
	case stopped && oneIn(w.t, 2):
		return Outcome{State: ledger.Cancelled}
	case adopted && running && oneIn(w.t, 2):
		return Outcome{State: ledger.Pending}
	case running && w.graph.Steps[i].Async:
		return Outcome{State: ledger.Waiting}
	}
	if w.ran[i]++; w.ran[i] <= w.failures[i] {
		return Outcome{State: ledger.Failed, Failure: &ledger.Failure{Kind: ledger.Exited}}
	}
	w.fresh[i] = true
	return Outcome{State: ledger.Succeeded}
}

func (w *world) apply(turn Turn) {
	var started []int
	for _, transition := range turn.Record {
		i := slices.IndexFunc(w.graph.Steps, func(step flow.Step) bool { return step.Name == transition.Step })
		if i >= 0 && transition.State == ledger.Running {
			w.checkStart(i)
			started = append(started, i)
		}
		w.history.Add(ledger.Page{Transitions: []ledger.Transition{transition}})
	}
	if !slices.Equal(started, turn.Start) {
		w.t.Fatalf("starts %v, but records %v", turn.Start, started)
	}
}

func (w *world) checkStart(i int) {
	step := w.graph.Steps[i]
	past := w.history.Step(step.Name)
	if again := step.Kind == flow.KindWait && past.State == ledger.Succeeded && !w.fresh[i]; past.State != ledger.Pending && !again {
		w.t.Fatalf("%s started while %s", step.Name, past.State)
	}
	for _, need := range step.Needs {
		if !past.Began && w.state(need) != ledger.Succeeded {
			w.t.Fatalf("%s started while step %d was %s", step.Name, need, w.state(need))
		}
		if w.graph.Steps[need].Kind == flow.KindWait && slices.Contains(step.Reads, need) && !w.fresh[need] {
			w.t.Fatalf("%s started without the value of wait %d", step.Name, need)
		}
	}
	for _, edge := range w.graph.Formulas[step.Formula].After {
		for _, upstream := range w.graph.Formulas[edge.Formula].Steps {
			if !w.state(upstream).Ended() && w.graph.Steps[upstream].Kind != flow.KindWait {
				w.t.Fatalf("%s started before step %d of its upstream formula ended", step.Name, upstream)
			}
		}
	}
	tasks := 0
	for _, other := range w.inState(ledger.Running) {
		beside := w.graph.Steps[other]
		if beside.Kind == flow.KindTask {
			tasks++
		}
		alone := w.graph.Formulas[beside.Formula].Alone || w.graph.Formulas[step.Formula].Alone && beside.Kind != flow.KindWait
		if alone && beside.Formula != step.Formula {
			w.t.Fatalf("%s started beside %s", step.Name, beside.Name)
		}
	}
	if step.Kind == flow.KindTask && tasks >= w.share {
		w.t.Fatalf("%s started beside %d tasks", step.Name, tasks)
	}
}

// expected works out each step's end straight from the rules.
func (w *world) expected() []ledger.State {
	want := make([]ledger.State, len(w.graph.Steps))
	for i, step := range w.graph.Steps {
		allowed := !slices.ContainsFunc(step.Needs, func(need int) bool { return want[need] != ledger.Succeeded })
		for _, edge := range w.graph.Formulas[step.Formula].After {
			allSucceeded, anyFailed := true, false
			for _, upstream := range w.graph.Formulas[edge.Formula].Steps {
				allSucceeded, anyFailed = allSucceeded && want[upstream] == ledger.Succeeded, anyFailed || want[upstream] == ledger.Failed
			}
			allowed = allowed && edge.Condition.Met(allSucceeded, anyFailed)
		}
		switch {
		case !allowed:
			want[i] = ledger.Skipped
		case w.failures[i] > step.Retries:
			want[i] = ledger.Failed
		default:
			want[i] = ledger.Succeeded
		}
	}
	return want
}

func randomWorld(t *rapid.T) *world {
	graph := randomGraph(t)
	w := &world{t: t, graph: graph, ran: make([]int, len(graph.Steps)), fresh: map[int]bool{}}
	w.policy.MaxParallel = rapid.IntRange(1, 4).Draw(t, "limit")
	for range graph.Steps {
		w.failures = append(w.failures, rapid.SampledFrom([]int{0, 0, 0, 0, 0, 1, 3}).Draw(t, "failures"))
	}
	return w
}

func TestOrderLimitAndSkipsHoldThroughCrashes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := randomWorld(t)
		end, want := w.play(-1), w.expected()
		for i, step := range w.graph.Steps {
			if w.state(i) != want[i] {
				t.Fatalf("%s is %s; want %s", step.Name, w.state(i), want[i])
			}
			runs := min(w.failures[i], step.Retries) + 1
			if want[i] == ledger.Skipped {
				runs = 0
			}
			if step.Kind != flow.KindWait && w.ran[i] != runs {
				t.Fatalf("%s ran %d times; want %d", step.Name, w.ran[i], runs)
			}
		}
		if (end == ledger.RunFailed) != slices.Contains(want, ledger.Failed) {
			t.Fatalf("the run is %s with steps %v", end, want)
		}
	})
}

func TestRunsThatAreCutShortStillEnd(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := randomWorld(t)
		w.policy.FailFast = rapid.Bool().Draw(t, "fail fast")
		if end := w.play(rapid.IntRange(-1, 20).Draw(t, "cancel after")); end == ledger.RunCompleted && w.inState(ledger.Failed, ledger.Cancelled) != nil {
			t.Fatalf("the run completed with steps %v cut short", w.inState(ledger.Failed, ledger.Cancelled))
		}
	})
}

// A scheduler that rescanned the run for each step would need 10¹⁰ looks here.
func TestTheLargestFlow(t *testing.T) {
	graph := &flow.Graph{Formulas: []flow.Formula{{Name: "wide"}, {Name: "long", After: []flow.Edge{{Condition: flow.Succeeded}}}}}
	for i := range flow.MaxSteps {
		step := flow.Step{Name: fmt.Sprint(i), Kind: flow.KindTask, Formula: 2 * i / flow.MaxSteps}
		if i > flow.MaxSteps/2 {
			step.Needs = []int{i - 1}
		}
		graph.Steps, graph.Formulas[step.Formula].Steps = append(graph.Steps, step), append(graph.Formulas[step.Formula].Steps, i)
	}
	scheduler := New(graph, Policy{MaxParallel: 2}, &ledger.History{})
	started, turn := 0, scheduler.Next()
	for ; turn.Run == ledger.RunRunning; turn = scheduler.Next() {
		for _, i := range turn.Start {
			started++
			scheduler.Report(i, Outcome{State: ledger.Succeeded})
		}
	}
	if started != flow.MaxSteps || turn.Run != ledger.RunCompleted {
		t.Errorf("the run is %s after %d starts", turn.Run, started)
	}
}

// A step that was looked at again for each bad end, and held anew by all the others, would double the work each time.
func TestAStepIsHeldOnceByEachThatItOutwaits(t *testing.T) {
	const needs = 12
	for _, cancel := range []bool{false, true} {
		graph := &flow.Graph{Formulas: []flow.Formula{{Name: "f"}}}
		last := flow.Step{Name: "last", Kind: flow.KindTask}
		for i := range needs {
			graph.Steps = append(graph.Steps, flow.Step{Name: fmt.Sprint(i), Kind: flow.KindTask})
			last.Needs = append(last.Needs, i)
		}
		if !cancel {
			last.Tolerates = last.Needs
		}
		graph.Steps = append(graph.Steps, last)
		scheduler := New(graph, Policy{MaxParallel: needs}, &ledger.History{})
		scheduler.Next()
		if cancel {
			scheduler.Cancel()
		}
		for i := range needs - 1 {
			scheduler.Report(i, Outcome{State: ledger.Failed, Failure: &ledger.Failure{Kind: ledger.Exited}})
			scheduler.Next()
		}
		if got := scheduler.steps[needs]; got.state != ledger.Pending || got.unmet != 1 {
			t.Errorf("with cancel %v the step is %s, and held %d times by one other", cancel, got.state, got.unmet)
		}
	}
}
