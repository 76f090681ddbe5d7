package flow

import (
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Predicate is a type-checked condition on one read of a target.
type Predicate struct {
	// Text is the predicate as written, on one line.
	Text  string
	holds test
}

// Holds evaluates the predicate on a value from its own target.
func (p *Predicate) Holds(value Value) bool { return p.holds(value.object()) }

// ServicePredicate compiles a predicate on a ServiceValue whose attributes
// stand alone, as in `state == "ready"`. An error is a *hclfile.Problems.
func ServicePredicate(text string) (*Predicate, error) {
	expr, report, err := hclfile.ParseExpression(hclfile.Source{Name: "--until", Content: []byte(text)})
	if err != nil {
		return nil, err
	}
	c := newCompiler(report, "", eval.Functions())
	status := serviceSchema()
	predicate := c.predicate(expr, func(p path) (*schema, path) {
		name := p[0].name()
		if field := status.fields[name]; field != nil {
			return c.follow(field, p[1:], name), p
		}
		c.Addf(p[0].at, "a status has no attribute %q", name).
			Hint = c.Suggest(name, maps.Keys(status.fields)) + ` (text needs quotes, as in 'state == "ready"')`
		return &schema{kind: anything}, nil
	})
	if err := report.Err(); err != nil {
		return nil, err
	}
	return predicate, nil
}

// test cannot fail. HCL's evaluator can, and takes 1 == "1" for false rather
// than for a mistake, so predicates are checked and evaluated here.
type test func(read cty.Value) bool

// operand is a typed part of a predicate.
type operand struct {
	*schema
	value func(read cty.Value) cty.Value
	at    hcl.Range
	// constant marks a value that does not depend on the read.
	constant bool
}

// subject returns the type of what a path names in the target, and the part of
// the path that leads there from one read. It reports any other path.
type subject func(path) (*schema, path)

type checker struct {
	*compiler
	subject subject
}

func (c *compiler) predicate(expr hclsyntax.Expression, subject subject) *Predicate {
	return &Predicate{Text: oneLine(c.Text(hclfile.Unwrap(expr).Range())), holds: checker{c, subject}.condition(expr)}
}

func (c checker) condition(expr hclsyntax.Expression) test {
	o := c.operand(expr)
	if o.kind != aBool && o.kind != anything {
		c.Addf(o.at, "%s is %s, not a condition", c.quote(o), o.kind).Hint = "compare it with something, using == or !="
	}
	return func(read cty.Value) bool { return o.value(read).RawEquals(cty.True) }
}

func (c checker) quote(o operand) string { return shorten(oneLine(c.Text(o.at)), 80) }

func (c checker) operand(expr hclsyntax.Expression) operand {
	if holds := c.operation(hclfile.Unwrap(expr)); holds != nil {
		value := func(read cty.Value) cty.Value { return cty.BoolVal(holds(read)) }
		return operand{schema: &schema{kind: aBool}, value: value, at: expr.Range()}
	}
	if c.isConstant(expr) {
		return constant(c.constantValue(expr), expr.Range())
	}
	p := c.readPath(expr)
	if p == nil {
		c.Addf(expr.Range(), "a predicate cannot do this").
			Hint = "it may use attributes, constants, ==, !=, <, <=, >, >=, &&, ||, ! and contains([...], x)"
		return constant(cty.DynamicVal, expr.Range())
	}
	found, inside := c.subject(p)
	return operand{schema: found, at: expr.Range(), value: func(read cty.Value) cty.Value {
		for _, step := range inside {
			read = element(read, step.key)
		}
		return read
	}}
}

func constant(value cty.Value, at hcl.Range) operand {
	s := &schema{kind: shapeOf(value), item: &schema{kind: anything}}
	return operand{schema: s, value: func(cty.Value) cty.Value { return value }, at: at, constant: true}
}

// operation compiles an operator or contains, and returns nil for anything else.
func (c checker) operation(expr hclsyntax.Expression) test {
	switch expr := expr.(type) {
	case *hclsyntax.UnaryOpExpr:
		if expr.Op == hclsyntax.OpLogicalNot {
			inner := c.condition(expr.Val)
			return func(read cty.Value) bool { return !inner(read) }
		}
	case *hclsyntax.FunctionCallExpr:
		if expr.Name == "contains" && len(expr.Args) == 2 && !expr.ExpandFinal {
			return c.contains(expr.Args[0], c.operand(expr.Args[1]))
		}
	case *hclsyntax.BinaryOpExpr:
		return c.binary(expr)
	}
	return nil
}

func (c checker) binary(expr *hclsyntax.BinaryOpExpr) test {
	switch expr.Op {
	case hclsyntax.OpLogicalAnd:
		left, right := c.condition(expr.LHS), c.condition(expr.RHS)
		return func(read cty.Value) bool { return left(read) && right(read) }
	case hclsyntax.OpLogicalOr:
		left, right := c.condition(expr.LHS), c.condition(expr.RHS)
		return func(read cty.Value) bool { return left(read) || right(read) }
	case hclsyntax.OpEqual, hclsyntax.OpNotEqual:
		left, right, want := c.operand(expr.LHS), c.operand(expr.RHS), expr.Op == hclsyntax.OpEqual
		c.checkComparable(left, right)
		return func(read cty.Value) bool { return equal(left.value(read), right.value(read)) == want }
	case hclsyntax.OpLessThan:
		return c.order(expr, -1)
	case hclsyntax.OpLessThanOrEqual:
		return c.order(expr, -1, 0)
	case hclsyntax.OpGreaterThan:
		return c.order(expr, 1)
	case hclsyntax.OpGreaterThanOrEqual:
		return c.order(expr, 1, 0)
	}
	return nil
}

// order holds when comparing the two sides gives one of signs, and never for null.
func (c checker) order(expr *hclsyntax.BinaryOpExpr, signs ...int) test {
	left, right := c.operand(expr.LHS), c.operand(expr.RHS)
	for _, side := range []operand{left, right} {
		if side.kind != aNumber && side.kind != anything {
			c.Addf(side.at, "%s is %s, and only numbers have an order", c.quote(side), side.kind).Hint = c.typeHint(side, aNumber)
			break
		}
	}
	return func(read cty.Value) bool {
		a, b := left.value(read), right.value(read)
		return shapeOf(a) == aNumber && shapeOf(b) == aNumber && slices.Contains(signs, a.AsBigFloat().Cmp(b.AsBigFloat()))
	}
}

func equal(a, b cty.Value) bool {
	if a.IsNull() || b.IsNull() {
		return a.IsNull() == b.IsNull()
	}
	return a.RawEquals(b)
}

func (c checker) contains(expr hclsyntax.Expression, wanted operand) test {
	var items []operand
	if written, ok := hclfile.Unwrap(expr).(*hclsyntax.TupleConsExpr); ok {
		for _, item := range written.Exprs {
			items = append(items, c.operand(item))
		}
	} else if list := c.operand(expr); list.kind != aList && list.kind != anything {
		c.Addf(list.at, "%s is %s, but contains needs a list first", c.quote(list), list.kind).Hint = `write it like contains(["A", "B"], x)`
	} else if list.constant {
		for _, item := range itemsOf(list.value(null())) {
			items = append(items, constant(item, list.at))
		}
	} else {
		if list.kind == aList {
			c.checkComparable(operand{schema: list.item, at: list.at}, wanted)
		}
		return func(read cty.Value) bool {
			value := wanted.value(read)
			return slices.ContainsFunc(itemsOf(list.value(read)), func(item cty.Value) bool { return equal(item, value) })
		}
	}
	for _, item := range items {
		c.checkComparable(wanted, item)
	}
	return func(read cty.Value) bool {
		value := wanted.value(read)
		return slices.ContainsFunc(items, func(item operand) bool { return equal(item.value(read), value) })
	}
}

func itemsOf(list cty.Value) []cty.Value {
	if !list.IsKnown() || shapeOf(list) != aList {
		return nil
	}
	return list.AsValueSlice()
}

// checkComparable reports two operands that could never be equal.
func (c checker) checkComparable(a, b operand) {
	if a.constant && !b.constant {
		a, b = b, a
	}
	switch {
	case a.kind == anything || b.kind == anything:
	case b.kind == aNull:
		if !a.optional && !a.constant {
			c.Addf(b.at, "%s is never null", c.quote(a)).Hint = "if it may be absent, declare it optional(...) in the schema"
		}
	case a.kind != b.kind:
		c.Addf(b.at, "wrong type: %s is %s, but %s needs %s", c.quote(b), b.kind, c.quote(a), a.kind).Hint = c.typeHint(b, a.kind)
	case a.kind == aList || a.kind == anObject:
		c.Addf(a.at, "cannot compare %s as a whole", a.kind).Hint = "compare its parts, or use contains(list, x)"
	case len(a.enum) > 0 && b.constant:
		if value := b.value(null()); value.IsKnown() && !slices.Contains(a.enum, value.AsString()) {
			c.Addf(b.at, "%s is not a value of %s", c.quote(b), c.quote(a)).Hint = c.Suggest(value.AsString(), slices.Values(a.enum))
		}
	}
}

// typeHint says how to make o the kind that is wanted, if that is plain.
func (c checker) typeHint(o operand, want shape) string {
	switch text := c.Text(o.at); {
	case !o.constant || want == aList || want == anObject:
		return ""
	case strings.HasPrefix(text, "var."):
		return "give the variable a type, or a default that is " + string(want)
	case want == aString:
		return "put it in quotes"
	case o.kind == aString:
		return "write " + string(want) + ", without quotes"
	}
	return ""
}
