package flow

import (
	"fmt"
	"slices"

	"github.com/hashicorp/hcl/v2"
)

// reference is one step that a mention stands for.
type reference struct {
	step *stepNode
	at   hcl.Range
	// address is where an expression looks for the step's value, such as
	// formula.NAME.task.NAME, and inside the part that it names. A mere
	// dependency has no address.
	address []string
	inside  path
	// vacancy is set if the step stands in for instances. The address is then theirs.
	vacancy spread
	// tolerant marks a handler's use of a step that need not have succeeded.
	tolerant bool
}

func (r reference) read() bool { return r.address != nil }

func namesStep(p path) bool { return p[0].name() == "formula" || isStepKind(p[0]) }

func isStepKind(s segment) bool { return Kind(s.name()) == KindTask || Kind(s.name()) == KindWait }

// resolve finds the steps that a path names, as seen from a formula or from
// outside any. The path must pass namesStep. It finds none after a problem.
func (c *compiler) resolve(p path, from *formulaNode) []reference {
	if p[0].name() != "formula" || len(p) < 2 {
		if from == nil && len(p) >= 2 {
			c.Addf(p.span(), "outside a formula, %s needs the name of one", c.Text(p[:2].span())).Hint = "write formula.NAME." + c.Text(p[:2].span())
			return nil
		}
		return c.resolveIn(from, p, p, nil)
	}
	all, address := c.findFormula(p[1].name(), p[1].at), []string{"formula", p[1].name()}
	switch {
	case all == nil:
		return nil
	case all.spread == single:
		return c.resolveIn(all.members[0], p, p[2:], address)
	}
	return c.resolveInstances(all, p, address)
}

// resolveInstances is resolve for a formula with a for_each. Without a key the
// path names that step of every instance, and without a step all of them.
func (c *compiler) resolveInstances(all *group[*formulaNode], p path, address []string) (found []reference) {
	chosen, rest := all.members, p[2:]
	keyless := len(rest) >= 2 && isStepKind(rest[0]) && all.byKey[rest[0].name()] == nil
	if len(rest) > 0 && !keyless {
		chosen = all.pick(c, rest[0], fmt.Sprintf("formula %q", p[1].name()))
		rest = rest[1:]
	}
	for _, formula := range chosen {
		var steps []reference
		switch own := append(slices.Clip(address), formula.key); {
		case keyless && len(rest) > 2:
			c.Addf(p.span(), "formula %q has a for_each, so this names a step of each instance", p[1].name()).
				Hint = fmt.Sprintf("pick one, as in %s[KEY], or go over %s with for", c.Text(p[:2].span()), c.Text(p[:4].span()))
		case keyless:
			steps = c.resolveIn(formula, p, rest, address)
			for i := range steps {
				steps[i].address = slices.Insert(steps[i].address, len(address)+2, formula.key)
			}
		case len(rest) == 0:
			steps = everyStep(formula, p.span(), own)
		default:
			steps = c.resolveIn(formula, p, rest, own)
		}
		if steps == nil {
			return nil
		}
		found = append(found, steps...)
	}
	if all.spread != keyed {
		for i := range found {
			if found[i].vacancy = undecided; len(p) == 2 || keyless {
				found[i].vacancy = all.spread
			}
			if !keyless {
				found[i].address = address
			} else {
				found[i].address = found[i].address[:len(address)+2]
			}
		}
	}
	return found
}

func everyStep(formula *formulaNode, at hcl.Range, address []string) (found []reference) {
	for _, step := range formula.steps {
		found = append(found, referTo(step, at, address, nil))
	}
	return found
}

func referTo(step *stepNode, at hcl.Range, address []string, inside path) reference {
	r := reference{step: step, at: at, inside: inside, address: append(slices.Clip(address), string(step.Kind), step.Label)}
	if step.spread == keyed {
		r.address = append(r.address, step.key)
	} else {
		r.vacancy = step.spread
	}
	return r
}

// resolveIn follows p, the end of a whole path, from a formula.
func (c *compiler) resolveIn(formula *formulaNode, whole, p path, address []string) (found []reference) {
	if len(p) < 2 || !isStepKind(p[0]) {
		c.Addf(whole.span(), "%s is not a step", c.Text(whole.span())).
			Hint = "write task.NAME or wait.NAME, after formula.NAME. if it is in another formula; only a formula can depend on a whole formula"
		return nil
	}
	kind, name := Kind(p[0].name()), p[1].name()
	all := formula.byName[name]
	if all == nil || all.members[0].Kind != kind {
		c.Addf(p[1].at, "unknown %s %q in formula %q", kind, name, formula.Label).Hint = c.suggestStep(formula, kind, name)
		return nil
	}
	chosen, last, inside := all.members, p[1], p[2:]
	if all.spread != single && len(inside) > 0 {
		last, inside = inside[0], inside[1:]
		chosen = all.pick(c, last, fmt.Sprintf("task %q", name))
	}
	for _, step := range chosen {
		found = append(found, referTo(step, hcl.RangeBetween(whole[0].at, last.at), address, inside))
	}
	return found
}

func (c *compiler) suggestStep(formula *formulaNode, kind Kind, name string) string {
	if all := formula.byName[name]; all != nil && all.members[0].Kind != KindGate {
		return fmt.Sprintf("did you mean %s.%s?", all.members[0].Kind, name)
	}
	const searched = 1000
	for _, other := range c.formulas[:min(len(c.formulas), searched)] {
		if all := other.byName[name]; all != nil && all.members[0].Kind == kind {
			return fmt.Sprintf("did you mean formula.%s.%s.%s?", other.Label, kind, name)
		}
	}
	return c.Suggest(name, func(yield func(string) bool) {
		for label, all := range formula.byName {
			if all.members[0].Kind == kind && !yield(label) {
				return
			}
		}
	})
}
