package flow

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/function"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Description is what the compiler knows of a flow's names, for an editor.
type Description struct {
	// Names has a member for each root of a reference, such as var or formula.
	Names Type
	// Constants are the roots that are settled before the run.
	Constants []string
	Functions map[string]function.Function
}

// Describe tells as much as it can of a flow, which may have any mistake but
// bad syntax.
func Describe(sources Sources) (*Description, error) {
	bodies, report, err := hclfile.Parse(sources.Files)
	if err != nil {
		return nil, err
	}
	c := newCompiler(report, sources.Dir, eval.Functions())
	frozen, _ := sources.WithChildren() // A child that cannot be read has no outputs to offer.
	c.children = frozen.Children
	c.compile(bodies, inputs{}) // What a mistake leaves untyped is "any".

	roots := fields{
		"probe": objectOf(fields{}), "formula": objectOf(fields{}),
		"service": {kind: anObject, item: serviceSchema()},
	}
	for name, value := range c.Context.Variables {
		roots[name] = typeOf(value.Type())
	}
	for _, body := range bodies {
		for _, block := range body.Blocks {
			// The type of a value has no enums.
			if declared := block.Body.Attributes["type"]; block.Type == "variable" && declared != nil && len(block.Labels) == 1 {
				roots["var"].fields[block.Labels[0]] = readSchema(report, declared.Expr)
			}
		}
	}
	for name, probe := range c.probes {
		roots["probe"].fields[name] = probe.schema
	}
	for name, all := range c.byName {
		// The steps are members even with a for_each, which may leave out the key.
		described := describeFormula(all.members[0])
		if roots["formula"].fields[name] = described; all.spread != single {
			described.item = objectOf(described.fields)
		}
	}
	constants := slices.Sorted(maps.Keys(c.Context.Variables))
	if c.spreads {
		roots["each"], constants = objectOf(fields{"key": {kind: aString}, "value": {kind: anything}}), append(constants, "each")
	}
	return &Description{Type{objectOf(roots)}, constants, c.Context.Functions}, nil
}

func describeFormula(formula *formulaNode) *schema {
	kinds := fields{string(KindTask): objectOf(fields{}), string(KindWait): objectOf(fields{})}
	for name, all := range formula.byName {
		step := all.members[0]
		if steps := kinds[string(step.Kind)]; steps != nil && all.spread == single {
			steps.fields[name] = step.gives
		} else if steps != nil {
			steps.fields[name] = &schema{kind: anObject, item: step.gives}
		}
	}
	return objectOf(kinds)
}

func typeOf(kind cty.Type) *schema {
	s := &schema{kind: shapeOf(cty.UnknownVal(kind))}
	switch {
	case kind.IsObjectType():
		s.fields = fields{}
		for name, attribute := range kind.AttributeTypes() {
			s.fields[name] = typeOf(attribute)
		}
	case kind.IsCollectionType():
		s.item = typeOf(kind.ElementType())
	case kind.IsTupleType():
		types := kind.TupleElementTypes()
		s.item = &schema{kind: anything}
		if len(types) > 0 && !slices.ContainsFunc(types, func(other cty.Type) bool { return !other.Equals(types[0]) }) {
			s.item = typeOf(types[0])
		}
	}
	return s
}

// Type is the type of something that a reference can name. The zero Type is
// that of nothing, and has no members.
type Type struct{ s *schema }

// Exists is false for the zero Type.
func (t Type) Exists() bool { return t.s != nil }

// Members lists the attributes of an object, sorted.
func (t Type) Members() []string {
	if t.s == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(t.s.fields))
}

// Member is the type of an attribute, or of any item of a list.
func (t Type) Member(name string) Type {
	switch {
	case t.s == nil || t.s.kind == anything:
		return t
	case t.s.fields[name] != nil:
		return Type{t.s.fields[name]}
	}
	return Type{t.s.item}
}

// Enum lists all that a string may be, if that is known.
func (t Type) Enum() []string {
	if t.s == nil {
		return nil
	}
	return t.s.enum
}

// Keywords lists those of true, false and null that the value can equal.
func (t Type) Keywords() (words []string) {
	if t.s != nil && t.s.kind == aBool {
		words = append(words, "true", "false")
	}
	if t.s != nil && t.s.optional {
		words = append(words, "null")
	}
	return words
}

// String writes the type as a schema would, and leaves out what does not fit a few lines.
func (t Type) String() string {
	if t.s == nil {
		return ""
	}
	return t.s.text(2)
}

func (s *schema) text(depth int) (text string) {
	const most = 12
	var parts []string
	switch {
	case len(s.enum) > 0:
		for _, value := range s.enum {
			parts = append(parts, strconv.Quote(value))
		}
		text = "enum(" + strings.Join(parts, ", ") + ")"
	case s.kind == aList && s.item != nil:
		text = "list(" + s.item.text(depth) + ")"
	case s.kind == anObject && depth > 0 && len(s.fields) > 0 && len(s.fields) <= most:
		for _, name := range (Type{s}).Members() {
			parts = append(parts, name+" = "+s.fields[name].text(depth-1))
		}
		text = "{ " + strings.Join(parts, ", ") + " }"
	case s.kind == anything:
		text = "any"
	default:
		text = string(s.kind[strings.IndexByte(string(s.kind), ' ')+1:]) // without its article
	}
	if s.optional {
		return "optional(" + text + ")"
	}
	return text
}
