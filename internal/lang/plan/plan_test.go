package plan

import (
	"encoding/json"
	"fmt"
	"html"
	"os/exec"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/golden"
	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func compile(t *testing.T, sources flow.Sources) *flow.Graph {
	t.Helper()
	graph, err := flow.Compile(sources, nil)
	if err != nil {
		t.Fatal(err)
	}
	return graph
}

func load(t *testing.T, name string) *flow.Graph {
	t.Helper()
	sources, err := flow.Read("testdata/" + name + ".hcl")
	if err != nil {
		t.Fatal(err)
	}
	return compile(t, sources)
}

func TestFormats(t *testing.T) {
	for _, name := range []string{"deploy", "names"} {
		graph := load(t, name)
		document, err := json.MarshalIndent(Describe(graph), "", "  ")
		if err != nil {
			t.Fatal(err)
		}
		for extension, text := range map[string]string{
			"txt": Text(graph), "json": string(document) + "\n", "dot": DOT(graph, nil), "mmd": Mermaid(graph, nil),
		} {
			golden.Check(t, "testdata/"+name+"."+extension, text)
			if strings.Contains(text, "secret") || strings.Contains(text, "90min") {
				t.Errorf("%s.%s shows the value of a variable", name, extension)
			}
		}
	}
}

func TestStatesColourTheSteps(t *testing.T) {
	graph := load(t, "deploy")
	states := []string{"succeeded", "succeeded", "succeeded", "succeeded", "failed", "waiting", "skipped", "running", "pending", "cancelled"}
	state := func(step int) string { return states[step] }
	golden.Check(t, "testdata/states.dot", DOT(graph, state))
	golden.Check(t, "testdata/states.mmd", Mermaid(graph, state))
}

func TestGraphvizShowsNamesAsWritten(t *testing.T) {
	if _, err := exec.LookPath("dot"); err != nil {
		t.Skip("Graphviz is not installed")
	}
	graph := load(t, "names")
	dot := exec.Command("dot", "-Tsvg")
	dot.Stdin = strings.NewReader(DOT(graph, nil))
	svg, err := dot.Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, step := range graph.Steps {
		if !strings.Contains(html.UnescapeString(string(svg)), ">"+step.Name+"</text>") {
			t.Errorf("no label reads %s in\n%s", step.Name, svg)
		}
	}
}

func TestAJoinIsDrawnOnce(t *testing.T) {
	const width = 50
	var tasks strings.Builder
	for i := range width {
		fmt.Fprintf(&tasks, "task \"t%d\" { command = [\"x\"] }\n", i)
	}
	text := fmt.Sprintf("formula \"a\" {\n%[1]s}\nformula \"b\" {\ndepends_on = [formula.a]\n%[1]s}\n", &tasks)
	graph := compile(t, flow.Sources{Files: []hclfile.Source{{Name: "wide.hcl", Content: []byte(text)}}})
	if got := strings.Count(DOT(graph, nil), "->"); got != 2*width+1 {
		t.Errorf("got %d arrows, want %d", got, 2*width+1)
	}
}
