package flow

import (
	"fmt"
	"maps"
	"slices"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

func (c *compiler) readVariables(blocks []*hclsyntax.Block, given map[string]string, needValues bool) {
	for _, block := range blocks {
		c.Allow(block.Body, keys.Variable)
		c.String(block.Body.Attributes["description"])
		kind, value := c.variableDefault(block)
		name, ok := c.declare(block)
		if !ok {
			continue
		}
		if text, isGiven := given[name]; isGiven {
			var err error
			if value, err = parseVariable(kind, name, text); !c.Check(block.DefRange(), err) {
				value = cty.UnknownVal(kind.ctyType())
			}
		} else if needValues && block.Body.Attributes["default"] == nil {
			c.Addf(block.DefRange(), "variable %q has no value", name).
				Hint = fmt.Sprintf("pass --var %s=VALUE, or give it a default", shell.Quote(name))
		}
		c.variables[name] = value
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if _, exists := c.variables[name]; !exists {
			c.Addf(hcl.Range{}, "--var names the unknown variable %q", name).Hint = c.Suggest(name, maps.Keys(c.variables))
		}
	}
	c.Context.Variables["var"] = cty.ObjectVal(c.variables)
}

// variableDefault returns a variable's type, and its default or else an
// unknown value. The type is the declared one, else the default's, else string.
func (c *compiler) variableDefault(block *hclsyntax.Block) (*schema, cty.Value) {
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
	value := cty.StringVal(text)
	if kind.kind != aString {
		parsed, err := parseJSON([]byte(text))
		if err != nil {
			wanted := kind.kind
			if wanted == anything {
				wanted = "a list or an object"
			}
			return value, fmt.Errorf("--var %s must be %s, written as in JSON", name, wanted)
		}
		value = fromJSON(parsed)
	}
	return kind.conform(value, "--var "+name)
}
