package flow

import (
	"maps"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// A constant is settled before the run: it uses only variables, each, and the
// locals that do the same.

func (c *compiler) isConstant(expr hclsyntax.Expression) bool {
	for _, use := range expr.Variables() {
		if !c.namesConstant(pathOf(use)) {
			return false
		}
	}
	return true
}

func (c *compiler) namesConstant(p path) bool {
	root := p[0].name()
	return root == "var" || root == "each" || root == "local" && c.liveLocal(p) == nil
}

// checkName reports a path that passes namesConstant but leads nowhere.
func (c *compiler) checkName(p path) {
	switch root := p[0].name(); {
	case root == "each":
		if c.within.context == nil {
			c.Addf(p[0].at, "each needs a for_each").Hint = "add for_each to this task or to its formula"
		}
	case len(p) < 2:
		c.Addf(p.span(), "%s needs a name", root).Hint = "write " + root + ".NAME"
	case root == "local":
		if c.locals[p[1].name()] == nil {
			c.Addf(p[1].at, "unknown local %q", p[1].name()).Hint = c.Suggest(p[1].name(), maps.Keys(c.locals))
		}
	default:
		if _, exists := c.variables[p[1].name()]; !exists {
			c.Addf(p[1].at, "unknown variable %q", p[1].name()).Hint = c.Suggest(p[1].name(), maps.Keys(c.variables))
		}
	}
}

// constant returns a key that is settled before the run, or nil if it is absent or wrong.
func (c *compiler) constant(block *hclsyntax.Block, key string) *hclsyntax.Attribute {
	attribute, before := block.Body.Attributes[key], c.Count()
	if attribute == nil {
		return nil
	}
	for _, use := range attribute.Expr.Variables() {
		if p := pathOf(use); c.namesConstant(p) {
			c.checkName(p)
		} else {
			c.Addf(p.span(), "%s cannot use %s", key, c.Text(p.span())).
				Hint = "it is settled before the run, so it may use only var.NAME, each, and locals that use no step" + hclfile.TextHint
		}
	}
	if c.Count() > before {
		return nil
	}
	return attribute
}

// constantValue evaluates an expression that passes isConstant.
func (c *compiler) constantValue(expr hclsyntax.Expression) cty.Value {
	before := c.Count()
	for _, use := range expr.Variables() {
		c.checkName(pathOf(use))
	}
	if c.Count() > before {
		return cty.DynamicVal
	}
	return c.Value(expr)
}

// taint says where a value may have come from.
type taint uint8

const (
	// fromStep is a step's value, in this flow or in one that runs it.
	fromStep taint = 1 << iota
	fromSecret
)

func (c *compiler) taintOf(uses ...hcl.Traversal) (sum taint) {
	for _, use := range uses {
		switch p, root := pathOf(use), use.RootName(); {
		case root == "each":
			sum |= c.within.taint
		case root == "var" && len(p) > 1:
			sum |= c.taints[p[1].name()]
		case root == "local" && len(p) > 1 && c.locals[p[1].name()] != nil:
			sum |= c.locals[p[1].name()].taint
		default:
			sum |= fromStep
		}
	}
	return sum
}
