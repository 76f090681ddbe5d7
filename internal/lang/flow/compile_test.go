package flow

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/holdfast/holdfast/internal/dev/golden"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func sourcesOf(text string) Sources {
	return Sources{Dir: "/flows", Files: []hclfile.Source{{Name: "flow.hcl", Content: []byte(text)}}}
}

func mustCompile(t testing.TB, text string, vars map[string]string) *Graph {
	t.Helper()
	graph, err := Compile(sourcesOf(text), vars)
	if err != nil {
		t.Fatal(err)
	}
	return graph
}

func stepNamed(t testing.TB, graph *Graph, name string) *Step {
	t.Helper()
	i := slices.IndexFunc(graph.Steps, func(step Step) bool { return step.Name == name })
	if i < 0 {
		t.Fatalf("no step is named %s", name)
	}
	return &graph.Steps[i]
}

func expect[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

func expectError(t testing.TB, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func TestProblems(t *testing.T) {
	golden.Errors(t, "testdata/problems", func(files []txtar.File) error {
		sources, vars := Sources{Dir: "/flows"}, map[string]string{}
		for _, file := range files {
			if file.Name != "vars" {
				sources.Files = append(sources.Files, hclfile.Source{Name: file.Name, Content: file.Data})
				continue
			}
			for assignment := range strings.FieldsSeq(string(file.Data)) {
				name, value, _ := strings.Cut(assignment, "=")
				vars[name] = value
			}
		}
		_, err := Compile(sources, vars)
		return err
	})
}

const release = `
probe "cert" {
  file    = "cert.json"
  schema  = { status = enum("PENDING", "ISSUED"), arn = string }
  timeout = "75min"
}
formula "edge" {
  depends_on = [formula.storage]
  parallel   = false
  task "publish" {
    command    = ["./publish", wait.again.arn, formula.storage.task.init.socket]
    depends_on = [task.init]
  }
  health_gate {
    command = "./count"
    expect  = 3
  }
  task "init" {
    command = ["./ask"]
    async   = true
    retries = 2
  }
  wait "issued" {
    target = probe.cert
    until  = probe.cert.status == "ISSUED"
  }
  wait "again" {
    target   = wait.issued
    until    = wait.issued.arn != ""
    interval = "1s"
  }
}
formula "storage" {
  task "init" { ensure = "db" }
}
formula "undo" {
  after "edge" { condition = "failed" }
  wait "down" {
    target  = service["db"]
    until   = service.db.state == "dormant"
    timeout = "1h"
  }
}`

func TestGraph(t *testing.T) {
	graph := mustCompile(t, release, nil)
	var steps []string
	for _, step := range graph.Steps {
		steps = append(steps, fmt.Sprintf("%s %s first=%t needs=%v reads=%v", step.Kind, step.Name, step.First, step.Needs, step.Reads))
	}
	expect(t, "steps", steps, []string{
		"task storage::init first=true needs=[] reads=[]",
		"health_gate edge::health_gate first=true needs=[] reads=[]",
		"task edge::init first=false needs=[1] reads=[]",
		"wait edge::issued first=false needs=[1] reads=[]",
		"wait edge::again first=false needs=[3] reads=[]",
		"task edge::publish first=false needs=[0 2 4] reads=[0 4]",
		"wait undo::down first=true needs=[] reads=[]",
	})
	expect(t, "formulas", graph.Formulas, []Formula{
		{Name: "edge", Label: "edge", Steps: []int{1, 2, 3, 4, 5}, After: []Edge{{Formula: 1, Condition: Succeeded}}, Alone: true},
		{Name: "storage", Label: "storage", Steps: []int{0}},
		{Name: "undo", Label: "undo", Handler: true, Steps: []int{6}, After: []Edge{{Formula: 0, Condition: Failed}}},
	})

	ask := stepNamed(t, graph, "edge::init")
	expect(t, "async", ask.Async && ask.Retries == 2 && ask.Expires == defaultExpires && ask.Timeout == 0, true)
	expect(t, "expect", *stepNamed(t, graph, "edge::health_gate").Expect, "3")
	expect(t, "a wait on a wait", stepNamed(t, graph, "edge::again").Target, stepNamed(t, graph, "edge::issued").Target)
	expect(t, "the probe's file", stepNamed(t, graph, "edge::issued").Target.Probe.File, "/flows/cert.json")
	expect(t, "a service", stepNamed(t, graph, "undo::down").Target, Target{Service: "db"})
	for name, want := range map[string][2]time.Duration{
		"edge::health_gate": {5 * time.Second, 5 * time.Minute},
		"edge::issued":      {5 * time.Second, 75 * time.Minute},
		"edge::again":       {time.Second, 75 * time.Minute},
		"undo::down":        {5 * time.Second, time.Hour},
	} {
		step := stepNamed(t, graph, name)
		expect(t, name, [2]time.Duration{step.Interval, step.Timeout}, want)
	}
}

func TestConditions(t *testing.T) {
	for condition, want := range map[Condition][3]bool{
		Succeeded: {true, false, false},
		Failed:    {false, true, false},
		Always:    {true, true, true},
	} {
		got := [3]bool{condition.Met(true, false), condition.Met(false, true), condition.Met(false, false)}
		expect(t, string(condition)+" after success, failure and a skip", got, want)
	}
}

func TestFrozenSourcesOutliveTheFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "flow.hcl")
	if err := os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(release, "\n", "\r\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	read, err := Read(path)
	stored, marshalErr := json.Marshal(read)
	var sources Sources
	if err := errors.Join(err, marshalErr, os.Remove(path), json.Unmarshal(stored, &sources)); err != nil {
		t.Fatal(err)
	}
	graph, err := Compile(sources, nil)
	if err != nil {
		t.Fatal(err)
	}
	expect(t, "folder", sources.Dir, filepath.Dir(path))
	expect(t, "formulas", graph.Formulas, mustCompile(t, release, nil).Formulas)

	_, err = Read(filepath.Dir(path))
	expectError(t, err, "no *.hcl files")
}

func TestOutlineNeedsNoValues(t *testing.T) {
	sources := sourcesOf(`
variable "id" {}
variable "least" { type = number }
formula "f" {
  wait "w" {
    target  = service["db@${var.id}"]
    until   = service["db@${var.id}"].generation >= var.least
    timeout = var.id
  }
}`)
	if _, err := Outline(sources, nil); err != nil {
		t.Error(err)
	}
	_, err := Compile(sources, nil)
	expectError(t, err, `variable "least" has no value`)
}

// wide returns two formulas, one after the other: a chain of steps that pass a
// value on, and as many independent ones.
func wide(steps int) string {
	var text strings.Builder
	text.WriteString("formula \"a\" {\ntask \"t0\" { ensure = \"x\" }\n")
	for i := 1; i < steps; i++ {
		if i == steps/2 {
			text.WriteString("}\nformula \"b\" {\ndepends_on = [formula.a]\n")
		}
		if i < steps/2 {
			fmt.Fprintf(&text, "task \"t%d\" { ensure = task.t%d.socket }\n", i, i-1)
		} else {
			fmt.Fprintf(&text, "task \"t%d\" { command = [\"x\"] }\n", i)
		}
	}
	return text.String() + "}\n"
}

func TestStepLimit(t *testing.T) {
	if testing.Short() {
		t.Skip("compiles 100,000 steps")
	}
	graph, edges := mustCompile(t, wide(MaxSteps), nil), 0
	for _, step := range graph.Steps {
		edges += len(step.Needs)
	}
	expect(t, "steps and edges", [2]int{len(graph.Steps), edges}, [2]int{MaxSteps, MaxSteps/2 - 1})

	_, err := Compile(sourcesOf(wide(MaxSteps+1)), nil)
	expectError(t, err, "the limit is 100,000")
}

func BenchmarkCompile(b *testing.B) {
	for _, steps := range []int{1000, 10_000, MaxSteps} {
		b.Run(fmt.Sprint(steps), func(b *testing.B) {
			text := wide(steps)
			b.ReportAllocs()
			for b.Loop() {
				mustCompile(b, text, nil)
			}
		})
	}
}

func FuzzCompile(f *testing.F) {
	f.Add(release)
	f.Add(values)
	paths, _ := filepath.Glob("testdata/problems/*.txtar")
	for _, path := range paths {
		archive, err := txtar.ParseFile(path)
		if err != nil {
			f.Fatal(err)
		}
		for _, file := range archive.Files[:len(archive.Files)-1] {
			f.Add(string(file.Data))
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		graph, err := Compile(sourcesOf(text), nil)
		if err != nil {
			if problems, ok := errors.AsType[*hclfile.Problems](err); !ok || problems.Error() == "" {
				t.Fatalf("%T is no list of problems", err)
			}
			return
		}
		checkOrder(t, graph)
		for _, step := range graph.Steps {
			if step.Kind == KindWait {
				step.Until.Holds(Value{})
				continue
			}
			launch, err := step.Launch(new(eval.Budget), func(int) Value { return printed(`{"a": [1]}`) })
			if err == nil && (launch.Ensure != "") == (len(launch.Command) > 0) {
				t.Fatalf("%s launches %#v", step.Name, launch)
			}
		}
	})
}
