package flow

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

const defaultExpires = 7 * 24 * time.Hour

// maxChecked bounds the cost of trying the keys of all the steps.
const maxChecked = 16 * eval.MaxSize

// checkAction completes a task, gate or output.
func (c *compiler) checkAction(step *stepNode) {
	c.markSensitive(step)
	switch step.Kind {
	case KindGate:
		c.readGate(step)
	case KindTask:
		c.readTask(step)
	}
	c.rehearse(step)
}

// rehearse evaluates a step with unknown values of the right types in place of
// those of its upstream steps.
func (c *compiler) rehearse(step *stepNode) {
	run, before := step.action, c.Count()
	for _, need := range step.needs {
		if need.read() {
			c.follow(need.step.gives, need.inside, c.Text(need.at))
			run.bindings = append(run.bindings, bind(need))
		}
	}
	if c.Count() > before || c.checked > maxChecked {
		return
	}
	budget := new(eval.Budget)
	scope := run.scope(c.Report, budget, func(b binding) cty.Value { return cty.UnknownVal(b.gives.ctyType()) })
	c.checkCommand(run, scope)
	switch launch := run.evaluate(scope); {
	case launch.Waived:
		step.Waiver = cmp.Or(step.Waiver, WhenIsFalse)
	case step.Child != "":
		c.checkChild(step, scope)
	case step.Ensures:
		step.acts = actsOfTask(step, launch.Ensure, scope)
	case step.RunsCommand():
		step.acts = actsOfCommand(step, scope)
	}
	if c.checked += budget.Spent(); c.checked > maxChecked || budget.Err() != nil && c.Count() == before {
		c.Addf(step.block.DefRange(), "the flow's expressions are too costly to check").Hint = "put what many steps share in a local"
		c.checked = maxChecked + 1
	}
}

// WhenIsFalse is why a task is waived.
const WhenIsFalse = "its when is false"

func (c *compiler) readTask(step *stepNode) {
	block := step.block
	c.Allow(block.Body, keys.Task)
	step.Timeout, step.TimeoutText = c.readTimeout(block)
	step.Retries, _ = c.Whole(c.constant(block, "retries"), keys.Task.Key("retries").Max)
	does := c.oneOf(block, "command", "ensure", "restart", "flow", "dispatch")
	for _, only := range [][2]string{{"stdin", "command"}, {"leftovers", "command"}, {"vars", "flow"}, {"input", "dispatch"}} {
		if does != only[1] && does != "" {
			c.refuse(block, "needs a "+only[1], only[0])
		}
	}
	switch does {
	case "command":
		step.gives = commandSchema()
		step.StopsLeftovers = c.choice(block, keys.Task.Key("leftovers")) == "stop"
	case "dispatch":
		step.gives, step.Dispatches = dispatchSchema(), true
		c.refuse(block, "needs a command; input is what a dispatch sends", "env", "cwd")
	case "ensure", "restart":
		step.gives, step.Ensures, step.Restarts = ensureSchema(), true, does == "restart"
		c.refuse(block, "needs a command, which hands the callback on", "async", "expires")
		if id := block.Body.Attributes[does].Expr; c.taintIn(step, id)&fromSecret != 0 {
			c.Addf(id.Range(), "%s cannot use a sensitive variable or result, since an ID shows in status and events", does).
				Hint = "give the ID a plain name, and pass the secret in env"
		}
		return
	case "flow":
		c.readChild(step)
		c.refuse(block, "does not apply to a child flow", "env", "cwd", "async", "expires")
		return
	}
	async, known := c.Bool(c.constant(block, "async"))
	if step.Async = async; async {
		step.Expires = cmp.Or(c.Duration(c.constant(block, "expires")), defaultExpires)
	} else if known || block.Body.Attributes["async"] == nil {
		c.refuse(block, "needs async = true; timeout bounds other tasks", "expires")
		c.refuse(block, "needs async = true, since its result comes by callback", "dispatch")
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
	command := run.key("command")
	if command == nil {
		return
	}
	const hint = `pass it as env = { NAME = ... } and write "$NAME", or make it an item of a command list`
	expr := command.Expr
	if value, _ := scope.Peek(expr); value.Type() == cty.String || isTemplate(expr) {
		run.script = true
		if uses := expr.Variables(); len(uses) > 0 {
			c.Addf(uses[0].SourceRange(), "a string command goes to sh -c, so it may not interpolate").Hint = hint
			run.keys = slices.DeleteFunc(run.keys, func(key *hclsyntax.Attribute) bool { return key == command })
		}
		return
	}
	if name, ok := hclfile.Unwrap(expr).(*hclsyntax.ScopeTraversalExpr); ok && len(name.Traversal) == 2 {
		if l := c.localAt(pathOf(name.Traversal)); l != nil {
			expr = l.Expr
		}
	}
	for _, script := range scope.ShellCode(expr) {
		uses := script.Variables()
		if i := slices.IndexFunc(uses, func(use hcl.Traversal) bool { return c.taintOf(use)&fromStep != 0 }); i >= 0 {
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

// choice returns the value of a key that is one of a few words, or "" if it is absent or wrong.
func (c *compiler) choice(block *hclsyntax.Block, key *keys.Key) string {
	written := c.constant(block, key.Name)
	text, ok := c.String(written)
	if ok && !slices.Contains(key.Values, text) {
		c.Addf(written.Expr.Range(), "unknown %s %q", key.Name, text).Hint = c.Suggest(text, slices.Values(key.Values))
		return ""
	}
	return text
}

// oneOf returns the one of the keys that block has, and reports none or several.
func (c *compiler) oneOf(block *hclsyntax.Block, names ...string) string {
	present := slices.DeleteFunc(slices.Clone(names), func(key string) bool { return block.Body.Attributes[key] == nil })
	switch len(present) {
	case 1:
		return present[0]
	case 0:
		c.Addf(block.DefRange(), "%s has no %s", c.Text(block.DefRange()), names[0]).Hint = "add it, or one of: " + strings.Join(names[1:], ", ")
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
