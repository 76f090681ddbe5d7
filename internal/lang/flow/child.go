package flow

import (
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// family is what the compilers of a flow and of all below it share.
type family struct {
	children map[string]Sources
	// parsed holds each child's files; it has none for one with bad syntax.
	parsed  map[string][]*hclsyntax.Body
	secrets map[string]bool
	// total counts their steps, links their edges, and checked the cost of trying their keys.
	total, links, checked int
	// demanded is the cost of checking their handlers.
	demanded int
}

// readChild finds a task's child flow.
func (c *compiler) readChild(step *stepNode) {
	if step.Child = childPath(c.dir, step.block); step.Child == "" {
		c.Addf(step.block.Body.Attributes["flow"].Expr.Range(), "flow must be a path that is written out").
			Hint = `write flow = "./DIR"; the files are frozen before any variable is read`
	}
	step.gives = childSchema(&schema{kind: anything})
}

// checkChild compiles a task's child flow with what is known of its variables.
func (c *compiler) checkChild(step *stepNode, scope hclfile.Scope) {
	given, ok := c.childInputs(step, scope)
	sources, frozen := c.children[step.Child]
	if !ok || !frozen || c.total > MaxSteps {
		return
	}
	if c.depth == maxNesting {
		c.Addf(given.at, "child flows are nested past the limit of %d", maxNesting)
		return
	}
	bodies, parsed := c.parsed[step.Child]
	if before := c.Count(); !parsed {
		if bodies = c.Parse(sources.Files); c.Count() > before {
			bodies = nil
		}
		c.parsed[step.Child] = bodies
	}
	if bodies == nil {
		return
	}
	child := newCompiler(c.Report, sources.Dir, c.root.Functions)
	child.family, child.depth = c.family, c.depth+1
	child.sensitive = step.SensitiveChild
	outputs := fields{}
	steps := child.compile(bodies, given)
	step.acts = actsOfChild(steps)
	for _, node := range steps {
		if node.Kind == KindOutput {
			outputs[node.Label] = &schema{kind: anything}
		}
		if node.Kind == KindOutput && node.Sensitive && !step.SensitiveChild {
			step.Sensitive = true
			step.GivesSecret = true
		}
		step.ChildLooks = step.ChildLooks || node.Kind == KindWait || node.Kind == KindGate || node.Ensures || node.ChildLooks
	}
	c.checked += child.Budget.Spent()
	step.gives = childSchema(objectOf(outputs))
}

func (c *compiler) childInputs(step *stepNode, scope hclfile.Scope) (given inputs, ok bool) {
	given = inputs{needed: true, child: true, at: step.block.DefRange(), taints: map[string]taint{}}
	vars := step.action.key("vars")
	if vars == nil {
		return given, step.block.Body.Attributes["vars"] == nil
	}
	value := scope.Value(vars.Expr)
	if given.at = vars.Expr.Range(); shapeOf(value) != anObject && shapeOf(value) != anything {
		c.Addf(given.at, "vars must be an object, not %s", shapeOf(value)).Hint = `write vars = { NAME = "value" }`
		return given, false
	}
	given.taint = c.taintIn(step, vars.Expr)
	if given.needed = value.IsKnown(); !given.needed {
		return given, true
	}
	given.values = value.AsValueMap()
	if written, ok := hclfile.Unwrap(vars.Expr).(*hclsyntax.ObjectConsExpr); ok {
		for _, item := range written.Items {
			if name, _ := scope.Peek(item.KeyExpr); name.IsKnown() && shapeOf(name) == aString {
				given.taints[name.AsString()] = c.taintIn(step, item.ValueExpr)
			}
		}
	}
	return given, true
}

func childSchema(outputs *schema) *schema { return objectOf(fields{"result": outputs}) }
