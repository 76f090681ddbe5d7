package flow

import (
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// KindFormula is a step that stands for the whole of a formula, in the Plan of an order alone.
const KindFormula Kind = "formula"

// Plan is Outline that also takes files of nothing but compose blocks. Each
// formula that those name is then its gate, if it is given one, and one step of KindFormula.
func Plan(sources Sources, vars map[string]string) (*Graph, error) {
	if !onlyComposes(sources.Files) {
		return Outline(sources, vars)
	}
	bodies, report, err := hclfile.Parse(sources.Files)
	if err != nil {
		return nil, err
	}
	c := newCompiler(report, sources.Dir, eval.Functions())
	var additions []*hclsyntax.Block
	for _, body := range bodies {
		c.Allow(body, keys.FlowFile)
		additions = append(additions, body.Blocks...)
	}
	for _, block := range c.compose(c.namedFormulas(additions), additions) {
		c.sketchFormula(block)
	}
	for _, formula := range c.formulas {
		c.linkFormula(formula)
	}
	ordered := c.order()
	if report.Count() == 0 {
		c.checkHandlers()
	}
	return c.finish(ordered)
}

func onlyComposes(files []hclfile.Source) bool {
	found := false
	for _, file := range files {
		for block := range hclfile.BlockTypes(file) {
			if block != keys.Compose.Name {
				return false
			}
			found = true
		}
	}
	return found
}

// namedFormulas returns an empty block for each formula that compose blocks name. It
// takes out of them what only the formulas' own files could give a meaning.
func (c *compiler) namedFormulas(additions []*hclsyntax.Block) (formulas []*hclsyntax.Block) {
	named := map[string]bool{}
	add := func(name string, at hcl.Range) {
		if name = cty.NormalizeString(name); !named[name] {
			named[name] = true
			formulas = append(formulas, &hclsyntax.Block{
				Type: keys.Formula.Name, Labels: []string{name}, TypeRange: at, LabelRanges: []hcl.Range{at},
				Body: &hclsyntax.Body{Attributes: hclsyntax.Attributes{}},
			})
		}
	}
	for _, addition := range additions {
		items := c.dependencies(addition.Body, "formula.NAME")
		for i, item := range items {
			if uses := item.Variables(); len(uses) > 0 && len(uses[0]) >= 2 && uses[0].RootName() == keys.Formula.Name {
				// One instance stands for its formula.
				items[i] = &hclsyntax.ScopeTraversalExpr{Traversal: uses[0][:2], SrcRange: item.Range()}
				add(pathOf(uses[0])[1].name(), item.Range())
			}
		}
		blocks := append(slices.Clone(addition.Body.Blocks), addition)
		for _, block := range blocks {
			if len(block.Labels) == 1 && (block == addition || block.Type == keys.After.Name) {
				add(block.Labels[0], block.LabelRanges[0])
			}
			for name, attribute := range block.Body.Attributes {
				if name != "depends_on" && len(attribute.Expr.Variables()) > 0 {
					attribute.Expr = &hclsyntax.LiteralValueExpr{Val: cty.DynamicVal, SrcRange: attribute.Expr.Range()}
				}
			}
		}
	}
	return formulas
}

func (c *compiler) sketchFormula(block *hclsyntax.Block) {
	name, _ := c.name(block)
	// Its own files may give it an edge, which its gate needs, as in_order does.
	formula := &formulaNode{index: len(c.formulas), block: block, inOrder: true, edges: map[int]hcl.Range{}}
	formula.Name, formula.Label = name, name
	parallel, known := c.Bool(block.Body.Attributes["parallel"])
	formula.Alone = known && !parallel
	c.formulas = append(c.formulas, formula)
	c.byName[name] = &group[*formulaNode]{members: []*formulaNode{formula}}

	var gates []reference
	for _, inner := range block.Body.Blocks {
		if Kind(inner.Type) == KindGate {
			gate := c.addStep(formula, inner, string(KindGate))
			gate.Name = name + "::" + gate.Label
			gate.First = true
			c.readGate(gate)
			gates = append(gates, reference{step: gate})
		}
	}
	whole := c.addStep(formula, block, name)
	whole.Name = name
	whole.needs = gates
	whole.First = gates == nil
}
