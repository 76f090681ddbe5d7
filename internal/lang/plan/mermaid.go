package plan

import (
	"fmt"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/flow"
)

// Mermaid draws the graph as a Mermaid flowchart. States may be nil.
func Mermaid(graph *flow.Graph, states States) string {
	d := draw(graph, states)
	shapes := map[flow.Kind]string{flow.KindTask: `["%s"]`, flow.KindGate: `{{"%s"}}`, flow.KindWait: `(["%s"])`, flow.KindFormula: `[["%s"]]`}
	var out strings.Builder
	out.WriteString("flowchart TD\n")
	for _, group := range d.groups {
		fmt.Fprintf(&out, "  subgraph %s[\"%s\"]\n", group.id, mermaidLabel(group.label))
		for _, node := range group.nodes {
			if node.kind == "" {
				fmt.Fprintf(&out, "    %s((\" \"))\n", node.id)
				continue
			}
			fmt.Fprintf(&out, "    %s"+shapes[node.kind]+"\n", node.id, mermaidLabel(strings.Join(node.lines, "\n")))
			if node.fill != "" {
				fmt.Fprintf(&out, "    style %s fill:%s,color:#000\n", node.id, node.fill)
			}
		}
		out.WriteString("  end\n")
	}
	for _, arrow := range d.arrows {
		if arrow.label == "" {
			fmt.Fprintf(&out, "  %s --> %s\n", arrow.from, arrow.to)
		} else {
			fmt.Fprintf(&out, "  %s -. %s .-> %s\n", arrow.from, arrow.label, arrow.to)
		}
	}
	return out.String()
}

// mermaidLabel writes as entities whatever Mermaid could read as its own
// syntax, HTML, Markdown or mathematics.
func mermaidLabel(text string) string {
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '\n':
			out.WriteString("<br>")
		case strings.ContainsRune("\"#&<>`*%$\\;", r):
			fmt.Fprintf(&out, "#%d;", r)
		default:
			out.WriteRune(r)
		}
	}
	return out.String()
}
