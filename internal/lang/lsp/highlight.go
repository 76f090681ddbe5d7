package lsp

import (
	"cmp"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// legend names the colours, in their order.
const legend = `["keyword", "property", "variable", "function", "type", "string", "number", "operator", "comment"]`

type colour int

const (
	colourKeyword colour = iota
	colourProperty
	colourVariable
	colourFunction
	colourType
	colourString
	colourNumber
	colourOperator
	colourComment
)

type painted struct {
	span
	colour colour
}

// highlight gives the semantic tokens: five numbers each, counted from the one before.
func (d *document) highlight() semanticTokens {
	parts := d.paint(nil, d.root)
	for _, comment := range d.comments {
		parts = append(parts, painted{comment.span, colourComment})
	}
	slices.SortFunc(parts, func(a, b painted) int { return cmp.Compare(a.start, b.start) })
	data, last := []int{}, position{}
	for _, part := range parts {
		// Not every editor takes a token of several lines.
		for line := range strings.SplitSeq(d.at(part.span), "\n") {
			at := d.position(part.start)
			if part.start += len(line) + 1; line == "" {
				continue
			}
			if at.Line > last.Line {
				last.Character = 0
			}
			data, last = append(data, at.Line-last.Line, at.Character-last.Character, width(line), int(part.colour), 0), at
		}
	}
	return semanticTokens{data}
}

func (d *document) paint(parts []painted, block *node) []painted {
	for _, n := range block.children {
		if n.block != nil || n.key != nil && n.key.Type == keys.Predicate {
			parts = append(parts, painted{n.nameSpan(), colourKeyword})
		} else if n.kind == nodeKey {
			parts = append(parts, painted{n.nameSpan(), colourProperty})
		}
		for _, label := range n.labels {
			parts = append(parts, painted{label.span, colourString})
		}
		for i, t := range n.value {
			if colour, ok := d.colourOf(n, i); ok {
				parts = append(parts, painted{t.span, colour})
			}
		}
		parts = d.paint(parts, n)
	}
	return parts
}

// colourOf chooses for a token of a key's value. Brackets and commas have none.
func (d *document) colourOf(n *node, i int) (colour, bool) {
	t, kind := n.value[i], keys.Any
	if n.key != nil {
		kind = n.key.Type
	}
	next := func(sign string) bool { return i+1 < len(n.value) && d.is(n.value[i+1], sign) }
	switch text := d.at(t.span); {
	case t.kind == tokenNumber, t.kind == tokenText && len(n.value) == 1 && (kind == keys.Duration || kind == keys.Size):
		return colourNumber, true
	case t.kind == tokenText:
		return colourString, true
	case t.kind != tokenWord:
		return colourOperator, t.kind == tokenSign && text != "=" && strings.ContainsAny(text, "=!<>&|+-*/%?")
	case i > 0 && d.is(n.value[i-1], "."), next("="):
		return colourProperty, true
	case kind == keys.Schema:
		return colourType, true
	case slices.Contains([]string{"true", "false", "null", "for", "in", "if", "else", "endif", "endfor"}, text):
		return colourKeyword, true
	case next("("):
		return colourFunction, true
	}
	return colourVariable, true
}
