package lsp

import (
	"slices"
	"strings"

	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

func (c *cursor) definition() []location {
	if child, ok := c.unit.callAt(c.document, c.item); ok && c.inValue() {
		return child.files()
	}
	d, n, rest := c.declaration(c.pathAtPoint())
	if n == nil {
		return []location{}
	}
	at := n.nameSpan()
	if len(n.labels) > 0 {
		at = n.labels[0].span
	}
	if len(rest) > 0 {
		if in, field, found := c.field(d, n, rest); found {
			d, at = in, field
		}
	}
	return []location{{d.uri, d.textRange(at)}}
}

// pathAtPoint returns the reference under the cursor, as far as the name there.
// A label or a string that names a block counts as one.
func (c *cursor) pathAtPoint() []string {
	if label, ok := c.inLabel(); ok && c.item.block != nil {
		if service, isOverride := c.overridden(c.item); isOverride {
			return []string{keys.Service.Name, service}
		}
		return []string{labelled(c.item.block), c.unquote(label)}
	}
	if !c.inValue() {
		return nil
	}
	if r, i := c.referenceAt(c.item.value, c.point); i >= 0 {
		// On task in task.NAME, the name is meant too.
		if i == 0 || i == 2 && r[0].name == keys.Formula.Name {
			i = min(i+1, len(r)-1)
		}
		return r[:i+1].names()
	}
	for _, t := range c.item.value {
		if t.kind == tokenText && t.touches(c.point) && c.item.key == keys.Service.Key("requires") {
			name, _, _ := strings.Cut(c.unquote(t), "@")
			return []string{keys.Service.Name, name}
		}
	}
	return nil
}

// declaration finds the block or key that a path begins with, and returns the rest of the path.
func (c *cursor) declaration(path []string) (*document, *node, []string) {
	path = c.qualified(c.block, path)
	for _, d := range c.unit.documents {
		n := d.member(d.root, path)
		if n == nil {
			continue
		}
		// The key of an instance may come between a formula and its step.
		for rest := path[2:]; len(rest) > 0 && len(rest) >= len(path)-3; rest = rest[1:] {
			if inner := d.member(n, rest); inner != nil {
				return d, inner, rest[2:]
			}
		}
		if len(path) > 3 && n.block == keys.Formula {
			break // It is a step that does not exist.
		}
		return d, n, path[2:]
	}
	return nil, nil, nil
}

// member finds what the first two names of a path mean in a block. A root is
// the type of a named block, for which var is short; or else it is the
// singular of a block that holds the names as keys.
func (d *document) member(block *node, path []string) *node {
	if len(path) < 2 {
		return nil
	}
	for _, n := range block.children {
		named := n.name == path[0] || path[0] == "var" && n.block == keys.Variable
		switch {
		case n.kind != nodeBlock:
		case named && cty.NormalizeString(d.label(n)) == cty.NormalizeString(path[1]):
			return n
		case n.name == path[0]+"s" && n.child(path[1]) != nil:
			return n.child(path[1])
		}
	}
	return nil
}

// field finds an attribute in the schema of a block, or of the probe that it waits on.
func (c *cursor) field(d *document, n *node, path []string) (*document, span, bool) {
	// Waits may have each other as targets, in a cycle.
	for hops := 0; hops < 100 && n != nil; hops++ {
		described := func(kind keys.Type) int {
			return slices.IndexFunc(n.children, func(child *node) bool { return child.key != nil && child.key.Type == kind && len(child.value) > 0 })
		}
		if i := described(keys.Schema); i >= 0 {
			at, found := d.attribute(n.children[i].value, path)
			return d, at, found
		}
		i := described(keys.Reference)
		if i < 0 {
			break
		}
		d, n, _ = c.declaration(d.qualified(n, d.reference(n.children[i].value).names()))
	}
	return nil, span{}, false
}

// attribute finds as much of a path as the objects of a schema name.
func (d *document) attribute(schema []token, path []string) (at span, found bool) {
	path = slices.DeleteFunc(slices.Clone(path), func(name string) bool { return name == "" || isDigit(name[0]) })
	depth, matched := 0, 0
	for i, t := range schema[:len(schema)-1] {
		switch {
		case d.is(t, "{"):
			depth++
		case d.is(t, "}"):
			if depth--; depth <= matched && found {
				return at, true
			}
		case depth == matched+1 && matched < len(path) && d.unquote(t) == path[matched] && (d.is(schema[i+1], "=") || d.is(schema[i+1], ":")):
			at, found, matched = t.span, true, matched+1
		}
	}
	return at, found
}
