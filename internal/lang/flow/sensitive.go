package flow

import (
	"slices"

	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// Nothing can tell what a command makes of a secret, so a step that is given one is as
// sensitive as the task that gave it, unless it says otherwise.

// sensitive reports whether the reference is to a value that is masked.
func (r reference) sensitive() bool {
	isStatus := r.step.Kind == KindTask && len(r.inside) > 0 && r.inside[0].name() == "exit_code"
	return r.read() && r.step.Sensitive && !r.step.Ensures && !isStatus
}

// markSensitive needs the steps before this one marked.
func (c *compiler) markSensitive(step *stepNode) {
	step.Sensitive = c.sensitive && step.service == nil || slices.ContainsFunc(step.needs, reference.sensitive)
	if step.Kind != KindTask {
		return
	}
	if chosen, ok := c.Bool(c.constant(step.block, "sensitive")); ok {
		step.Sensitive = chosen
		step.GivesSecret = chosen
	}
	step.SensitiveChild = step.Sensitive
}

// taintIn is taintOf for an expression of a step, which may use a sensitive step's value.
func (c *compiler) taintIn(step *stepNode, expr hclsyntax.Expression) taint {
	sum := c.taintOf(expr.Variables()...)
	if !slices.ContainsFunc(step.needs, reference.sensitive) {
		return sum
	}
	needs, locals := c.linkExpression(expr, step.formula)
	for _, l := range closure(locals) {
		needs = append(needs, l.needs...)
	}
	if slices.ContainsFunc(needs, reference.sensitive) {
		sum |= fromSecret
	}
	return sum
}
