package flow

import (
	"cmp"
	"fmt"
	"maps"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// maxLinks bounds the edges, since two for_each blocks can multiply them.
const maxLinks = 2_000_000

func (c *compiler) countLinks(count int, at hcl.Range) {
	if c.links <= maxLinks && c.links+count > maxLinks {
		c.Addf(at, "the flow is past the limit of 2,000,000 dependencies").
			Hint = "where many instances follow many others, put one task or formula between them"
	}
	c.links += count
}

// linkFormula finds the formulas that one comes after.
func (c *compiler) linkFormula(formula *formulaNode) {
	c.enter(formula.instance)
	body, before := formula.block.Body, c.Count()
	if formula.previous != nil {
		formula.addEdge(Edge{Formula: formula.previous.index, Condition: Succeeded}, body.Attributes["in_order"].NameRange)
	}
	for _, item := range c.dependencies(body, "formula.NAME") {
		for _, upstream := range c.resolveFormula(item) {
			if _, repeated := formula.edges[upstream.index]; !repeated {
				formula.addEdge(Edge{Formula: upstream.index, Condition: Succeeded}, item.Range())
			}
		}
	}
	for _, block := range body.Blocks {
		if block.Type == "after" {
			c.readAfter(formula, block)
		}
	}
	if formula.gate != nil && len(formula.After) == 0 && !formula.inOrder && c.Count() == before {
		c.Addf(formula.gate.block.DefRange(), "formula %q has a health_gate but no upstream formula", formula.Label).
			Hint = "a gate stands between two formulas: add depends_on, or use a wait"
	}
	c.countLinks(len(formula.After), formula.block.DefRange())
}

// resolveFormula reads formula.NAME, which is all of its instances, or formula.NAME[KEY].
func (c *compiler) resolveFormula(item hclsyntax.Expression) []*formulaNode {
	if p := c.readPath(item); len(p) >= 2 && len(p) <= 3 && p[0].name() == "formula" {
		switch all := c.findFormula(p[1].name(), p[1].at); {
		case all == nil:
			return nil
		case len(p) == 2:
			return all.members
		case all.spread != single:
			return all.pick(c, p[2], fmt.Sprintf("formula %q", p[1].name()))
		}
	}
	c.Addf(item.Range(), "a formula can depend only on formulas").Hint = "write formula.NAME, without quotes"
	return nil
}

func (f *formulaNode) addEdge(edge Edge, at hcl.Range) {
	f.After, f.edges[edge.Formula] = append(f.After, edge), at
}

func (c *compiler) readAfter(formula *formulaNode, block *hclsyntax.Block) {
	c.Allow(block.Body, keys.After)
	condition := c.choice(block, keys.After.Key("condition"))
	edge := Edge{Condition: cmp.Or(Condition(condition), Succeeded)}
	edge.Undoes, _ = c.Bool(c.constant(block, "undoes"))
	onCancel, known := c.Bool(c.constant(block, "on_cancel"))
	edge.OnCancel = onCancel
	if written := block.Body.Attributes; written["condition"] != nil && condition == "" || written["on_cancel"] != nil && !known {
		formula.unsure = true
	}
	name, ok := c.name(block)
	if !ok {
		return
	}
	all := c.findFormula(name, block.LabelRanges[0])
	if all == nil {
		return
	}
	for _, upstream := range all.members {
		if first, repeated := formula.edges[upstream.index]; repeated {
			place := fmt.Sprint("line ", first.Start.Line)
			if first.Filename != block.TypeRange.Filename {
				place += " of " + first.Filename
			}
			c.Addf(block.DefRange(), "formula %q already comes after %q, by %s", formula.Label, name, place).
				Hint = `keep one of the two; the condition "always" covers every outcome`
			return
		}
		edge.Formula, edge.AnyInstance = upstream.index, len(all.members) > 1 && edge.Handles()
		formula.addEdge(edge, block.DefRange())
	}
}

func (c *compiler) findFormula(name string, at hcl.Range) *group[*formulaNode] {
	all := c.byName[name]
	if all == nil {
		c.Addf(at, "unknown formula %q", name).Hint = c.Suggest(name, maps.Keys(c.byName))
	}
	return all
}

// markHandlers marks each formula that has an edge for trouble, and all that follow it.
func (c *compiler) markHandlers() {
	var marked []int
	mark := func(f int) {
		if !c.formulas[f].Handler {
			c.formulas[f].Handler, marked = true, append(marked, f)
		}
	}
	downstream := make([][]int, len(c.formulas))
	for f, formula := range c.formulas {
		for _, edge := range formula.After {
			if downstream[edge.Formula] = append(downstream[edge.Formula], f); edge.Handles() {
				mark(f)
			}
		}
	}
	for i := 0; i < len(marked); i++ {
		for _, f := range downstream[marked[i]] {
			mark(f)
		}
	}
}

// handledBy returns the formulas before a handler that need not have succeeded for it to run.
func (c *compiler) handledBy(handler *formulaNode) map[int]bool {
	type visit struct {
		formula int
		handled bool
	}
	handled, seen := map[int]bool{}, map[visit]bool{}
	for queue := []visit{{formula: handler.index}}; len(queue) > 0; queue = queue[1:] {
		for _, edge := range c.formulas[queue[0].formula].After {
			if next := (visit{edge.Formula, queue[0].handled || edge.Handles()}); !seen[next] {
				seen[next], queue = true, append(queue, next)
				handled[next.formula] = handled[next.formula] || next.handled
			}
		}
	}
	c.countLinks(len(seen), handler.block.DefRange())
	return handled
}

// dependencies returns the items of a body's depends_on.
func (c *compiler) dependencies(body *hclsyntax.Body, example string) []hclsyntax.Expression {
	attribute := body.Attributes["depends_on"]
	if attribute == nil {
		return nil
	}
	list, ok := hclfile.Unwrap(attribute.Expr).(*hclsyntax.TupleConsExpr)
	if !ok {
		c.Addf(attribute.Expr.Range(), "depends_on must be a list that is written out").Hint = "write depends_on = [" + example + "]"
		return nil
	}
	return list.Exprs
}
