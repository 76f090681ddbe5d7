package hclfile

import (
	"cmp"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/spec"
)

// Scope evaluates keys to Go values. The same calls check a file, with unknown
// values standing for what comes later, and evaluate it when those are known.
//
// Each method says whether it has a value. It has none for a nil attribute, for
// an unknown value, and after a problem, which it reports.
type Scope struct {
	*Report
	Context *hcl.EvalContext
	// Budget is shared by the evaluations. Without it each has its own.
	Budget *eval.Budget
}

// Peek evaluates expr and reports nothing, not even the end of the budget.
func (s Scope) Peek(expr hclsyntax.Expression) (cty.Value, hcl.Diagnostics) {
	return eval.Value(expr, s.Context, cmp.Or(s.Budget, new(eval.Budget)))
}

// Value evaluates expr. It is unknown after a problem.
func (s Scope) Value(expr hclsyntax.Expression) cty.Value {
	s.Budget = cmp.Or(s.Budget, new(eval.Budget))
	if s.Budget.Err() != nil && s.Count() > 0 {
		return cty.DynamicVal
	}
	value, diagnostics := s.Peek(expr)
	if err := s.Budget.Err(); err != nil {
		s.Addf(expr.Range(), "%v", err).Hint = "let a task do this work, and pass large data in a file"
	}
	if !diagnostics.HasErrors() {
		return value
	}
	// A loop repeats one mistake for each element.
	seen := map[hcl.Range]bool{}
	for _, diagnostic := range diagnostics {
		at := expr.Range()
		if diagnostic.Subject != nil {
			at = *diagnostic.Subject
		}
		if seen[at] {
			continue
		}
		seen[at] = true
		if name := eval.UnknownFunction(diagnostic); name != "" {
			s.Addf(at, "unknown function %q", name).Hint = s.Suggest(name, slices.Values(s.functions()))
		} else {
			s.addDiagnostic(diagnostic, at)
		}
	}
	return cty.DynamicVal
}

func (s Scope) functions() (names []string) {
	for ctx := s.Context; ctx != nil; ctx = ctx.Parent() {
		names = slices.AppendSeq(names, maps.Keys(ctx.Functions))
	}
	return names
}

// Describe names the type of a value for a message, with its article.
func Describe(value cty.Value) string {
	switch kind := value.Type(); {
	case value.IsNull():
		return "null"
	case isList(kind):
		return "a list"
	case isObject(kind):
		return "an object"
	default:
		return "a " + kind.FriendlyName()
	}
}

func isList(kind cty.Type) bool { return kind.IsTupleType() || kind.IsListType() }

func isObject(kind cty.Type) bool { return kind.IsObjectType() || kind.IsMapType() }

func (s Scope) primitive(value cty.Value, want cty.Type, at hcl.Range, what string) (cty.Value, bool) {
	converted, err := convert.Convert(value, want)
	if err != nil || value.IsNull() {
		problem := s.Addf(at, "%s must be a %s, not %s", what, want.FriendlyName(), Describe(value))
		if want == cty.Bool {
			problem.Hint = "write true or false"
		} else if value.IsNull() {
			problem.Hint = `coalesce(VALUE, "") gives a value in place of null`
		}
		return cty.NilVal, false
	}
	return converted, converted.IsKnown()
}

func (s Scope) text(value cty.Value, at hcl.Range, what string) (string, bool) {
	value, ok := s.primitive(value, cty.String, at, what)
	if !ok {
		return "", false
	}
	if strings.ContainsRune(value.AsString(), 0) {
		s.Addf(at, "%s contains a NUL byte, which no program can be given", what)
		return "", false
	}
	return value.AsString(), true
}

// String evaluates a string, or a number or bool as one.
func (s Scope) String(attribute *hclsyntax.Attribute) (string, bool) {
	if attribute == nil {
		return "", false
	}
	return s.text(s.Value(attribute.Expr), attribute.Expr.Range(), attribute.Name)
}

