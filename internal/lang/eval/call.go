package eval

import (
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"
)

// maxMixed bounds a list that go-cty must convert itself, in quadratic time.
const maxMixed = 1000

func (b *Budget) call(node hclsyntax.FunctionCallExpr, ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	called, exists := find(ctx, node.Name)
	switch {
	case !exists:
		return node.Value(ctx)
	case node.Name == "try" && len(node.Args) > 0 && !node.ExpandFinal:
		return b.try(node.Args, ctx)
	case node.Name == "can" && len(node.Args) == 1 && !node.ExpandFinal:
		value, diagnostics := b.whole(node.Args[0]).Value(ctx)
		if slices.ContainsFunc(diagnostics, isMisspelt) {
			return cty.DynamicVal, diagnostics
		} else if !diagnostics.HasErrors() && !value.IsWhollyKnown() {
			return cty.UnknownVal(cty.Bool), nil
		}
		return cty.BoolVal(!diagnostics.HasErrors()), nil
	}

	args := each(node.Args, func(arg hclsyntax.Expression) settled { return settle(b.part(arg), ctx) })
	if last := len(args) - 1; node.ExpandFinal && args[last].diagnostics == nil && isPresent(args[last].value) && isList(args[last].value.Type()) {
		list := args[last]
		items := each(list.value.AsValueSlice(), func(item cty.Value) settled { return settled{Expression: list, value: item} })
		args, node.ExpandFinal = append(args[:last], items...), false
	}
	if value, ok := glance(node.Name, args); ok && !node.ExpandFinal {
		return value, nil
	}

	values, params := make([]cty.Value, len(args)), called.Params()
	for i := range args {
		want := cty.DynamicPseudoType
		if i < len(params) {
			want = params[i].Type
		} else if rest := called.VarParam(); rest != nil {
			want = rest.Type
		}
		if !b.read(args[i].value) {
			return cty.DynamicVal, nil
		}
		values[i] = adapt(args[i].value, want)
		if kind := values[i].Type(); kind == cty.Number {
			b.read(values[i])
		} else if isList(want) && kind.IsTupleType() && kind.Length() > maxMixed {
			return fail(args[i].Range(), "Invalid function argument", "Its items must all be a "+want.ElementType().FriendlyNameForConstraint()+" alike.")
		}
		args[i].value = values[i]
	}
	if !b.foresee(node.Name, values) {
		return cty.DynamicVal, nil
	}
	node.Args = each(args, func(arg settled) hclsyntax.Expression { return arg })
	result, diagnostics := node.Value(ctx)
	if !b.read(result) {
		return cty.DynamicVal, nil
	}
	return plain(result), diagnostics
}

func find(ctx *hcl.EvalContext, name string) (function.Function, bool) {
	for ; ctx != nil; ctx = ctx.Parent() {
		if found, ok := ctx.Functions[name]; ok {
			return found, true
		}
	}
	return function.Function{}, false
}

// UnknownFunction returns the name that a diagnostic finds no function for, if it is of that kind.
func UnknownFunction(diagnostic *hcl.Diagnostic) string {
	if unknown, ok := hcl.DiagnosticExtra[hclsyntax.FunctionCallUnknownDiagExtra](diagnostic); ok {
		return unknown.CalledFunctionNamespace() + unknown.CalledFunctionName()
	}
	return ""
}

// isMisspelt marks a mistake that no value could mend, which try and can must not hide.
func isMisspelt(diagnostic *hcl.Diagnostic) bool { return UnknownFunction(diagnostic) != "" }

// try gives the first of choices that can be evaluated, or the last one's mistake.
func (b *Budget) try(choices []hclsyntax.Expression, ctx *hcl.EvalContext) (value cty.Value, diagnostics hcl.Diagnostics) {
	for _, choice := range choices {
		if value, diagnostics = b.whole(choice).Value(ctx); slices.ContainsFunc(diagnostics, isMisspelt) {
			break
		} else if diagnostics.HasErrors() {
			continue
		}
		if !value.IsWhollyKnown() {
			return cty.DynamicVal, nil // it may yet fail
		}
		break
	}
	return value, diagnostics
}

// glance answers the calls that need not read a whole collection, as go-cty
// would, so that they stay cheap inside a loop.
func glance(name string, args []settled) (cty.Value, bool) {
	if len(args) == 0 || slices.ContainsFunc(args, func(arg settled) bool { return arg.diagnostics != nil || !arg.value.IsKnown() }) {
		return cty.NilVal, false
	}
	switch first := args[0].value; {
	case first.IsNull():
	case name == "length" && len(args) == 1 && isCollection(first.Type()):
		return cty.NumberIntVal(int64(first.LengthInt())), true
	case name == "lookup" && len(args) == 3 && first.Type().IsObjectType():
		if key := adapt(args[1].value, cty.String); key.Type() == cty.String && !key.IsNull() {
			if first.Type().HasAttribute(key.AsString()) {
				return first.GetAttr(key.AsString()), true
			}
			return args[2].value, true
		}
	}
	return cty.NilVal, false
}
