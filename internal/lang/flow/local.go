package flow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// local is a named expression. A constant one is evaluated once. A live one
// uses a step's value, and is evaluated for each step that uses it.
type local struct {
	*hclsyntax.Attribute
	// uses holds the locals that it names, and rank puts it after them.
	uses  []*local
	rank  int
	live  bool
	taint taint
	// value is unknown for a live one.
	value cty.Value
	needs []reference
	// broken marks a live one whose mistakes have been reported.
	broken bool
}

func (c *compiler) readLocals(blocks []*hclsyntax.Block) {
	var all []*local
	for _, block := range blocks {
		c.NoLabel(block)
		for _, inner := range block.Body.Blocks {
			c.Addf(inner.TypeRange, "locals cannot hold a block").Hint = fmt.Sprintf("write %s = ...", inner.Type)
		}
		for _, name := range slices.Sorted(maps.Keys(block.Body.Attributes)) {
			attribute := block.Body.Attributes[name]
			if first := c.locals[name]; first != nil {
				c.Duplicate(attribute.NameRange, first.NameRange, fmt.Sprintf("local %q", name))
				continue
			}
			c.locals[name] = &local{Attribute: attribute, rank: len(all), value: cty.DynamicVal}
			all = append(all, c.locals[name])
		}
	}
	values := map[string]cty.Value{}
	for rank, i := range c.orderLocals(all) {
		l := all[i]
		l.rank, l.live, l.taint = rank, !c.isConstant(l.Expr), c.taintOf(l.Expr.Variables()...)
		if !l.live {
			c.Context = withLocals(c.root, l.uses, func(used *local) cty.Value { return used.value })
			l.value = c.constantValue(l.Expr)
		}
		values[l.Name] = l.value
	}
	c.Context = c.root
	if len(values) > 0 {
		c.root.Variables["local"] = cty.ObjectVal(values)
	}
}

func (c *compiler) orderLocals(all []*local) []int {
	needs := make([][]int, len(all))
	for i, l := range all {
		for _, use := range l.Expr.Variables() {
			if used := c.localAt(pathOf(use)); used != nil {
				l.uses, needs[i] = append(l.uses, used), append(needs[i], used.rank)
			}
		}
	}
	order, cycles := toposort.Sort(needs)
	for _, cycle := range cycles {
		var names []string
		for _, i := range cycle {
			names = append(names, all[i].Name)
		}
		c.Addf(all[cycle[0]].NameRange, "locals use each other in a cycle: %s", toposort.Path(names)).Hint = "write one of them out"
	}
	return order
}

func (c *compiler) localAt(p path) *local {
	if len(p) < 2 || p[0].name() != "local" {
		return nil
	}
	return c.locals[p[1].name()]
}

func (c *compiler) liveLocal(p path) *local {
	if l := c.localAt(p); l != nil && l.live {
		return l
	}
	return nil
}

// linkLocals finds the steps that live locals use.
func (c *compiler) linkLocals() {
	c.enter(instance{})
	for _, name := range slices.Sorted(maps.Keys(c.locals)) {
		if l, before := c.locals[name], c.Count(); l.live {
			l.needs, _ = c.linkExpression(l.Expr, nil)
			l.broken = c.Count() > before
		}
	}
}

// closure returns the locals and all that the live ones use, in order of rank.
func closure(locals []*local) (all []*local) {
	seen := map[*local]bool{}
	for i := 0; i < len(locals); i++ {
		if l := locals[i]; !seen[l] {
			if seen[l], all = true, append(all, l); l.live {
				locals = append(locals, l.uses...)
			}
		}
	}
	slices.SortFunc(all, func(a, b *local) int { return a.rank - b.rank })
	return all
}

// withLocals returns a context that has only some locals, so that its cost does
// not grow with the rest.
func withLocals(parent *hcl.EvalContext, locals []*local, value func(*local) cty.Value) *hcl.EvalContext {
	values := make(map[string]cty.Value, len(locals))
	for _, l := range locals {
		values[l.Name] = value(l)
	}
	context := parent.NewChild()
	context.Variables = map[string]cty.Value{"local": cty.ObjectVal(values)}
	return context
}
