package flow

import (
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// linkStep finds the steps that one needs.
func (c *compiler) linkStep(step *stepNode) {
	for _, item := range c.dependencies(step.block.Body, "task.NAME") {
		p := c.readPath(item)
		if p == nil || !namesStep(p) {
			c.Addf(item.Range(), "a step can depend only on tasks and waits").Hint = "write task.NAME or wait.NAME, without quotes"
			continue
		}
		for _, need := range c.resolve(p, step.formula) {
			if need.address = nil; len(need.inside) > 0 {
				c.Addf(item.Range(), "depends_on takes a step, not its value").Hint = "write " + c.Text(need.at)
			} else {
				step.needs = append(step.needs, need)
			}
		}
	}
	switch step.Kind {
	case KindWait:
		c.linkWait(step)
	case KindGate:
		c.linkAction(step, step.block, "command", "env", "cwd")
	case KindOutput:
		c.linkAction(step, step.block, "value")
	default:
		c.linkAction(step, step.block, "when", "command", "ensure", "restart", "dispatch", "env", "cwd", "stdin", "input", "vars")
	}
}

// linkAction gives a step those keys of a block that may use the values of
// steps, but for any that refer to something that does not exist.
func (c *compiler) linkAction(step *stepNode, block *hclsyntax.Block, names ...string) {
	from := step.formula
	if step.Kind == KindOutput {
		from = nil
	}
	run := &action{dir: c.dir, constants: c.Context}
	var locals []*local
	for _, name := range names {
		if attribute, before := block.Body.Attributes[name], c.Count(); attribute != nil {
			needs, used := c.linkExpression(attribute.Expr, from)
			if step.needs, locals = append(step.needs, needs...), append(locals, used...); c.Count() == before {
				run.keys = append(run.keys, attribute)
			}
		}
	}
	if slices.ContainsFunc(locals, func(l *local) bool { return l.live }) {
		run.locals = closure(locals)
		c.countLinks(len(run.locals), block.DefRange())
	}
	for _, l := range run.locals {
		if step.needs = append(step.needs, l.needs...); l.broken {
			run.keys, run.locals = nil, nil
		}
	}
	step.action = run
}

// linkExpression returns the steps whose values expr uses, and the locals that it names.
func (c *compiler) linkExpression(expr hclsyntax.Expression, from *formulaNode) (needs []reference, locals []*local) {
	for _, p := range c.mentions(expr) {
		switch root := p[0].name(); {
		case c.localAt(p) != nil:
			locals = append(locals, c.localAt(p))
		case c.namesConstant(p):
			c.checkName(p)
		case namesStep(p):
			if len(needs) <= maxLinks {
				needs = append(needs, c.resolve(p, from)...)
			}
		case root == "probe" || root == "service":
			c.Addf(p.span(), "only a wait can read a %s", root).Hint = "wait on it, and use wait.NAME.ATTRIBUTE here"
		default:
			c.Addf(p[0].at, "unknown name %q", root).
				Hint = c.Suggest(root, slices.Values([]string{"var", "local", "each", "task", "wait", "formula"})) + hclfile.TextHint
		}
	}
	return needs, locals
}

// mentions returns what expr refers to. It follows a constant index, so that
// task.t[each.key] needs one instance rather than all.
func (c *compiler) mentions(expr hclsyntax.Expression) (paths []path) {
	longest := map[int]path{}
	if c.spreads {
		_ = hclsyntax.VisitAll(expr, func(node hclsyntax.Node) hcl.Diagnostics {
			// A chain is visited from its longest form down.
			if chain, ok := node.(hclsyntax.Expression); ok && indexesStep(chain) && longest[chain.Range().Start.Byte] == nil {
				if p := c.readPath(chain); p != nil {
					longest[p[0].at.Start.Byte] = p
				}
			}
			return nil
		})
	}
	for _, use := range expr.Variables() {
		p := longest[use.SourceRange().Start.Byte]
		if p == nil {
			p = pathOf(use)
		}
		paths = append(paths, p)
	}
	return paths
}

func indexesStep(expr hclsyntax.Expression) bool {
	for indexed := false; ; {
		switch node := expr.(type) {
		case *hclsyntax.IndexExpr:
			expr, indexed = node.Collection, true
		case *hclsyntax.RelativeTraversalExpr:
			expr = node.Source
		case *hclsyntax.ScopeTraversalExpr:
			return indexed && namesStep(pathOf(node.Traversal[:1]))
		default:
			return false
		}
	}
}