// Bool evaluates true or false.
func (s Scope) Bool(attribute *hclsyntax.Attribute) (value, ok bool) {
	if attribute == nil {
		return false, false
	}
	result, ok := s.primitive(s.Value(attribute.Expr), cty.Bool, attribute.Expr.Range(), attribute.Name)
	return ok && result.True(), ok
}

// Whole evaluates a whole number from 0 to limit.
func (s Scope) Whole(attribute *hclsyntax.Attribute, limit int) (int, bool) {
	if attribute == nil {
		return 0, false
	}
	value, ok := s.primitive(s.Value(attribute.Expr), cty.Number, attribute.Expr.Range(), attribute.Name)
	if !ok {
		return 0, false
	}
	number, accuracy := value.AsBigFloat().Int64()
	if accuracy != big.Exact || number < 0 || number > int64(limit) {
		s.Addf(attribute.Expr.Range(), "%s must be a whole number from 0 to %d", attribute.Name, limit)
		return 0, false
	}
	return int(number), true
}

// Duration evaluates a duration. It is zero when there is none.
func (s Scope) Duration(attribute *hclsyntax.Attribute) time.Duration {
	text, ok := s.String(attribute)
	if !ok {
		return 0
	}
	parsed, err := duration.Parse(text)
	s.Check(attribute.Expr.Range(), err)
	return parsed
}

// Strings evaluates a list of strings.
func (s Scope) Strings(attribute *hclsyntax.Attribute) ([]string, bool) {
	if attribute == nil {
		return nil, false
	}
	value := s.Value(attribute.Expr)
	if value.IsNull() || value.Type() != cty.DynamicPseudoType && !isList(value.Type()) {
		s.Addf(attribute.Expr.Range(), "%s must be a list of strings, not %s", attribute.Name, Describe(value)).
			Hint = fmt.Sprintf(`write %s = ["...", "..."]`, attribute.Name)
		return nil, false
	}
	if !value.IsKnown() {
		return nil, false
	}
	list, known, written := []string{}, true, Items(attribute.Expr)
	for i, item := range value.AsValueSlice() {
		at := attribute.Expr.Range()
		if written != nil {
			at = written[i].Range()
		}
		text, ok := s.text(item, at, "an item of "+attribute.Name)
		list, known = append(list, text), known && ok
	}
	return list, known
}

// Command evaluates a program and its arguments.
func (s Scope) Command(attribute *hclsyntax.Attribute) ([]string, bool) {
	command, ok := s.Strings(attribute)
	if ok && (len(command) == 0 || command[0] == "") {
		s.Addf(attribute.Expr.Range(), "%s names no program", attribute.Name).Hint = "put the program first, and then its arguments"
		return nil, false
	}
	return command, ok
}

// Env evaluates environment variables, leaving out those that are unknown.
func (s Scope) Env(attribute *hclsyntax.Attribute) map[string]string {
	if attribute == nil {
		return nil
	}
	value, at := s.Value(attribute.Expr), attribute.Expr.Range()
	if value.IsNull() || value.Type() != cty.DynamicPseudoType && !isObject(value.Type()) {
		s.Addf(at, "env must be an object, not %s", Describe(value)).Hint = `write env = { NAME = "value" }`
		return nil
	}
	if !value.IsKnown() {
		return nil
	}
	env := map[string]string{}
	for name, item := range value.Elements() {
		text, ok := s.text(item, at, "env "+name.AsString())
		if s.Check(at, spec.CheckEnv(name.AsString(), text)) && ok {
			env[name.AsString()] = text
		}
	}
	return env
}

// Input evaluates a string for a program's stdin, where a NUL is no obstacle.
func (s Scope) Input(attribute *hclsyntax.Attribute) (string, bool) {
	if attribute == nil {
		return "", false
	}
	value, ok := s.primitive(s.Value(attribute.Expr), cty.String, attribute.Expr.Range(), attribute.Name)
	if !ok {
		return "", false
	}
	return value.AsString(), true
}
