package flow

import (
	"maps"
	"slices"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// linkWait finds a wait's target. That of a wait on a wait is filled in by checkWait.
func (c *compiler) linkWait(step *stepNode) {
	target := c.Require(step.block, "target", "probe.NAME")
	if target == nil {
		return
	}
	step.TargetText = oneLine(c.Text(target.Expr.Range()))
	switch p := c.readPath(target.Expr); {
	case len(p) == 2 && p[0].name() == "probe":
		if step.Target.Probe = c.probes[p[1].name()]; step.Target.Probe == nil {
			c.Addf(p[1].at, "unknown probe %q", p[1].name()).Hint = c.Suggest(p[1].name(), maps.Keys(c.probes))
			return
		}
		step.gives, step.subject = step.Target.Probe.schema, p
		if probe := step.Target.Probe; probe.Live {
			probe.used = true
			c.linkAction(step, probe.block, probeKeys()...)
		}
	case len(p) == 2 && p[0].name() == "service":
		step.service = new(subjectOf(p[1].key))
		if p[1].key.IsKnown() {
			var err error
			step.Target.Service, err = ident.Parse(p[1].name())
			c.Check(p[1].at, err)
			step.service = &subjectID{text: step.Target.Service}
		}
		step.gives, step.subject = serviceSchema(), p
	case len(p) == 2 && p[0].name() == "wait", len(p) >= 4 && len(p) <= 5 && p[0].name() == "formula" && p[len(p)-2].name() == "wait":
		switch needs := c.resolve(p, step.formula); {
		case len(needs) > 1 && p[2].key.IsKnown():
			c.Addf(p.span(), "a wait can follow only one other").Hint = "pick an instance, as in " + c.Text(p[:2].span()) + "[KEY]"
		case needs != nil:
			step.needs, step.follows = append(step.needs, reference{step: needs[0].step, at: needs[0].at}), needs[0].step
		}
	default:
		c.Addf(target.Expr.Range(), "a wait's target must be a probe, a service or another wait").
			Hint = `write probe.NAME, service["ID"] or wait.NAME, without quotes; depends_on waits for a task`
	}
}

func (c *compiler) checkWait(step *stepNode) {
	block := step.block
	c.Allow(block.Body, keys.Wait)
	if step.follows != nil {
		// It reads the same thing, so it needs the same values.
		step.Target, step.gives, step.action = step.follows.Target, step.follows.gives, step.follows.action
		step.service = step.follows.service
		step.needs = append(step.needs, slices.DeleteFunc(slices.Clone(step.follows.needs), func(need reference) bool { return !need.read() })...)
	} else if step.action != nil {
		c.rehearse(step)
	}
	c.markSensitive(step)
	if probe := step.Target.Probe; probe != nil {
		c.readPolling(step, probe.Interval, probe.Timeout)
	} else {
		c.readPolling(step, defaultInterval, defaultTimeout)
	}
	subject := func(p path) (*schema, path) {
		inside, ok := c.insideTarget(step, p)
		if !ok {
			return &schema{kind: anything}, nil
		}
		return c.follow(step.gives, inside, step.TargetText), inside
	}
	if until := c.Require(block, "until", `probe.NAME.status == "READY"`); until != nil {
		step.Until = c.predicate(until.Expr, subject)
	}
	if failWhen := block.Body.Attributes["fail_when"]; failWhen != nil {
		step.FailWhen = c.predicate(failWhen.Expr, subject)
	}
}

// insideTarget returns what follows the wait's target in p, and reports a path
// that begins with anything else.
func (c *compiler) insideTarget(step *stepNode, p path) (path, bool) {
	if step.subject == nil && step.follows == nil {
		return nil, false // The target itself has been reported.
	}
	hint := "write " + step.TargetText + ".ATTRIBUTE"
	if namesStep(p) {
		needs := c.resolve(p, step.formula)
		if needs == nil {
			return nil, false
		}
		switch need := needs[0]; need.step {
		case step.follows:
			return need.inside, true
		case step:
			c.Addf(need.at, "wait %q cannot use its own value, which it has only once it is over", step.Label).Hint = hint
			return nil, false
		}
	} else if len(p) >= 2 && slices.EqualFunc(p[:2], step.subject, c.sameSegment) {
		return p[2:], true
	}
	if len(p) == 1 && step.gives.fields[p[0].name()] != nil {
		hint = "write " + step.TargetText + "." + p[0].name()
	} else if len(p) == 1 {
		hint += ", or put text in quotes"
	}
	c.Addf(p.span(), "%s is not part of this wait's target, %s", c.Text(p.span()), step.TargetText).Hint = hint
	return nil, false
}

func (c *compiler) sameSegment(a, b segment) bool {
	if a.key.IsKnown() && b.key.IsKnown() {
		return a.key.RawEquals(b.key)
	}
	return c.Text(a.at) == c.Text(b.at)
}
