package schedule

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

var update = flag.Bool("update", false, "rewrite the scenarios' results")

// TestScenarios plays each file in testdata: a flow, then commands that begin
// with ">", each followed by the turn that it leads to.
//
//	begin [N] [fail-fast]   a new run with a limit of N tasks
//	restart [cancel]        a new scheduler on the same history
//	cancel [force]
//	STATE STEP [KIND]       an outcome, and the kind of a failure
func TestScenarios(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("no scenarios")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			archive, err := txtar.ParseFile(path)
			if err != nil {
				t.Fatal(err)
			}
			graph, err := flow.Compile(flow.Sources{Dir: "/", Files: []hclfile.Source{{Name: path, Content: archive.Files[0].Data}}}, nil)
			if err != nil {
				t.Fatal(err)
			}
			want := string(archive.Files[1].Data)
			got := (&player{t: t, graph: graph}).play(want)
			if *update {
				archive.Files[1].Data = []byte(got)
				if err := os.WriteFile(path, txtar.Format(archive), 0o644); err != nil {
					t.Fatal(err)
				}
			} else if got != want {
				t.Errorf("the scenario went otherwise; run with -update and read the diff:\n%s", got)
			}
		})
	}
}

type player struct {
	t         *testing.T
	graph     *flow.Graph
	policy    Policy
	history   *ledger.History
	scheduler *Scheduler
	out       strings.Builder
}

func (p *player) play(script string) string {
	for line := range strings.Lines(script) {
		if command, ok := strings.CutPrefix(line, "> "); ok {
			p.out.WriteString(line)
			p.do(strings.Fields(command))
			p.show(p.scheduler.Next())
		} else if !strings.HasPrefix(line, "  ") {
			p.out.WriteString(line)
		}
	}
	return p.out.String()
}

func (p *player) do(words []string) {
	switch words[0] {
	case "begin":
		p.policy, p.history = Policy{MaxParallel: 100, FailFast: slices.Contains(words, "fail-fast")}, &ledger.History{}
		for _, word := range words {
			if limit, err := strconv.Atoi(word); err == nil {
				p.policy.MaxParallel = limit
			}
		}
		fallthrough
	case "restart":
		p.scheduler = New(p.graph, p.policy, p.history)
	case "cancel":
	default:
		i := slices.IndexFunc(p.graph.Steps, func(step flow.Step) bool { return step.Name == words[1] })
		if state := p.history.Step(words[1]).State; i < 0 || state != ledger.Running && state != ledger.Waiting {
			p.t.Fatalf("%s is not in hand after:\n%s", words[1], p.out.String())
		}
		outcome := Outcome{State: ledger.State(words[0])}
		if outcome.State == ledger.Failed {
			outcome.Failure = &ledger.Failure{Kind: ledger.FailureKind(words[len(words)-1])}
		}
		p.scheduler.Report(i, outcome)
	}
	if slices.Contains(words, "force") {
		p.scheduler.ForceCancel()
	} else if slices.Contains(words, "cancel") {
		p.scheduler.Cancel()
	}
}

func (p *player) show(turn Turn) {
	p.history.Add(ledger.Page{Transitions: turn.Record})
	for _, transition := range turn.Record {
		line := fmt.Sprintf("  record %s%s %s", transition.Formula, transition.Step, transition.State)
		if transition.Attempt > 1 {
			line += fmt.Sprintf(" #%d", transition.Attempt)
		}
		if transition.Reason != "" {
			line += ": " + transition.Reason
		}
		fmt.Fprintln(&p.out, line)
	}
	effect := func(name string, steps []int) {
		for _, i := range steps {
			fmt.Fprintln(&p.out, " ", name, p.graph.Steps[i].Name)
		}
	}
	effect("adopt", turn.Adopt)
	effect("start", turn.Start)
	effect("stop", turn.Stop)
	if turn.Run != ledger.RunRunning {
		fmt.Fprintln(&p.out, "  run", turn.Run)
	}
}
