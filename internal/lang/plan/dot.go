package plan

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/flow"
)

// DOT draws the graph for Graphviz. States may be nil.
func DOT(graph *flow.Graph, states States) string {
	d := draw(graph, states)
	// Graphviz expands entities and backslashes inside a label.
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;", "\n", `\n`).Replace
	shapes := map[flow.Kind]string{flow.KindTask: "box", flow.KindGate: "hexagon", flow.KindWait: `box, style="filled,rounded"`, flow.KindFormula: "box3d"}
	var out strings.Builder
	out.WriteString("digraph flow {\n  graph [fontname=\"sans-serif\", style=rounded, color=gray, labeljust=l];\n")
	out.WriteString("  node [fontname=\"sans-serif\", style=filled];\n  edge [fontname=\"sans-serif\"];\n")
	for _, group := range d.groups {
		fmt.Fprintf(&out, "  subgraph cluster_%s {\n    label=\"%s\";\n", group.id, escape(group.label))
		for _, node := range group.nodes {
			if node.kind == "" {
				fmt.Fprintf(&out, "    %s [shape=point];\n", node.id)
				continue
			}
			fmt.Fprintf(&out, "    %s [label=\"%s\", shape=%s, fillcolor=%q];\n",
				node.id, escape(strings.Join(node.lines, "\n")), shapes[node.kind], cmp.Or(node.fill, "white"))
		}
		out.WriteString("  }\n")
	}
	for _, arrow := range d.arrows {
		if arrow.label == "" {
			fmt.Fprintf(&out, "  %s -> %s;\n", arrow.from, arrow.to)
		} else {
			fmt.Fprintf(&out, "  %s -> %s [label=\" %s\", style=dashed];\n", arrow.from, arrow.to, arrow.label)
		}
	}
	out.WriteString("}\n")
	return out.String()
}
