package flow

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

const defaultExpires = 7 * 24 * time.Hour

// checkAction completes a task or gate, evaluating it with unknown values of
// the right types in place of those of its upstream steps.
func (c *compiler) checkAction(step *stepNode) {
	if step.Kind == KindGate {
		c.readGate(step)
	} else {
		c.readTask(step)
	}
	run, types, before := step.action, map[int]*schema{}, c.Count()
	for _, need := range step.needs {
		if need.read {
			c.follow(need.step.gives, need.inside, c.Text(need.at))
			types[need.step.index] = need.step.gives
			run.bindings = append(run.bindings, bind(need))
		}
	}
	if c.Count() > before {
		return
	}
	run.variables = c.Context
	scope := run.scope(c.Report, func(step int) cty.Value { return cty.UnknownVal(types[step].ctyType()) })
	c.checkCommand(run, scope)
	run.evaluate(scope)
}

func (c *compiler) readTask(step *stepNode) {
	block := step.block
	c.Allow(block.Body, keys.Task)
	step.Timeout, step.TimeoutText = c.readTimeout(block)
	step.Retries, _ = c.Whole(c.constant(block, "retries"), keys.Task.Key("retries").Max)
	switch c.oneOf(block, "command", "ensure") {
	case "command":
		step.gives = commandSchema()
	case "ensure":
		step.gives, step.Ensures = ensureSchema(), true
		c.refuse(block, "needs a command, which hands the callback on", "async", "expires")
		return
	}
	async, known := c.Bool(c.constant(block, "async"))
	if step.Async = async; async {
		step.Expires = cmp.Or(c.Duration(c.constant(block, "expires")), defaultExpires)
	} else if known || block.Body.Attributes["async"] == nil {
		c.refuse(block, "needs async = true; timeout bounds other tasks", "expires")
	}
}

func (c *compiler) readGate(step *stepNode) {
	block := step.block
	c.Allow(block.Body, keys.Gate)
	c.Require(block, "command", `["./is-healthy"]`)
	c.readPolling(step, defaultInterval, defaultTimeout)
	if expect, ok := c.String(c.constant(block, "expect")); ok {
		// The output is trimmed, so nothing untrimmed could ever match.
		step.Expect = new(strings.TrimSpace(expect))
	}
}

func (c *compiler) readPolling(step *stepNode, interval, timeout time.Duration) {
	step.Timeout, step.TimeoutText = c.readTimeout(step.block)
	step.Timeout = cmp.Or(step.Timeout, timeout)
	step.Interval = cmp.Or(c.Duration(c.constant(step.block, "interval")), interval)
}

func (c *compiler) readTimeout(block *hclsyntax.Block) (timeout time.Duration, written string) {
	attribute := c.constant(block, "timeout")
	if attribute == nil {
		return 0, ""
	}
	written = oneLine(c.Text(attribute.Expr.Range()))
	if len(attribute.Expr.Variables()) == 0 {
		written = strings.Trim(written, `"`)
	}
	return c.Duration(attribute), written
}

// checkCommand tells a script from a list, and keeps values out of shell code.
func (c *compiler) checkCommand(run *action, scope hclfile.Scope) {
	if run.command == nil {
		return
	}
	const hint = `pass it as env = { NAME = ... } and write "$NAME", or make it an item of a command list`
	expr := run.command.Expr
	if value, _ := expr.Value(scope.Context); value.Type() == cty.String || isTemplate(expr) {
		run.script = true
		if uses := expr.Variables(); len(uses) > 0 {
			c.Addf(uses[0].SourceRange(), "a string command goes to sh -c, so it may not interpolate").Hint = hint
			run.command = nil
		}
		return
	}
	for _, script := range scope.ShellCode(expr) {
		uses := script.Variables()
		if i := slices.IndexFunc(uses, func(use hcl.Traversal) bool { return use.RootName() != "var" }); i >= 0 {
			c.Addf(uses[i].SourceRange(), "a step's value would become shell code here").Hint = hint
		}
	}
}

func isTemplate(expr hclsyntax.Expression) bool {
	switch hclfile.Unwrap(expr).(type) {
	case *hclsyntax.TemplateExpr, *hclsyntax.TemplateWrapExpr:
		return true
	}
	return false
}

// oneOf returns the one of the keys that block has, and reports none or several.
func (c *compiler) oneOf(block *hclsyntax.Block, names ...string) string {
	present := slices.DeleteFunc(slices.Clone(names), func(key string) bool { return block.Body.Attributes[key] == nil })
	switch len(present) {
	case 1:
		return present[0]
	case 0:
		c.Addf(block.DefRange(), "%s has no %s", c.Text(block.DefRange()), strings.Join(names, " or ")).Hint = "add one of them"
	default:
		c.Addf(block.Body.Attributes[present[1]].NameRange, "%s has both %s and %s", c.Text(block.DefRange()), present[0], present[1]).
			Hint = "keep one of them"
	}
	return ""
}

// refuse reports the keys that make no sense beside the block's others.
func (c *compiler) refuse(block *hclsyntax.Block, why string, names ...string) {
	for _, key := range names {
		if attribute := block.Body.Attributes[key]; attribute != nil {
			c.Addf(attribute.NameRange, "%s %s", key, why)
		}
	}
}
