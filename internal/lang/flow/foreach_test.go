package flow

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

const instances = `
variable "tenants" { type = list(string) }
formula "f" {
  for_each = var.tenants
  in_order = true
  task "t" { command = ["x", each.key] }
}
formula "g" {
  task "one" {
    for_each = { for name in var.tenants : name => upper(name) }
    command  = ["x", each.value, formula.f[each.key].task.t.stdout]
  }
  task "all" { command = concat(["x"], values(task.one)[*].stdout, keys(formula.f.task.t), [for key in var.tenants : formula.f[key].task.t.stdout]) }
  task "rows" {
    for_each = [{ n = 7 }, { n = 8 }]
    in_order = true
    command  = ["x", each.value.n]
  }
}`

func outline(graph *Graph) (lines []string) {
	for _, step := range graph.Steps {
		line := step.Name
		for _, need := range step.Needs {
			line += " <" + graph.Steps[need].Name
		}
		lines = append(lines, line)
	}
	return lines
}

func commandOf(t *testing.T, graph *Graph, name string) []string {
	launch, err := stepNamed(t, graph, name).Launch(new(eval.Budget), func(step int) Value { return printed(graph.Steps[step].Name) })
	expect(t, name, err, nil)
	return launch.Command
}

func TestInstances(t *testing.T) {
	graph := mustCompile(t, instances, map[string]string{"tenants": `["b", "a"]`})
	expect(t, "the steps", outline(graph), []string{
		"f[b]::t", "f[a]::t", "g::one[a] <f[a]::t", "g::one[b] <f[b]::t", "g::all <f[b]::t <f[a]::t <g::one[a] <g::one[b]", "g::rows[0]", "g::rows[1] <g::rows[0]",
	})
	expect(t, "the edges of the second formula", graph.Formulas[1].After, []Edge{{Condition: Succeeded}})
	expect(t, "one", commandOf(t, graph, "g::one[b]"), []string{"x", "B", "f[b]::t"})
	expect(t, "all", commandOf(t, graph, "g::all"), []string{"x", "g::one[a]", "g::one[b]", "a", "b", "f[b]::t", "f[a]::t"})
}

func TestAForEachWithNoInstancesKeepsItsPlace(t *testing.T) {
	graph := mustCompile(t, instances, map[string]string{"tenants": `[]`})
	expect(t, "the steps", outline(graph)[:3], []string{"f::t", "g::one <f::t", "g::all <f::t <g::one"})
	expect(t, "the waivers", []string{graph.Steps[0].Waiver, graph.Steps[2].Waiver}, []string{"its for_each is empty", ""})
	expect(t, "all", commandOf(t, graph, "g::all"), []string{"x"})

	graph, err := Outline(sourcesOf(instances), nil)
	expect(t, "the error", err, nil)
	expect(t, "the steps with no value", outline(graph)[:2], []string{"f[*]::t", "g::one[*] <f[*]::t"})
}

func TestInstancesCannotMultiplyWithoutBound(t *testing.T) {
	for body, want := range map[string]string{
		"for_each = range(90000)\ntask \"t\" {\nfor_each = range(90000)\ncommand = \"x\"\n}":                                                        "the limit is 100,000",
		"task \"a\" {\nfor_each = range(2000)\ncommand = \"x\"\n}\ntask \"b\" {\nfor_each = range(2000)\ncommand = \"x\"\ndepends_on = [task.a]\n}": "2,000,000 dependencies",
	} {
		_, err := Compile(sourcesOf("formula \"f\" {\n"+body+"\n}"), nil)
		expectError(t, err, want)
	}
}

func TestComposeIsAsIfWrittenInTheFormula(t *testing.T) {
	const formulas = `
		formula "a" {
			task "t" { command = "x" }
		}
		formula "b" {
			task "t" { command = "x" }
			%s
		}
		`
	const order = "depends_on = [formula.a]\nparallel = false\nhealth_gate { command = \"x\" }\n"
	composed, written := mustCompile(t, fmt.Sprintf(formulas, "")+"compose \"b\" {\n"+order+"}", nil), mustCompile(t, fmt.Sprintf(formulas, order), nil)
	expect(t, "the formulas", composed.Formulas, written.Formulas)
	expect(t, "the steps", outline(composed), []string{"a::t", "b::health_gate", "b::t <b::health_gate"})
}

func TestChildrenAreCheckedWithTheirParent(t *testing.T) {
	dir := t.TempDir()
	write := func(name, task, more string) {
		check.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("formula \"f\" {\ntask \"a\" { command = \"x\" }\ntask \"t\" {\n"+task+"\n}\n"+more+"\n}\n"), 0o600))
	}
	write("child.hcl", `command = ["sh", "-c", "echo ${var.v}"]`, "}\nvariable \"v\" {}\noutput \"o\" {\nvalue = 1")
	write("loop.hcl", `flow = "link/loop.hcl"`, "")
	check.NoError(t, os.Symlink(".", filepath.Join(dir, "link")))
	for _, test := range [][3]string{
		{`flow = "missing"`, "", "no such file"},
		{`flow = "loop.hcl"`, "", "in a cycle"},
		{`flow = "./${task.a.stdout}"`, "", "written out"},
		{`flow = "child.hcl"`, "", `variable "v" has no value`},
		{"flow = \"child.hcl\"\nvars = { v = 1, w = 2 }", "", `unknown variable "w"`},
		{"flow = \"child.hcl\"\nvars = { v = [] }", "", "variable v is a list"},
		{"flow = \"child.hcl\"\nvars = { v = task.a.stdout }", "", "would become shell code"},
		{"flow = \"child.hcl\"\nvars = { v = 1 }", `task "u" { command = ["x", task.t.result.p] }`, `has no attribute "p"`},
	} {
		write("flow.hcl", test[0], test[1])
		sources, err := Read(filepath.Join(dir, "flow.hcl"))
		if err == nil {
			_, err = Outline(sources, nil)
		}
		expectError(t, err, test[2])
	}
}

func TestAFileOfVariablesIsNeverQuoted(t *testing.T) {
	for _, content := range []string{"token = hunter2\n", "token = \"hunter2\" x\n", `{"token": hunter2}`} {
		if _, err := ReadValues(hclfile.Source{Name: "vars", Content: []byte(content)}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %v", content, err)
		}
	}
}
