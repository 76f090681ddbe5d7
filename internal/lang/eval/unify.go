package eval

import (
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
)

// go-cty compares each pair of a list's items when it looks for their common
// type. What is here gives the same answers in one pass.

func isList(kind cty.Type) bool { return kind.IsTupleType() || kind.IsListType() || kind.IsSetType() }

func isObject(kind cty.Type) bool { return kind.IsObjectType() || kind.IsMapType() }

func isCollection(kind cty.Type) bool { return isList(kind) || isObject(kind) }

func isPresent(value cty.Value) bool { return value.IsKnown() && !value.IsNull() }

// choose evaluates a conditional, whose result has the type common to both sides.
func (b *Budget) choose(node hclsyntax.ConditionalExpr, ctx *hcl.EvalContext) (cty.Value, hcl.Diagnostics) {
	yes, no := settle(b.part(node.TrueResult), ctx), settle(b.part(node.FalseResult), ctx)
	node.Condition, node.TrueResult, node.FalseResult = b.whole(node.Condition), yes, no
	if !isCollection(yes.value.Type()) && !isCollection(no.value.Type()) {
		return node.Value(ctx)
	}
	common := cty.DynamicPseudoType
	if yes.value.Type() != common && no.value.Type() != common {
		if !b.read(yes.value) || !b.read(no.value) {
			return cty.DynamicVal, nil
		}
		if common = unify([]cty.Type{yes.value.Type(), no.value.Type()}); common == cty.NilType {
			return fail(hcl.RangeBetween(yes.Range(), no.Range()), "Inconsistent conditional result types",
				"The true and false results must have the same shape.")
		}
	}
	node.TrueResult, node.FalseResult = settled{yes, cty.True, yes.diagnostics}, settled{no, cty.False, no.diagnostics}
	switch side, diagnostics := node.Value(ctx); {
	case !side.IsKnown():
		return cty.UnknownVal(common), diagnostics
	case side.True():
		return coerce(yes.value, common), diagnostics
	default:
		return coerce(no.value, common), diagnostics
	}
}

// unify returns the type that all of kinds convert to, or cty.NilType.
func unify(kinds []cty.Type) cty.Type {
	all := func(holds func(cty.Type) bool) bool {
		return !slices.ContainsFunc(kinds, func(kind cty.Type) bool { return !holds(kind) })
	}
	switch {
	case len(kinds) == 0 || slices.Contains(kinds, cty.DynamicPseudoType):
		return cty.DynamicPseudoType
	case all(kinds[0].Equals):
		return kinds[0]
	case all(cty.Type.IsPrimitiveType) && slices.Contains(kinds, cty.String):
		return cty.String
	case all(isList):
		if all(func(kind cty.Type) bool { return kind.IsTupleType() && kind.Length() == kinds[0].Length() }) {
			return unifyTuples(kinds)
		}
		return unifyItems(kinds, cty.List)
	case all(isObject):
		if all(func(kind cty.Type) bool { return kind.IsObjectType() && sameNames(kind, kinds[0]) }) {
			return unifyObjects(kinds)
		}
		return unifyItems(kinds, cty.Map)
	}
	return cty.NilType
}

func sameNames(a, b cty.Type) bool {
	return maps.EqualFunc(a.AttributeTypes(), b.AttributeTypes(), func(_, _ cty.Type) bool { return true })
}

func unifyTuples(kinds []cty.Type) cty.Type {
	items := make([]cty.Type, kinds[0].Length())
	for i := range items {
		if items[i] = unify(each(kinds, func(kind cty.Type) cty.Type { return kind.TupleElementType(i) })); items[i] == cty.NilType {
			return cty.NilType
		}
	}
	return cty.Tuple(items)
}

func unifyObjects(kinds []cty.Type) cty.Type {
	attributes := map[string]cty.Type{}
	for name := range kinds[0].AttributeTypes() {
		if attributes[name] = unify(each(kinds, func(kind cty.Type) cty.Type { return kind.AttributeType(name) })); attributes[name] == cty.NilType {
			return cty.NilType
		}
	}
	return cty.Object(attributes)
}

func unifyItems(kinds []cty.Type, collection func(cty.Type) cty.Type) cty.Type {
	var items []cty.Type
	for _, kind := range kinds {
		switch {
		case kind.IsTupleType():
			items = append(items, kind.TupleElementTypes()...)
		case kind.IsObjectType():
			items = slices.AppendSeq(items, maps.Values(kind.AttributeTypes()))
		default:
			items = append(items, kind.ElementType())
		}
	}
	if item := unify(items); item != cty.NilType {
		return collection(item)
	}
	return cty.NilType
}

// coerce converts the leaves of value to those of a type that unify gave.
func coerce(value cty.Value, want cty.Type) cty.Value {
	switch {
	case want == cty.DynamicPseudoType || value.Type().Equals(want):
		return value
	case !value.IsKnown():
		return cty.UnknownVal(want)
	case value.IsNull():
		return cty.NullVal(want)
	case want.IsPrimitiveType():
		return adapt(value, want)
	}
	return rebuild(value, func(i int, name string, item cty.Value) cty.Value {
		switch {
		case want.IsTupleType():
			return coerce(item, want.TupleElementType(i))
		case want.IsObjectType():
			return coerce(item, want.AttributeType(name))
		}
		return coerce(item, want.ElementType())
	})
}

// plain turns lists, sets and maps into what brackets and JSON give. Otherwise
// split(",", "a") == ["a"] would be false.
func plain(value cty.Value) cty.Value {
	if !isPresent(value) || !isCollection(value.Type()) {
		return value
	}
	return rebuild(value, func(_ int, _ string, item cty.Value) cty.Value { return plain(item) })
}

func rebuild(collection cty.Value, change func(i int, name string, item cty.Value) cty.Value) cty.Value {
	if isObject(collection.Type()) {
		attributes := collection.AsValueMap()
		for name, item := range attributes {
			attributes[name] = change(0, name, item)
		}
		return cty.ObjectVal(attributes)
	}
	items := collection.AsValueSlice()
	for i, item := range items {
		items[i] = change(i, "", item)
	}
	return cty.TupleVal(items)
}

// adapt converts value to a parameter's type. What does not fit is left for HCL to report.
func adapt(value cty.Value, want cty.Type) cty.Value {
	if want == cty.String && value.Type() == cty.Number && isPresent(value) && !value.AsBigFloat().IsInf() {
		return cty.StringVal(Digits(value))
	}
	if want.IsPrimitiveType() {
		if converted, err := convert.Convert(value, want); err == nil {
			return converted
		}
	}
	if !isList(want) || !value.Type().IsTupleType() || !isPresent(value) || value.LengthInt() == 0 {
		return value
	}
	item := want.ElementType()
	if item == cty.DynamicPseudoType {
		item = unify(value.Type().TupleElementTypes())
	}
	items := each(value.AsValueSlice(), func(element cty.Value) cty.Value { return adapt(element, item) })
	if !cty.CanListVal(items) {
		return value
	}
	return cty.ListVal(items)
}
