package flow

import (
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// formulaNode is a Formula while it is compiled.
type formulaNode struct {
	Formula
	instance
	index int
	block *hclsyntax.Block
	// previous is the instance before, with in_order.
	previous *formulaNode
	inOrder  bool
	steps    []*stepNode
	byName   map[string]*group[*stepNode]
	gate     *stepNode
	// edges holds where each upstream formula is named, by its index.
	edges map[int]hcl.Range
	// unsure says that one of those depends on a variable that has no value yet.
	unsure bool
}

// stepNode is a Step while it is compiled.
type stepNode struct {
	Step
	instance
	// position is its index among the steps as written, and index that in the Graph.
	position, index int
	block           *hclsyntax.Block
	formula         *formulaNode
	needs           []reference
	// gives is the type of its value.
	gives *schema
	// A wait has one of these: the path of its probe or service, or the wait that is its target.
	subject path
	follows *stepNode
	// service is set for a wait on one, and acts for a task that may act on some.
	service *subjectID
	acts    []act
}

func (c *compiler) declareFormula(block *hclsyntax.Block) {
	before := c.Count()
	c.Allow(block.Body, keys.Formula)
	wellFormed, all := c.Count() == before, &group[*formulaNode]{}
	name, ok := c.declare(block)
	if ok {
		c.byName[name] = all
	}
	c.enter(instance{})
	instances, inOrder := c.expand(block)
	for i, one := range instances {
		formula := &formulaNode{
			instance: one, index: len(c.formulas), block: block, inOrder: inOrder,
			byName: map[string]*group[*stepNode]{}, edges: map[int]hcl.Range{},
		}
		formula.Name, formula.Label = name+one.suffix(), name
		if inOrder && i > 0 {
			formula.previous = all.members[i-1]
		}
		c.formulas, c.spreads = append(c.formulas, formula), c.spreads || one.spread != single
		all.add(one, formula)
		c.enter(one)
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
		if len(c.steps) > MaxSteps && one.spread == keyed {
			return
		}
	}
}

func (c *compiler) declareStep(formula *formulaNode, block *hclsyntax.Block) {
	label, named := string(KindGate), true
	if Kind(block.Type) == KindGate {
		c.NoLabel(block)
	} else if label, named = c.name(block); label == string(KindGate) {
		c.Addf(block.LabelRanges[0], "the name health_gate is kept for the formula's gate").Hint = "choose another"
		named = false
	}
	all := &group[*stepNode]{}
	if first := formula.byName[label]; named && first != nil {
		c.Duplicate(block.DefRange(), first.members[0].block.DefRange(), fmt.Sprintf("step %q", formula.Label+"::"+label))
	} else if named {
		formula.byName[label] = all
	}
	instances, inOrder := []instance{{context: formula.context, taint: formula.taint}}, false
	if Kind(block.Type) == KindTask && len(c.steps) <= MaxSteps {
		instances, inOrder = c.expand(block)
	}
	for i, one := range instances {
		step := c.addStep(formula, block, label)
		step.instance, step.Name, c.spreads = one, formula.Name+"::"+label+one.suffix(), c.spreads || one.spread != single
		if one.spread == empty || formula.spread == empty {
			step.Waiver = "its for_each is empty"
		}
		if inOrder && i > 0 {
			step.needs = []reference{{step: all.members[i-1], at: block.Body.Attributes["in_order"].NameRange}}
		}
		if all.add(one, step); step.Kind == KindGate {
			formula.gate = step
		}
	}
}

func (c *compiler) addStep(formula *formulaNode, block *hclsyntax.Block, label string) *stepNode {
	step := &stepNode{position: len(c.steps), block: block, formula: formula, gives: &schema{kind: anything}}
	step.Label, step.Kind, step.Formula = label, Kind(block.Type), formula.index
	c.steps, formula.steps = append(c.steps, step), append(formula.steps, step)
	return step
}

// linkSteps finds the edges of a formula's steps.
func (c *compiler) linkSteps(formula *formulaNode) {
	var handled map[int]bool
	for _, step := range formula.steps {
		if c.links > maxLinks {
			return
		}
		c.enter(step.instance)
		c.linkStep(step)
		c.countLinks(len(step.needs), step.block.DefRange())
		for i, need := range step.needs {
			if upstream := need.step.formula; formula.Handler && need.read() && upstream != formula {
				if handled == nil {
					handled = c.handledBy(formula)
				}
				step.needs[i].tolerant = handled[upstream.index]
			}
		}
		step.First = !slices.ContainsFunc(step.needs, func(need reference) bool { return need.step.formula == formula })
		if step.First && formula.gate != nil && step != formula.gate {
			step.First, step.needs = false, append(step.needs, reference{step: formula.gate, at: step.block.DefRange()})
		}
	}
}
