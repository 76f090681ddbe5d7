package flow

import (
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// reference is one mention of a step by another.
type reference struct {
	step *stepNode
	at   hcl.Range
	// read marks a use of the step's value, of which inside names the part.
	read   bool
	inside path
	// qualified marks the form that begins with formula.NAME.
	qualified bool
}

func namesStep(p path) bool {
	root := p[0].name()
	return root == "formula" || root == string(KindTask) || root == string(KindWait)
}

// resolve finds the step that a path names, as seen from a formula. The path
// must pass namesStep.
func (c *compiler) resolve(p path, formula *formulaNode) (reference, bool) {
	whole, qualified := p, p[0].name() == "formula"
	if qualified && len(p) >= 2 {
		if formula, p = c.findFormula(p[1].name(), p[1].at), p[2:]; formula == nil {
			return reference{}, false
		}
	}
	if len(p) < 2 || Kind(p[0].name()) != KindTask && Kind(p[0].name()) != KindWait {
		c.Addf(whole.span(), "%s is not a step", c.Text(whole.span())).
			Hint = "write task.NAME or wait.NAME, after formula.NAME. if it is in another formula; only a formula can depend on a whole formula"
		return reference{}, false
	}
	kind, name := Kind(p[0].name()), p[1].name()
	step := formula.byName[name]
	if step == nil || step.Kind != kind {
		c.Addf(p[1].at, "unknown %s %q in formula %q", kind, name, formula.Name).Hint = c.suggestStep(formula, kind, name)
		return reference{}, false
	}
	return reference{step: step, at: hcl.RangeBetween(whole[0].at, p[1].at), inside: p[2:], qualified: qualified}, true
}

func (c *compiler) suggestStep(formula *formulaNode, kind Kind, name string) string {
	if step := formula.byName[name]; step != nil && step.Kind != KindGate {
		return fmt.Sprintf("did you mean %s.%s?", step.Kind, name)
	}
	const searched = 1000
	for _, other := range c.formulas[:min(len(c.formulas), searched)] {
		if step := other.byName[name]; step != nil && step.Kind == kind {
			return fmt.Sprintf("did you mean formula.%s.%s.%s?", other.Name, kind, name)
		}
	}
	return c.Suggest(name, func(yield func(string) bool) {
		for _, step := range formula.steps {
			if step.Kind == kind && !yield(step.label) {
				return
			}
		}
	})
}

// linkStep finds the steps that one needs.
func (c *compiler) linkStep(step *stepNode) {
	for _, item := range c.dependencies(step.block.Body, "task.NAME") {
		p := c.readPath(item)
		if p == nil || !namesStep(p) {
			c.Addf(item.Range(), "a step can depend only on tasks and waits").Hint = "write task.NAME or wait.NAME, without quotes"
		} else if need, ok := c.resolve(p, step.formula); ok && len(need.inside) > 0 {
			c.Addf(item.Range(), "depends_on takes a step, not its value").Hint = "write " + c.Text(need.at)
		} else if ok {
			step.needs = append(step.needs, need)
		}
	}
	if step.Kind == KindWait {
		c.linkWait(step)
		return
	}
	step.action = &action{
		dir:     c.dir,
		command: c.linkKey(step, "command"), ensure: c.linkKey(step, "ensure"),
		env: c.linkKey(step, "env"), cwd: c.linkKey(step, "cwd"),
	}
}

// linkKey returns a key that may use the values of steps, or nil if it is
// absent or refers to something that does not exist.
func (c *compiler) linkKey(step *stepNode, key string) *hclsyntax.Attribute {
	attribute, before := step.block.Body.Attributes[key], c.Count()
	if attribute == nil {
		return nil
	}
	for _, use := range attribute.Expr.Variables() {
		switch p, root := pathOf(use), use.RootName(); {
		case root == "var":
			c.checkVariable(p)
		case namesStep(p):
			if need, ok := c.resolve(p, step.formula); ok {
				need.read = true
				step.needs = append(step.needs, need)
			}
		case root == "probe" || root == "service":
			c.Addf(p.span(), "only a wait can read a %s", root).Hint = "wait on it, and use wait.NAME.ATTRIBUTE here"
		default:
			c.Addf(p[0].at, "unknown name %q", root).
				Hint = c.Suggest(root, slices.Values([]string{"var", "task", "wait", "formula"})) + hclfile.TextHint
		}
	}
	if c.Count() > before {
		return nil
	}
	return attribute
}
