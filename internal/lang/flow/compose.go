package flow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// compose returns the formulas' blocks with what their compose blocks add, as
// if it had been written in them.
func (c *compiler) compose(formulas, additions []*hclsyntax.Block) []*hclsyntax.Block {
	if len(additions) == 0 {
		return formulas
	}
	index := map[string]int{}
	for i, block := range formulas {
		if len(block.Labels) == 1 {
			index[cty.NormalizeString(block.Labels[0])] = i
		}
	}
	for _, addition := range additions {
		c.Allow(addition.Body, keys.Compose)
		name, ok := c.declare(addition)
		if i, exists := index[name]; ok && exists {
			formulas[i] = c.merge(formulas[i], addition)
		} else if ok {
			c.Addf(addition.LabelRanges[0], "unknown formula %q", name).Hint = c.Suggest(name, maps.Keys(index))
		}
	}
	return formulas
}

func (c *compiler) merge(formula, addition *hclsyntax.Block) *hclsyntax.Block {
	twice := func(what string, at, first hcl.Range) {
		c.Addf(at, "%s is in both the formula and its compose block", what).
			Hint = fmt.Sprintf("the other is at %s:%d; keep one of them", first.Filename, first.Start.Line)
	}
	merged, body := *formula, *formula.Body
	merged.Body, body.Attributes, body.Blocks = &body, maps.Clone(body.Attributes), slices.Clone(body.Blocks)
	for name, attribute := range addition.Body.Attributes {
		switch first := body.Attributes[name]; {
		case keys.Compose.Key(name) == nil:
		case first != nil:
			twice(name, attribute.NameRange, first.NameRange)
		default:
			body.Attributes[name] = attribute
		}
	}
	for _, block := range addition.Body.Blocks {
		switch first := slices.IndexFunc(formula.Body.Blocks, func(own *hclsyntax.Block) bool {
			return own.Type == block.Type && slices.Equal(own.Labels, block.Labels)
		}); {
		case keys.Compose.Block(block.Type) == nil:
		case first >= 0:
			twice(c.Text(block.DefRange()), block.DefRange(), formula.Body.Blocks[first].DefRange())
		default:
			body.Blocks = append(body.Blocks, block)
		}
	}
	return &merged
}
