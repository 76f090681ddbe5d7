package flow

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/lang/eval"
)

const values = `
variable "name" { default = "x" }
variable "port" { default = 8000 }
variable "flags" { default = ["-a"] }
formula "up" {
  task "db" { ensure = "db@${var.name}" }
  task "unused" { command = "true" }
}
formula "f" {
  task "build" { command = ["make"] }
  task "use" {
    command    = concat(["./use", task.build.stdout, task.build.result.files[0], var.port + 1], var.flags)
    env        = { DB = formula.up.task.db.socket, CODE = task.build.exit_code }
    cwd        = "out/${task.build.result.dir}"
    depends_on = [formula.up.task.unused]
  }
  task "script" {
    command = "echo \"$${V}\""
    env     = { V = jsonencode(task.build.result) }
  }
  task "argument" { command = ["sh", "-c", "echo \"$1\" ${var.port}", "sh", task.build.stdout] }
  task "computed" { command = task.build.result.argv }
}`

func printed(stdout string) Value {
	return (&Step{Kind: KindTask}).Value(Gave{Stdout: &stdout, ExitCode: new(0)})
}

func launchWith(t *testing.T, graph *Graph, name string, build Value) (Launch, error) {
	return stepNamed(t, graph, name).Launch(new(eval.Budget), func(step int) Value {
		switch graph.Steps[step].Name {
		case "up::db":
			return EnsureValue("/run/db.sock", 42)
		case "f::build":
			return build
		}
		t.Errorf("%s asked for %s", name, graph.Steps[step].Name)
		return Value{}
	})
}

func TestLaunch(t *testing.T) {
	graph := mustCompile(t, values, map[string]string{"name": "a b", "port": "90", "flags": `["-x", "-y"]`})
	const output = `{"argv":["go",1],"dir":"d","files":["$(reboot)"],"id":12345678901234567890,"none":null}`
	for name, want := range map[string]Launch{
		"up::db": {Ensure: "db@a b"},
		"f::use": {
			Command: []string{"./use", output, "$(reboot)", "91", "-x", "-y"},
			Env:     map[string]string{"DB": "/run/db.sock", "CODE": "0"},
			Cwd:     "/flows/out/d",
		},
		"f::script":   {Command: []string{"/bin/sh", "-c", `echo "${V}"`}, Env: map[string]string{"V": output}, Cwd: "/flows"},
		"f::argument": {Command: []string{"sh", "-c", `echo "$1" 90`, "sh", output}, Cwd: "/flows"},
		"f::computed": {Command: []string{"go", "1"}, Cwd: "/flows"},
	} {
		got, err := launchWith(t, graph, name, printed(output+"\n"))
		expect(t, name, err, nil)
		expect(t, name, got, want)
	}

	got, err := launchWith(t, graph, "f::computed", (&Step{Kind: KindTask, Async: true}).Value(Gave{Stdout: new("accepted"), Result: json.RawMessage(`{"argv": ["late"]}`)}))
	expect(t, "async", err, nil)
	expect(t, "async", got.Command, []string{"late"})
}

func TestLaunchRefusesValuesThatDoNotFit(t *testing.T) {
	graph := mustCompile(t, values, nil)
	for output, want := range map[string]string{
		`done`:                   `task "build" gave no JSON result: invalid character 'd'`,
		`{"args": []}`:           `does not have an attribute named "argv"`,
		`{"argv": "reboot now"}`: "command must be a list of strings, not a string",
		`{"argv": []}`:           "command names no program",
		`{"argv": [{}]}`:         "must be a string, not an object",
		`{"argv": ["a\u0000"]}`:  "contains a NUL byte",
	} {
		_, err := launchWith(t, graph, "f::computed", printed(output))
		expectError(t, err, want)
	}
}

// FuzzLaunch feeds a task's output, which nothing has checked, to expressions
// that were accepted without knowing it.
func FuzzLaunch(f *testing.F) {
	for _, expr := range []string{
		`jsonencode(R)`, `join(",", R.a[*].b)`, `join(",", concat(R.a, R.c))`, `"${R.a[0].b}" == R.c`, `R.n + 1`,
		`jsonencode(R.n == 1 ? R.a : R.c)`, `jsonencode(R.n == 1 ? R.o : R.a[0])`, `jsonencode({ for k, v in R : k => v if v != null })`,
	} {
		for _, output := range []string{
			`{"a": [{"b": null}, null, 1], "c": [null], "n": 1, "o": {"b": [], "x": null}}`,
			`{"a": [{"b": "x"}], "c": [], "n": "1e999999999", "o": {}}`, `null`,
		} {
			f.Add(strings.ReplaceAll(expr, "R", "task.a.result"), output)
		}
	}
	f.Fuzz(func(t *testing.T, expr, output string) {
		graph, err := Compile(sourcesOf(fmt.Sprintf(`formula "f" {
		  task "a" { command = "x" }
		  task "b" { command = ["x", %s] }
		}`, expr)), nil)
		if err != nil {
			return
		}
		launch, err := stepNamed(t, graph, "f::b").Launch(new(eval.Budget), func(int) Value { return printed(output) })
		if err == nil && launch.Command[0] != "x" {
			t.Fatalf("got %q", launch.Command)
		}
	})
}

func TestAShellIsFoundInAComputedCommand(t *testing.T) {
	const text = `
		variable "shell" { default = ["bash", "-c"] }
		formula "f" {
			task "a" { command = ["true"] }
			task "b" { command = %s }
		}`
	for _, command := range []string{
		`concat(var.shell, ["echo ${task.a.stdout}"])`,
		`concat(true ? ["sh", "-c"] : ["echo"], [task.a.stdout])`,
		`[for word in ["sh", "-c", task.a.stdout] : word if word != ""]`,
		`["bash", "--rcfile", "rc", "-c", task.a.stdout]`,
	} {
		_, err := Compile(sourcesOf(fmt.Sprintf(text, command)), nil)
		expectError(t, err, "would become shell code")
	}
	mustCompile(t, fmt.Sprintf(text, `concat(var.shell, ["echo \"$1\"", "sh", task.a.stdout])`), nil)
}
