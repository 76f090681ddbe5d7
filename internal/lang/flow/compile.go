package flow

import (
	"fmt"
	"maps"
	"strings"
	"unicode"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
	"github.com/zclconf/go-cty/cty/function/stdlib"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// Compile returns the graph, or a *hclfile.Problems with every mistake. Each
// variable needs a default or an entry in vars.
func Compile(sources Sources, vars map[string]string) (*Graph, error) {
	return compile(sources, vars, true)
}

// Outline is Compile for a graph that will be shown but not run, so variables
// may lack values.
func Outline(sources Sources, vars map[string]string) (*Graph, error) {
	return compile(sources, vars, false)
}

// compiler holds what is known so far. Its Scope has the variables only.
type compiler struct {
	hclfile.Scope
	dir       string
	variables map[string]cty.Value
	probes    map[string]*Probe
	formulas  []*formulaNode
	byName    map[string]*formulaNode
	// steps are in the order of the files.
	steps []*stepNode
	// declared holds the place of each top-level block, by its type and name.
	declared map[[2]string]hcl.Range
}

func newCompiler(report *hclfile.Report, dir string) *compiler {
	return &compiler{
		Scope: hclfile.Scope{Report: report, Context: &hcl.EvalContext{
			Variables: map[string]cty.Value{},
			Functions: map[string]function.Function{
				"concat": stdlib.ConcatFunc, "join": stdlib.JoinFunc,
				"jsonencode": stdlib.JSONEncodeFunc, "trimspace": stdlib.TrimSpaceFunc,
			},
		}},
		dir:       dir,
		variables: map[string]cty.Value{},
		probes:    map[string]*Probe{},
		byName:    map[string]*formulaNode{},
		declared:  map[[2]string]hcl.Range{},
	}
}

func compile(sources Sources, vars map[string]string, needValues bool) (*Graph, error) {
	bodies, report, err := hclfile.Parse(sources.Files)
	if err != nil {
		return nil, err
	}
	return newCompiler(report, sources.Dir).compile(bodies, vars, needValues)
}

func (c *compiler) compile(bodies []*hclsyntax.Body, vars map[string]string, needValues bool) (*Graph, error) {
	report := c.Report
	blocks := map[string][]*hclsyntax.Block{}
	for _, body := range bodies {
		c.Allow(body, keys.FlowFile)
		for _, block := range body.Blocks {
			blocks[block.Type] = append(blocks[block.Type], block)
		}
	}
	if len(blocks["formula"]) == 0 && c.Count() == 0 {
		c.Addf(hcl.Range{}, "the flow has no formula").Hint = `add formula "NAME" { ... } with at least one task in it`
	}

	c.readVariables(blocks["variable"], vars, needValues)
	for _, block := range blocks["probe"] {
		c.readProbe(block)
	}
	for _, block := range blocks["formula"] {
		c.declareFormula(block)
	}
	if len(c.steps) > MaxSteps {
		c.Addf(c.steps[MaxSteps].block.DefRange(), "the flow has %d steps, and the limit is 100,000", len(c.steps)).
			Hint = "split it into several flows"
		return nil, report.Err()
	}
	for _, formula := range c.formulas {
		c.linkFormula(formula)
	}
	// In this order the type of each value is known before any step uses it.
	ordered := c.order()
	for _, step := range ordered {
		if step.Kind == KindWait {
			c.checkWait(step)
		} else {
			c.checkAction(step)
		}
	}
	if err := report.Err(); err != nil {
		return nil, err
	}
	return c.graph(ordered), nil
}

// declare returns the name of a top-level block, and whether it is good and new.
func (c *compiler) declare(block *hclsyntax.Block) (string, bool) {
	name, ok := c.name(block)
	if !ok {
		return name, false
	}
	key := [2]string{block.Type, name}
	if first, repeated := c.declared[key]; repeated {
		c.Duplicate(block.DefRange(), first, fmt.Sprintf("%s %q", block.Type, name))
		return name, false
	}
	c.declared[key] = block.DefRange()
	return name, true
}

// name returns a block's label. A bad one still names the block, so that its
// uses are not reported as well.
func (c *compiler) name(block *hclsyntax.Block) (string, bool) {
	const maxName = 100
	label, ok := c.Label(block)
	switch {
	case !ok:
	case strings.Contains(":"+label+":", "::"):
		c.Addf(block.LabelRanges[0], `a name cannot contain "::", or begin or end with ":"`).Hint = "a step's full name is formula::name"
	case strings.ContainsFunc(label, unicode.IsControl):
		c.Addf(block.LabelRanges[0], "a name cannot contain a control character")
	case len(label) > maxName:
		c.Addf(block.LabelRanges[0], "the name has %d bytes, and the limit is %d", len(label), maxName)
	}
	// References are in NFC, as are all of HCL's strings.
	return cty.NormalizeString(label), ok
}

func isConstant(expr hclsyntax.Expression) bool {
	for _, use := range expr.Variables() {
		if use.RootName() != "var" {
			return false
		}
	}
	return true
}

// usesOnlyVariables reports whatever else expr refers to.
func (c *compiler) usesOnlyVariables(expr hclsyntax.Expression, what string) bool {
	before := c.Count()
	for _, use := range expr.Variables() {
		if p := pathOf(use); use.RootName() == "var" {
			c.checkVariable(p)
		} else {
			c.Addf(p.span(), "%s cannot use %s", what, c.Text(p.span())).
				Hint = "it is settled before the run, so it may use only var.NAME" + hclfile.TextHint
		}
	}
	return c.Count() == before
}

func (c *compiler) checkVariable(p path) {
	if len(p) < 2 {
		c.Addf(p.span(), "var needs a name").Hint = "write var.NAME"
	} else if _, exists := c.variables[p[1].name()]; !exists {
		c.Addf(p[1].at, "unknown variable %q", p[1].name()).Hint = c.Suggest(p[1].name(), maps.Keys(c.variables))
	}
}

// constant returns a key that is settled before the run, or nil if it is absent or wrong.
func (c *compiler) constant(block *hclsyntax.Block, key string) *hclsyntax.Attribute {
	attribute := block.Body.Attributes[key]
	if attribute == nil || !c.usesOnlyVariables(attribute.Expr, key) {
		return nil
	}
	return attribute
}

// constantValue evaluates an expression that passes isConstant.
func (c *compiler) constantValue(expr hclsyntax.Expression) cty.Value {
	before := c.Count()
	for _, use := range expr.Variables() {
		c.checkVariable(pathOf(use))
	}
	if c.Count() > before {
		return cty.DynamicVal
	}
	return c.Value(expr)
}
