package lsp

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// offers collects the completions that replace one range.
type offers struct {
	at   textRange
	list []completion
}

func (c *cursor) offersFor(replaced span) *offers {
	return &offers{at: c.textRange(replaced), list: []completion{}}
}

// add returns the completion, so that the caller can describe it.
func (o *offers) add(kind completionKind, label, text string) *completion {
	o.list = append(o.list, completion{Label: label, Kind: kind, Edit: textEdit{o.at, text}})
	return &o.list[len(o.list)-1]
}

func (c *cursor) complete(snippets bool) []completion {
	inComment := slices.ContainsFunc(c.comments, func(t token) bool { return t.start < c.point && (c.point < t.end || c.point == t.end && !t.closed) })
	switch label, inLabel := c.inLabel(); {
	case inComment:
	case c.inValue():
		return c.completeValue()
	case c.item == nil:
		return c.completeName(span{c.point, c.point}, snippets)
	case c.item.nameSpan().touches(c.point):
		return c.completeName(c.item.nameSpan(), snippets)
	case inLabel && label.kind == tokenText && c.item.block == keys.Service:
		return c.completeText(label, c.overridable())
	case inLabel && label.kind == tokenText && c.item.block != nil:
		return c.completeText(label, c.declared(labelled(c.item.block)))
	}
	return []completion{}
}

// labelled returns the type of block that a block's label names, as an after
// block's does a formula. For a label that is a new name it is no block's type.
func labelled(kind *keys.Block) string { return strings.ToLower(kind.Label) }

// declared lists the names of the other top-level blocks of a type.
func (c *cursor) declared(kind string) (names []string) {
	for _, d := range c.unit.documents {
		for _, n := range d.root.children {
			if n.name == kind && len(n.labels) == 1 && n != c.block.top() {
				names = append(names, d.label(n))
			}
		}
	}
	return names
}

// completeText offers values for the inside of a string.
func (c *cursor) completeText(t token, values []string) []completion {
	replaced, closer := c.contents(t), ""
	if !t.closed {
		replaced.end = c.point
		// Otherwise a splice follows, and the string goes on.
		if t.end == len(c.text) || c.text[t.end] == '\n' {
			closer = `"`
		}
	}
	o := c.offersFor(replaced)
	for _, value := range values {
		o.add(completesValue, value, escape(value)+closer)
	}
	return o.list
}

// completeName offers the keys that the block lacks, and the blocks that it may hold.
func (c *cursor) completeName(replaced span, snippets bool) []completion {
	kind, o := c.block.block, c.offersFor(replaced)
	if c.block.parent == nil {
		if kind = c.unit.language; kind == nil {
			kind = &keys.Block{Blocks: slices.Concat(keys.ServiceFile.Blocks, keys.FlowFile.Blocks)}
		}
	}
	if kind == nil {
		return o.list
	}
	// If something follows the name already, only the name is wanted.
	fresh := c.item == nil || c.item.kind == nodeBegun && len(c.item.labels) == 0
	_, isOverride := c.overridden(c.block)
	for i, key := range kind.Keys {
		if isOverride && key.Shared {
			continue
		}
		if present := c.block.child(key.Name); present == nil || present == c.item {
			offer := o.add(completesProperty, key.Name, key.Name)
			offer.Detail, offer.Documentation = string(key.Type), markdown(keyHelp(&kind.Keys[i]))
			if fresh {
				offer.Edit.NewText += " = "
			}
		}
	}
	for _, inner := range kind.Blocks {
		offer := o.add(completesSnippet, inner.Name, inner.Name)
		offer.Detail, offer.Documentation = "block", markdown(blockHelp(inner))
		if fresh && snippets {
			offer.Edit.NewText, offer.Format = snippet(inner), formatSnippet
		} else if fresh {
			offer.Edit.NewText = plain(snippet(inner), c.indentation())
		}
	}
	return o.list
}

// snippet writes a block with the keys that it needs.
func snippet(kind *keys.Block) string {
	text := kind.Name
	if kind.Label != "" {
		text += fmt.Sprintf(` "${1:%s}"`, kind.Label)
	}
	var needed []keys.Key
	longest := 0
	for i, key := range kind.Keys {
		if key.Required || i == 0 && key.Type == keys.Command {
			needed, longest = append(needed, key), max(longest, len(key.Name))
		}
	}
	text += " {\n"
	for i, key := range needed {
		// The first three stops are the label's, and those of a wait's probe and its attribute.
		stop := fmt.Sprintf("${%d}", 4+i)
		value := `"` + stop + `"`
		switch key.Type {
		case keys.Command, keys.Strings:
			value = "[" + value + "]"
		case keys.Schema:
			value = fmt.Sprintf("{ ${%d:status = string} }", 4+i)
		case keys.Reference:
			value = "probe.${2:NAME}"
		case keys.Predicate:
			value = "probe.${2:NAME}.${3:status} == " + value
		case keys.Any, keys.Bool, keys.Integer, keys.Object, keys.References:
			value = fmt.Sprintf("${%d:VALUE}", 4+i)
		}
		text += fmt.Sprintf("  %-*s = %s\n", longest, key.Name, value)
	}
	if len(needed) == 0 {
		text += "  ${0}\n"
	}
	return text + "}"
}

// plain is a snippet for an editor that has none, and so will not indent it either.
func plain(snippet, indentation string) string {
	text := regexp.MustCompile(`\$\{\d+:?([^}]*)\}`).ReplaceAllString(snippet, "$1")
	return strings.ReplaceAll(text, "\n", "\n"+indentation)
}

func (c *cursor) indentation() string {
	s := scanner{text: c.text, at: c.lines[c.lineOf(c.point)]}
	return s.acceptWhile(isBlank)
}
