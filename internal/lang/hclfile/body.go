package hclfile

import (
	"fmt"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// Allow reports each key and block in body that a block of its kind cannot hold.
func (r *Report) Allow(body *hclsyntax.Body, kind *keys.Block) {
	suggest := func(name string) string {
		if homes := homesOf(name, kind); len(homes) > 0 {
			return "it belongs " + strings.Join(homes, " or ")
		}
		return r.Suggest(name, slices.Values(kind.Names()))
	}
	for name, attribute := range body.Attributes {
		switch {
		case kind.Key(name) != nil:
		case kind.Block(name) != nil:
			r.Addf(attribute.NameRange, "%s is a block, not a key", name).Hint = "remove the = and put its keys in { }"
		default:
			r.Addf(attribute.NameRange, "unknown key %q in %s", name, kind.Noun).Hint = suggest(name)
		}
	}
	for _, block := range body.Blocks {
		switch {
		case kind.Block(block.Type) != nil:
		case kind.Key(block.Type) != nil:
			r.Addf(block.TypeRange, "%s is a key, not a block", block.Type).Hint = fmt.Sprintf("write %s = ...", block.Type)
		default:
			r.Addf(block.TypeRange, "unknown block %q in %s", block.Type, kind.Noun).Hint = suggest(block.Type)
		}
	}
}

// homesOf says where the language that kind is part of has a key or block of that name.
func homesOf(name string, kind *keys.Block) (homes []string) {
	for _, file := range []*keys.Block{keys.ServiceFile, keys.FlowFile} {
		blocks := file.All()
		if kind != file && !slices.Contains(blocks, kind) {
			continue
		}
		if file.Block(name) != nil {
			homes = append(homes, "at the top level")
		}
		for _, block := range blocks {
			if home := "in " + block.Noun; (block.Key(name) != nil || block.Block(name) != nil) && !slices.Contains(homes, home) {
				homes = append(homes, home)
			}
		}
	}
	return homes
}

// Label returns the name of a block that needs exactly one.
func (r *Report) Label(block *hclsyntax.Block) (string, bool) {
	if len(block.Labels) != 1 || block.Labels[0] == "" {
		r.Addf(block.DefRange(), "%s needs exactly one name", block.Type).Hint = fmt.Sprintf(`write %s "NAME" { ... }`, block.Type)
		return "", false
	}
	return block.Labels[0], true
}

// NoLabel reports a name on a block that takes none.
func (r *Report) NoLabel(block *hclsyntax.Block) {
	if len(block.Labels) > 0 {
		r.Addf(block.LabelRanges[0], "%s takes no name", block.Type).Hint = fmt.Sprintf("write %s { ... }", block.Type)
	}
}

// Require returns a key that block must have. Example shows a value for it.
func (r *Report) Require(block *hclsyntax.Block, key, example string) *hclsyntax.Attribute {
	attribute := block.Body.Attributes[key]
	if attribute == nil {
		r.Addf(block.DefRange(), "%s has no %s", r.Text(block.DefRange()), key).Hint = fmt.Sprintf("add one, as in %s = %s", key, example)
	}
	return attribute
}

// Unwrap returns expr without the parentheses around it.
func Unwrap(expr hclsyntax.Expression) hclsyntax.Expression {
	for {
		parentheses, ok := expr.(*hclsyntax.ParenthesesExpr)
		if !ok {
			return expr
		}
		expr = parentheses.Expression
	}
}

// Items returns the elements of a list that is written out, or else nil.
func Items(expr hclsyntax.Expression) []hclsyntax.Expression {
	if list, ok := Unwrap(expr).(*hclsyntax.TupleConsExpr); ok {
		return list.Exprs
	}
	return nil
}
