package eval

import (
	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// Value evaluates expr. Once the budget has run out the value is unknown, and
// budget.Err says why.
func Value(expr hclsyntax.Expression, ctx *hcl.EvalContext, budget *Budget) (cty.Value, hcl.Diagnostics) {
	value, diagnostics := budget.whole(expr).Value(ctx)
	if budget.err != nil {
		return cty.DynamicVal, nil
	}
	return value, diagnostics
}

// metered is a node that pays its way. HCL still does the evaluating, on a copy
// of each node whose children are metered in turn, so the tree is never changed.
type metered struct {
	hclsyntax.Expression
	budget *Budget
	// reads marks a node whose parent looks at all of its value.
	reads bool
	// failed is set for the body of a loop, which stops at its first mistake.
	failed *bool
}

// part meters a node whose value is only passed on.
func (b *Budget) part(expr hclsyntax.Expression) hclsyntax.Expression {
	return metered{Expression: expr, budget: b}
}

// whole meters a node whose value is read.
func (b *Budget) whole(expr hclsyntax.Expression) hclsyntax.Expression {
	return metered{Expression: expr, budget: b, reads: true}
}

func (b *Budget) body(expr hclsyntax.Expression, reads bool, failed *bool) hclsyntax.Expression {
	if expr == nil {
		return nil
	}
	return metered{expr, b, reads, failed}
}

func (m metered) Value(ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	if m.failed != nil && *m.failed || !m.budget.Spend(itemSize) {
		return cty.DynamicVal, nil
	}
	value, diagnostics := m.budget.evaluate(m.Expression, ctx)
	if m.failed != nil && diagnostics.HasErrors() {
		*m.failed = true
	}
	if m.budget.err != nil || m.reads && !m.budget.read(value) {
		return cty.DynamicVal, nil
	}
	return value, diagnostics
}

func (b *Budget) evaluate(expr hclsyntax.Expression, ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	switch expr := expr.(type) {
	case *hclsyntax.ParenthesesExpr:
		return b.evaluate(expr.Expression, ctx)
	case *hclsyntax.TemplateWrapExpr:
		return b.evaluate(expr.Wrapped, ctx)
	case *hclsyntax.FunctionCallExpr:
		return b.call(*expr, ctx)
	case *hclsyntax.ConditionalExpr:
		return b.choose(*expr, ctx)
	case *hclsyntax.IndexExpr:
		return b.index(*expr, ctx)
	}
	return b.meter(expr).Value(ctx)
}

// meter returns a copy of expr whose children are metered.
func (b *Budget) meter(expr hclsyntax.Expression) hclsyntax.Expression {
	switch expr := expr.(type) {
	case *hclsyntax.TemplateExpr:
		parts := each(expr.Parts, func(part hclsyntax.Expression) hclsyntax.Expression { return asText{b.whole(part)} })
		return &hclsyntax.TemplateExpr{Parts: parts, SrcRange: expr.SrcRange}
	case *hclsyntax.TemplateJoinExpr:
		return &hclsyntax.TemplateJoinExpr{Tuple: b.whole(expr.Tuple)}
	case *hclsyntax.TupleConsExpr:
		node := *expr
		node.Exprs = each(expr.Exprs, b.part)
		return &node
	case *hclsyntax.ObjectConsExpr:
		node := *expr
		node.Items = each(expr.Items, func(item hclsyntax.ObjectConsItem) hclsyntax.ObjectConsItem {
			return hclsyntax.ObjectConsItem{KeyExpr: b.whole(item.KeyExpr), ValueExpr: b.part(item.ValueExpr)}
		})
		return &node
	case *hclsyntax.ObjectConsKeyExpr:
		// A bare word is the key itself, which HCL tells by the node's type.
		if _, err := hcl.AbsTraversalForExpr(expr.Wrapped); err != nil {
			return b.part(expr.Wrapped)
		}
	case *hclsyntax.BinaryOpExpr:
		node := *expr
		node.LHS, node.RHS = b.whole(expr.LHS), b.whole(expr.RHS)
		return &node
	case *hclsyntax.UnaryOpExpr:
		node := *expr
		node.Val = b.whole(expr.Val)
		return &node
	case *hclsyntax.RelativeTraversalExpr:
		node := *expr
		node.Source = b.part(expr.Source)
		return &node
	case *hclsyntax.SplatExpr:
		node := *expr
		node.Source, node.Each = b.part(expr.Source), b.body(expr.Each, false, new(bool))
		return &node
	case *hclsyntax.ForExpr:
		node, failed := *expr, new(bool)
		node.CollExpr, node.ValExpr = b.part(expr.CollExpr), b.body(expr.ValExpr, false, failed)
		node.KeyExpr, node.CondExpr = b.body(expr.KeyExpr, true, failed), b.body(expr.CondExpr, true, failed)
		return &node
	}
	return expr
}

func (b *Budget) index(node hclsyntax.IndexExpr, ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	collection, key := settle(b.part(node.Collection), ctx), settle(b.whole(node.Key), ctx)
	if isList(collection.value.Type()) && !b.read(adapt(key.value, cty.Number)) {
		return cty.DynamicVal, nil
	}
	node.Collection, node.Key = collection, key
	return node.Value(ctx)
}

// asText writes a number out before HCL does, far more slowly.
type asText struct{ hclsyntax.Expression }

func (t asText) Value(ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	value, diagnostics := t.Expression.Value(ctx)
	if value.Type() == cty.Number && isPresent(value) {
		value = adapt(value, cty.String)
	}
	return value, diagnostics
}

// settled is a node that has been evaluated, in its place for HCL's messages.
type settled struct {
	hclsyntax.Expression
	value       cty.Value
	diagnostics hcl.Diagnostics
}

func settle(expr hclsyntax.Expression, ctx *hcl.EvalContext) settled {
	value, diagnostics := expr.Value(ctx)
	return settled{expr, value, diagnostics}
}

func (s settled) Value(*hcl.EvalContext) (cty.Value, hcl.Diagnostics) { return s.value, s.diagnostics }

func fail(at hcl.Range, summary, detail string) (cty.Value, hcl.Diagnostics) {
	return cty.DynamicVal, hcl.Diagnostics{{Severity: hcl.DiagError, Summary: summary, Detail: detail, Subject: &at}}
}

func each[From, To any](items []From, change func(From) To) []To {
	changed := make([]To, len(items))
	for i, item := range items {
		changed[i] = change(item)
	}
	return changed
}
