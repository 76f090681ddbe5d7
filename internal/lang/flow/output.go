package flow

import (
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

// An output is a step, so that it has what steps have: it follows the waits
// that it uses, has them read again after a resume, and is recorded once.

// OutputPrefix begins the name of an output's step, which has no formula.
const OutputPrefix = "output."

func (c *compiler) declareOutputs(blocks []*hclsyntax.Block) {
	if len(blocks) == 0 {
		return
	}
	holder := &formulaNode{index: len(c.formulas), block: &hclsyntax.Block{Body: &hclsyntax.Body{}}}
	c.formulas = append(c.formulas, holder)
	for _, block := range blocks {
		c.Allow(block.Body, keys.Output)
		c.Require(block, "value", "formula.NAME.task.NAME.stdout")
		c.String(c.constant(block, "description"))
		name, _ := c.declare(block)
		c.addStep(holder, block, name).Name = OutputPrefix + name
	}
}

// Written returns the graph without its outputs, which come last.
func (g *Graph) Written() *Graph {
	last := len(g.Formulas) - 1
	if last < 0 || g.Formulas[last].Name != "" {
		return g
	}
	return &Graph{Steps: g.Steps[:g.Formulas[last].Steps[0]], Formulas: g.Formulas[:last]}
}

// Outputs returns the steps of the outputs.
func (g *Graph) Outputs() []Step { return g.Steps[len(g.Written().Steps):] }
