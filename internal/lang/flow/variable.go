package flow

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// inputs are what a flow's variables are set to.
type inputs struct {
	// texts come from --var, and win over values, which come from a file or a parent.
	texts  map[string]string
	values map[string]cty.Value
	// needed makes it a mistake for a variable to have no value.
	needed bool

	// child marks those that a parent's task gives, at this place.
	child bool
	at    hcl.Range
	// taint is that of the values that taints does not list.
	taints map[string]taint
	taint  taint
}

func (c *compiler) readVariables(blocks []*hclsyntax.Block, given inputs) {
	for _, block := range blocks {
		c.Allow(block.Body, keys.Variable)
		c.String(block.Body.Attributes["description"])
		sensitive, _ := c.Bool(block.Body.Attributes["sensitive"])
		kind, value := c.variableDefault(block, sensitive)
		name, ok := c.declare(block)
		if !ok {
			continue
		}
		at, hasDefault := cmp.Or(given.at, block.DefRange()), block.Body.Attributes["default"] != nil
		var err error
		text, isText := given.texts[name]
		switch set, isSet := given.values[name]; {
		case isText:
			if value, err = parseVariable(kind, name, text); err == nil {
				value, err = c.accept(kind, value, "--var "+name, sensitive)
			}
		case isSet && (!set.IsNull() || !hasDefault):
			value, err = c.accept(kind, loosen(kind, set), "variable "+name, sensitive)
		case given.child && !given.needed:
			value = cty.UnknownVal(kind.ctyType())
		case given.child && !hasDefault:
			c.Addf(at, "the child flow's variable %q has no value", name).Hint = "set it in vars, or give it a default"
		case given.needed && !hasDefault:
			c.Addf(at, "variable %q has no value", name).
				Hint = fmt.Sprintf("pass --var %s=VALUE, or give it a default", shell.Quote(name))
		}
		if !c.Check(at, err) {
			value = cty.UnknownVal(kind.ctyType())
		}
		c.variables[name], c.taints[name] = value, given.taintOf(name)
		if sensitive {
			c.taints[name] |= fromSecret
		}
	}
	unknown := func(name, format string) {
		if _, exists := c.variables[name]; !exists {
			c.Addf(given.at, format, name).Hint = c.Suggest(name, maps.Keys(c.variables))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(given.texts)) {
		unknown(name, "--var names the unknown variable %q")
	}
	for _, name := range slices.Sorted(maps.Keys(given.values)) {
		unknown(name, "a value is given for the unknown variable %q")
	}
	c.root.Variables["var"] = cty.ObjectVal(c.variables)
}

func (i inputs) taintOf(name string) taint {
	if own, listed := i.taints[name]; listed {
		return own
	}
	if _, isSet := i.values[name]; isSet || !i.needed {
		return i.taint
	}
	return 0
}

// accept is conform for a variable. It learns a secret first, since the error may show it.
func (c *compiler) accept(kind *schema, value cty.Value, what string, sensitive bool) (cty.Value, error) {
	if sensitive {
		c.keepSecret(value)
	}
	return kind.conform(value, what)
}

// keepSecret notes each string and number in value.
func (c *compiler) keepSecret(value cty.Value) {
	switch found := shapeOf(value); {
	case !value.IsKnown():
	case found == aString || found == aNumber:
		text, _ := keyText(value)
		c.secrets[text] = true
	case found == aList || found == anObject:
		for _, item := range value.Elements() {
			c.keepSecret(item)
		}
	}
}

// loosen lets a task's stdout set a number, and a number set a string.
func loosen(kind *schema, value cty.Value) cty.Value {
	want := kind.ctyType()
	if !want.IsPrimitiveType() || value.IsNull() {
		return value
	}
	if converted, err := convert.Convert(value, want); err == nil && eval.Size(converted) <= eval.MaxSize {
		return converted
	}
	return value
}

// variableDefault returns a variable's type, and its default or else an
// unknown value. The type is the declared one, else the default's, else string.
func (c *compiler) variableDefault(block *hclsyntax.Block, sensitive bool) (*schema, cty.Value) {
	kind, declared := &schema{kind: aString}, block.Body.Attributes["type"]
	if declared != nil {
		kind = readSchema(c.Report, declared.Expr)
	}
	written := block.Body.Attributes["default"]
	if written == nil {
		return kind, cty.UnknownVal(kind.ctyType())
	}
	if uses := written.Expr.Variables(); len(uses) > 0 {
		c.Addf(uses[0].SourceRange(), "a default cannot refer to anything").Hint = "write the value out, with text in quotes"
		return &schema{kind: anything}, cty.DynamicVal
	}
	value := c.Value(written.Expr)
	if sensitive {
		c.keepSecret(value)
	}
	switch found := shapeOf(value); {
	case !value.IsWhollyKnown():
		return &schema{kind: anything}, cty.DynamicVal
	case declared != nil:
		conformed, err := kind.conform(value, "the default")
		if !c.Check(written.Expr.Range(), err) {
			return kind, cty.UnknownVal(kind.ctyType())
		}
		return kind, conformed
	case found == aList || found == anObject:
		return &schema{kind: anything}, value
	case found == aNull:
		return kind, value
	default:
		return &schema{kind: found}, value
	}
}

// parseVariable takes the text of --var as it is for a string, and else as JSON.
func parseVariable(kind *schema, name, text string) (cty.Value, error) {
	if kind.kind == aString {
		return cty.StringVal(text), nil
	}
	value, err := eval.FromJSON([]byte(text))
	if err != nil {
		wanted := kind.kind
		if wanted == anything {
			wanted = "a list or an object"
		}
		return value, fmt.Errorf("--var %s must be %s, written as in JSON", name, wanted)
	}
	return value, nil
}
