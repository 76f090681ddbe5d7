package lsp

import (
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// outline lists the blocks in a block.
func (d *document) outline(block *node) []symbol {
	symbols := []symbol{}
	for _, n := range block.children {
		if n.kind != nodeBlock {
			continue
		}
		s := symbol{Name: n.name, Kind: symbolObject, Selection: d.textRange(n.nameSpan()), Range: d.textRange(n.span), Children: d.outline(n)}
		// Editors refuse a symbol whose name is blank.
		if label := d.label(n); strings.TrimSpace(label) != "" {
			s.Name, s.Detail, s.Selection = label, n.name, d.textRange(n.labels[0].span)
		}
		switch {
		case n.block == keys.Variable:
			s.Kind = symbolVariable
		case n.block != nil && len(n.block.Blocks) > 0:
			s.Kind = symbolModule
		case n.depth > 1:
			s.Kind = symbolFunction
		}
		symbols = append(symbols, s)
	}
	return symbols
}
