package flow

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// schema is the type of a value. Unlike a cty.Type it knows enums.
type schema struct {
	kind shape
	// enum, unless it is empty, holds all that a string may be.
	enum     []string
	item     *schema
	fields   fields
	optional bool
}

type fields map[string]*schema

// shape is the kind of a schema, as messages name it.
type shape string

const (
	aString  shape = "a string"
	aNumber  shape = "a number"
	aBool    shape = "a bool"
	aList    shape = "a list"
	anObject shape = "an object"
	aNull    shape = "null"
	// anything is a task's result, and whatever an earlier mistake left untyped.
	anything shape = "anything"
)

func objectOf(attributes fields) *schema { return &schema{kind: anObject, fields: attributes} }

func (s *schema) orNull() *schema {
	optional := *s
	optional.optional = true
	return &optional
}

func shapeOf(value cty.Value) shape {
	if !value.IsKnown() && value.Type() == cty.DynamicPseudoType {
		return anything
	}
	return shape(hclfile.Describe(value))
}

func (s *schema) ctyType() cty.Type {
	switch s.kind {
	case aString:
		return cty.String
	case aNumber:
		return cty.Number
	case aBool:
		return cty.Bool
	case aList:
		return cty.List(s.item.ctyType())
	case anObject:
		types := make(map[string]cty.Type, len(s.fields))
		for name, field := range s.fields {
			types[name] = field.ctyType()
		}
		return cty.Object(types)
	}
	return cty.DynamicPseudoType
}

// absent is the value of a step that never ran.
func (s *schema) absent() cty.Value {
	attributes := make(map[string]cty.Value, len(s.fields))
	for name := range s.fields {
		attributes[name] = null()
	}
	return cty.ObjectVal(attributes)
}

// conform returns value without the attributes that the schema does not name,
// or an error about the first part that does not fit. Path names value.
func (s *schema) conform(value cty.Value, path string) (cty.Value, error) {
	switch found := shapeOf(value); {
	case s.kind == anything || found == aNull && s.optional:
		return value, nil
	case !value.IsKnown() && (found == anything || found == s.kind):
		return cty.UnknownVal(s.ctyType()), nil
	case found == aNull:
		return value, fmt.Errorf("%s is missing or null, but must be %s; if it may be absent, declare it optional(...)", path, s.kind)
	case found != s.kind:
		return value, fmt.Errorf("%s is %s, but must be %s", path, found, s.kind)
	case len(s.enum) > 0 && !slices.Contains(s.enum, value.AsString()):
		return value, fmt.Errorf("%s is %s, but must be one of %s", path, render(value), strings.Join(s.enum, ", "))
	case found == aList:
		items := value.AsValueSlice()
		for i, item := range items {
			var err error
			if items[i], err = s.item.conform(item, fmt.Sprintf("%s[%d]", path, i)); err != nil {
				return value, err
			}
		}
		return cty.TupleVal(items), nil
	case found == anObject:
		attributes, err := s.conformFields(value, path+".")
		return cty.ObjectVal(attributes), err
	}
	return value, nil
}

func (s *schema) conformFields(object cty.Value, prefix string) (map[string]cty.Value, error) {
	attributes := make(map[string]cty.Value, len(s.fields))
	for _, name := range slices.Sorted(maps.Keys(s.fields)) {
		value, err := s.fields[name].conform(element(object, cty.StringVal(name)), prefix+name)
		if err != nil {
			return nil, err
		}
		attributes[name] = value
	}
	return attributes, nil
}

// element returns an attribute or item, or null if there is none.
func element(container, key cty.Value) cty.Value {
	value, diagnostics := hcl.Index(container, key, nil)
	if diagnostics.HasErrors() {
		return null()
	}
	return value
}

// readSchema reads a type as a file writes it.
func readSchema(report *hclfile.Report, expr hclsyntax.Expression) *schema {
	switch expr := hclfile.Unwrap(expr).(type) {
	case *hclsyntax.ObjectConsExpr:
		return readObjectSchema(report, expr)
	case *hclsyntax.ScopeTraversalExpr:
		switch hcl.ExprAsKeyword(expr) {
		case "string":
			return &schema{kind: aString}
		case "number":
			return &schema{kind: aNumber}
		case "bool":
			return &schema{kind: aBool}
		}
	case *hclsyntax.FunctionCallExpr:
		switch name := expr.Name; {
		case name == "enum" && len(expr.Args) > 0:
			return readEnum(report, expr.Args)
		case name == "list" && len(expr.Args) == 1:
			return &schema{kind: aList, item: readSchema(report, expr.Args[0])}
		case name == "optional" && len(expr.Args) == 1:
			return readSchema(report, expr.Args[0]).orNull()
		case name == "object" && len(expr.Args) == 1:
			if object, ok := expr.Args[0].(*hclsyntax.ObjectConsExpr); ok {
				return readObjectSchema(report, object)
			}
		}
	}
	report.Addf(expr.Range(), "%s is not a type", shorten(oneLine(report.Text(expr.Range())), 60)).
		Hint = `use string, number, bool, enum("A", "B"), list(TYPE), optional(TYPE) or { name = TYPE }, without quotes`
	return &schema{kind: anything}
}

func readObjectSchema(report *hclfile.Report, object *hclsyntax.ObjectConsExpr) *schema {
	attributes, declared := fields{}, map[string]hcl.Range{}
	for _, item := range object.Items {
		name, ok := literalString(report, item.KeyExpr, "an attribute's name")
		field := readSchema(report, item.ValueExpr)
		if first, repeated := declared[name]; repeated {
			report.Duplicate(item.KeyExpr.Range(), first, fmt.Sprintf("attribute %q", name))
		} else if ok {
			attributes[name], declared[name] = field, item.KeyExpr.Range()
		}
	}
	return objectOf(attributes)
}

func readEnum(report *hclfile.Report, members []hclsyntax.Expression) *schema {
	enum := &schema{kind: aString}
	for _, member := range members {
		name, ok := literalString(report, member, "a member of an enum")
		if !ok {
			return &schema{kind: aString}
		}
		enum.enum = append(enum.enum, name)
	}
	return enum
}

func literalString(report *hclfile.Report, expr hclsyntax.Expression, what string) (string, bool) {
	value, diagnostics := hclfile.Scope{}.Peek(expr)
	if diagnostics.HasErrors() || !value.IsKnown() || shapeOf(value) != aString {
		report.Addf(expr.Range(), "%s must be a plain string in quotes", what)
		return "", false
	}
	return value.AsString(), true
}
