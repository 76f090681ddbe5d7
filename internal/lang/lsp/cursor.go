package lsp

import (
	"errors"
	"fmt"
	"strings"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/validate"
)

// cursor is one question about a position, and what has been found out for it.
type cursor struct {
	*document
	unit  unit
	point int
	// block is the innermost around the point, and item the key or header there, if any.
	block, item *node
	described   *flow.Description
}

func (s *server) cursorAt(d *document, at position) *cursor {
	c := &cursor{document: d, unit: s.unitOf(d), point: d.offset(at)}
	c.block, c.item = d.find(c.point)
	return c
}

func (c *cursor) inValue() bool {
	return c.item != nil && c.item.kind == nodeKey && c.point >= c.item.inside.start
}

// inLabel returns the label under the cursor.
func (c *cursor) inLabel() (token, bool) {
	if c.item == nil || len(c.item.labels) == 0 {
		return token{}, false
	}
	return c.item.labels[0], c.contents(c.item.labels[0]).touches(c.point)
}

// names returns what the flow compiler knows, which for services is nothing.
func (c *cursor) names() *flow.Description {
	if c.described == nil && c.unit.language != keys.ServiceFile {
		var err error
		if c.described, err = flow.Describe(flow.Sources{Dir: c.unit.dir, Files: c.unit.sources()}); err != nil {
			c.described, _ = flow.Describe(flow.Sources{Dir: c.unit.dir, Files: c.mended("")})
		}
	}
	if c.described == nil {
		c.described = new(flow.Description)
	}
	return c.described
}

// formula returns the name of the formula that a node is in or adds to, if any.
func (d *document) formula(n *node) string {
	if top := n.top(); top.block == keys.Formula || top.block != nil && labelled(top.block) == keys.Formula.Name {
		return d.label(top)
	}
	return ""
}

// qualified puts formula.NAME before a path that names a step of the formula around n.
func (d *document) qualified(n *node, path []string) []string {
	if formula := d.formula(n); formula != "" && len(path) > 0 && keys.Formula.Block(path[0]) != nil {
		return append([]string{keys.Formula.Name, formula}, path...)
	}
	return path
}

// typeOf follows a path from the cursor.
func (c *cursor) typeOf(path []string) flow.Type {
	found := c.names().Names
	for _, name := range c.qualified(c.block, path) {
		found = found.Member(cty.NormalizeString(name))
	}
	return found
}

// ask lets the compiler say which names may follow prefix in the key under the
// cursor. It writes one that cannot exist, and reads the choices in the hint.
func (c *cursor) ask(prefix string) []string {
	const unknown = "what_may_stand_at_the_cursor"
	_, err := validate.Files(c.mended(prefix+unknown), c.unit.dir, nil)
	if problems, ok := errors.AsType[*hclfile.Problems](err); ok {
		for _, problem := range problems.List {
			if strings.Contains(problem.Message, unknown) && problem.Choices() != nil {
				return problem.Choices()
			}
		}
	}
	return nil
}

// mended returns the unit in good syntax, so that a compiler will look at it.
// Keys that do not parse are null, and the one under the cursor has the value, if one is given.
func (c *cursor) mended(value string) (sources []hclfile.Source) {
	for _, d := range c.unit.documents {
		var text strings.Builder
		d.mend(&text, d.root, c.item, value)
		sources = append(sources, hclfile.Source{Name: d.source.Name, Content: []byte(text.String())})
	}
	return sources
}

func (d *document) mend(out *strings.Builder, block, edited *node, value string) {
	seen := map[string]bool{}
	for _, n := range block.children {
		switch {
		case n.kind == nodeBlock && n.block != nil:
			out.WriteString(n.name)
			for _, label := range n.labels {
				fmt.Fprintf(out, ` "%s"`, escape(d.unquote(label)))
			}
			out.WriteString(" {\n")
			d.mend(out, n, edited, value)
			out.WriteString("}\n")
		case n.kind == nodeKey && block.parent != nil && !seen[n.name]:
			choices := []string{d.at(n.inside), "null"}
			if seen[n.name] = true; n == edited && value != "" {
				choices[0] = value
			}
			for _, choice := range choices {
				if line := n.name + " = " + choice + "\n"; parses(line) {
					out.WriteString(line)
					break
				}
			}
		}
	}
}

func parses(text string) bool {
	_, _, err := hclfile.Parse([]hclfile.Source{{Content: []byte(text)}})
	return err == nil
}
