package flow

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"

	"github.com/holdfast/holdfast/internal/base/mask"
	"github.com/holdfast/holdfast/internal/lang/eval"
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

// compiler holds what is known so far. Its Scope has the constants only.
type compiler struct {
	hclfile.Scope
	*family
	dir string
	// depth counts the flows above this one.
	depth int
	// sensitive is as in Sources.
	sensitive bool
	// root has the variables and locals, and within adds its each to them.
	root   *hcl.EvalContext
	within instance

	variables map[string]cty.Value
	taints    map[string]taint
	locals    map[string]*local
	probes    map[string]*Probe
	formulas  []*formulaNode
	byName    map[string]*group[*formulaNode]
	// steps are in the order of the files.
	steps []*stepNode
	// spreads says that some block has a for_each.
	spreads bool
	// declared holds the place of each top-level block, by its type and name.
	declared map[[2]string]hcl.Range
}

func newCompiler(report *hclfile.Report, dir string, functions map[string]function.Function) *compiler {
	root := &hcl.EvalContext{Variables: map[string]cty.Value{}, Functions: functions}
	return &compiler{
		Scope:  hclfile.Scope{Report: report, Context: root, Budget: new(eval.Budget)},
		family: &family{parsed: map[string][]*hclsyntax.Body{}, secrets: map[string]bool{}},
		dir:    dir, root: root,
		variables: map[string]cty.Value{}, taints: map[string]taint{}, locals: map[string]*local{}, probes: map[string]*Probe{},
		byName: map[string]*group[*formulaNode]{}, declared: map[[2]string]hcl.Range{},
	}
}

func compile(sources Sources, vars map[string]string, needValues bool) (*Graph, error) {
	bodies, report, err := hclfile.Parse(sources.Files)
	if err != nil {
		return nil, err
	}
	c := newCompiler(report, sources.Dir, eval.Functions())
	c.children = sources.Children
	c.sensitive = sources.Sensitive
	given := inputs{texts: vars, values: map[string]cty.Value{}, needed: needValues}
	for name, data := range sources.Values {
		if given.values[name], err = eval.FromJSON(data); err != nil {
			c.Addf(hcl.Range{}, "cannot read the value of variable %q: %v", name, err)
		}
	}
	return c.finish(c.compile(bodies, given))
}

// finish returns the graph, or else the problems.
func (c *compiler) finish(ordered []*stepNode) (*Graph, error) {
	secrets := slices.Sorted(maps.Keys(c.secrets))
	if problems, ok := errors.AsType[*hclfile.Problems](c.Err()); ok {
		hideIn(problems.List, secrets)
		return nil, problems
	}
	graph := c.graph(ordered)
	graph.Secrets = secrets
	graph.Warnings = c.Warnings()
	hideIn(graph.Warnings, secrets)
	return graph, nil
}

func hideIn(problems []*hclfile.Problem, secrets []string) {
	if len(problems) == 0 {
		return
	}
	hide := mask.New(secrets).Text
	for _, problem := range problems {
		problem.Message, problem.Hint, problem.Snippet = hide(problem.Message), hide(problem.Hint), hide(problem.Snippet)
	}
}

// compile returns the steps in order. They are sound only if nothing was reported.
func (c *compiler) compile(bodies []*hclsyntax.Body, given inputs) []*stepNode {
	blocks, before := map[string][]*hclsyntax.Block{}, c.Count()
	for _, body := range bodies {
		c.Allow(body, keys.FlowFile)
		for _, block := range body.Blocks {
			blocks[block.Type] = append(blocks[block.Type], block)
		}
	}
	if len(blocks["formula"]) == 0 && c.Count() == before {
		c.Addf(given.at, "the flow has no formula").Hint = `add formula "NAME" { ... } with at least one task in it`
	}

	c.readVariables(blocks["variable"], given)
	c.readLocals(blocks["locals"])
	for _, block := range blocks["probe"] {
		c.readProbe(block)
	}
	for _, block := range c.compose(blocks["formula"], blocks["compose"]) {
		c.declareFormula(block)
	}
	c.enter(instance{})
	c.declareOutputs(blocks["output"])
	if !c.checkSize(given.at) {
		return nil
	}
	if c.spreads && c.Count() == before {
		c.checkNamesDiffer()
	}
	if c.link(); c.links > maxLinks {
		return nil
	}
	// In this order the type of each value is known before any step uses it.
	ordered := c.order()
	for _, step := range ordered {
		if c.enter(step.instance); step.Kind == KindWait {
			c.checkWait(step)
		} else {
			c.checkAction(step)
		}
	}
	c.enter(instance{})
	if c.Count() == before {
		ordered = c.followActors(ordered)
		c.checkHandlers()
	}
	return ordered
}

// checkSize counts the steps, with those of the flow's relatives.
func (c *compiler) checkSize(task hcl.Range) bool {
	// Each step has a few constants to evaluate.
	const perStep = 2 << 10
	c.Budget.Grant(perStep * len(c.steps))
	switch c.total += len(c.steps); {
	case len(c.steps) > MaxSteps:
		c.Addf(c.steps[MaxSteps].block.DefRange(), "the flow has %d steps, and the limit is 100,000", len(c.steps)).
			Hint = "split it into several flows"
	case c.total > MaxSteps:
		c.Addf(task, "with its child flows, the flow is past the limit of 100,000 steps").Hint = "split it into several runs"
	}
	return c.total <= MaxSteps
}

func (c *compiler) link() {
	for _, formula := range c.formulas {
		if c.links <= maxLinks {
			c.linkFormula(formula)
		}
	}
	c.markHandlers()
	c.linkLocals()
	for _, formula := range c.formulas {
		c.linkSteps(formula)
	}
	c.linkUnusedProbes()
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
