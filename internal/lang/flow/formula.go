package flow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// formulaNode is a Formula while it is compiled.
type formulaNode struct {
	Formula
	index  int
	block  *hclsyntax.Block
	steps  []*stepNode
	byName map[string]*stepNode
	gate   *stepNode
	// edges holds where each upstream formula is named, by its index.
	edges map[int]hcl.Range
}

// stepNode is a Step while it is compiled.
type stepNode struct {
	Step
	// position is its index among the steps as written, and index that in the Graph.
	position, index int
	label           string
	block           *hclsyntax.Block
	formula         *formulaNode
	needs           []reference
	// gives is the type of its value.
	gives *schema
	// A wait has one of these: the path of its probe or service, or the wait that is its target.
	subject path
	follows *stepNode
}

func (c *compiler) declareFormula(block *hclsyntax.Block) {
	before := c.Count()
	c.Allow(block.Body, keys.Formula)
	wellFormed := c.Count() == before
	formula := &formulaNode{index: len(c.formulas), block: block, byName: map[string]*stepNode{}, edges: map[int]hcl.Range{}}
	c.formulas = append(c.formulas, formula)
	name, ok := c.declare(block)
	if formula.Name = name; ok {
		c.byName[name] = formula
	}
	parallel, ok := c.Bool(c.constant(block, "parallel"))
	formula.Alone = ok && !parallel
	for _, inner := range block.Body.Blocks {
		if kind := Kind(inner.Type); kind == KindTask || kind == KindWait || kind == KindGate {
			c.declareStep(formula, inner)
		}
	}
	if len(formula.steps) == 0 && wellFormed {
		c.Addf(block.DefRange(), "formula %q has no steps", name).Hint = "add a task, a wait or a health_gate, or remove it"
	}
}

func (c *compiler) declareStep(formula *formulaNode, block *hclsyntax.Block) {
	step := &stepNode{position: len(c.steps), block: block, formula: formula, gives: &schema{kind: anything}}
	step.Kind, step.Formula = Kind(block.Type), formula.index
	c.steps, formula.steps = append(c.steps, step), append(formula.steps, step)
	named := true
	if step.Kind == KindGate {
		c.NoLabel(block)
		step.label, formula.gate = string(KindGate), step
	} else if step.label, named = c.name(block); step.label == string(KindGate) {
		c.Addf(block.LabelRanges[0], "the name health_gate is kept for the formula's gate").Hint = "choose another"
		named = false
	}
	step.Name = formula.Name + "::" + step.label
	if first := formula.byName[step.label]; named && first != nil {
		c.Duplicate(block.DefRange(), first.block.DefRange(), fmt.Sprintf("step %q", step.Name))
	} else if named {
		formula.byName[step.label] = step
	}
}

// linkFormula finds the edges of a formula and of its steps.
func (c *compiler) linkFormula(formula *formulaNode) {
	body, before := formula.block.Body, c.Count()
	for _, item := range c.dependencies(body, "formula.NAME") {
		if p := c.readPath(item); len(p) != 2 || p[0].name() != "formula" {
			c.Addf(item.Range(), "a formula can depend only on formulas").Hint = "write formula.NAME, without quotes"
		} else if upstream := c.findFormula(p[1].name(), p[1].at); upstream != nil {
			if _, repeated := formula.edges[upstream.index]; !repeated {
				formula.addEdge(upstream, Succeeded, item.Range())
			}
		}
	}
	for _, block := range body.Blocks {
		if block.Type == "after" {
			c.readAfter(formula, block)
		}
	}
	if formula.gate != nil && len(formula.After) == 0 && c.Count() == before {
		c.Addf(formula.gate.block.DefRange(), "formula %q has a health_gate but no upstream formula", formula.Name).
			Hint = "a gate stands between two formulas: add depends_on, or use a wait"
	}
	for _, step := range formula.steps {
		c.linkStep(step)
		step.First = !slices.ContainsFunc(step.needs, func(need reference) bool { return need.step.formula == formula })
		if step.First && formula.gate != nil && step != formula.gate {
			step.First, step.needs = false, append(step.needs, reference{step: formula.gate, at: step.block.DefRange()})
		}
	}
}

func (f *formulaNode) addEdge(upstream *formulaNode, condition Condition, at hcl.Range) {
	f.After, f.edges[upstream.index] = append(f.After, Edge{upstream.index, condition}), at
}

func (c *compiler) readAfter(formula *formulaNode, block *hclsyntax.Block) {
	c.Allow(block.Body, keys.After)
	condition, written := Succeeded, c.constant(block, "condition")
	if text, ok := c.String(written); ok {
		condition = Condition(text)
		if choices := []string{string(Succeeded), string(Failed), string(Always)}; !slices.Contains(choices, text) {
			c.Addf(written.Expr.Range(), "unknown condition %q", text).Hint = c.Suggest(text, slices.Values(choices))
		}
	}
	name, ok := c.name(block)
	if !ok {
		return
	}
	upstream := c.findFormula(name, block.LabelRanges[0])
	if upstream == nil {
		return
	}
	if first, repeated := formula.edges[upstream.index]; repeated {
		c.Addf(block.DefRange(), "formula %q already comes after %q, by line %d", formula.Name, name, first.Start.Line).
			Hint = `keep one of the two; the condition "always" covers every outcome`
		return
	}
	formula.addEdge(upstream, condition, block.DefRange())
}

func (c *compiler) findFormula(name string, at hcl.Range) *formulaNode {
	formula := c.byName[name]
	if formula == nil {
		c.Addf(at, "unknown formula %q", name).Hint = c.Suggest(name, maps.Keys(c.byName))
	}
	return formula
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
