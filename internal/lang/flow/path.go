package flow

import (
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// path is a chain of names and indexes, such as wait.issued.names[0].
type path []segment

type segment struct {
	// key is unknown if it comes from a variable that has no value yet.
	key cty.Value
	at  hcl.Range
}

// name is empty for a segment that is not a known string.
func (s segment) name() string {
	if !s.key.IsKnown() || shapeOf(s.key) != aString {
		return ""
	}
	return s.key.AsString()
}

func (p path) span() hcl.Range { return hcl.RangeBetween(p[0].at, p[len(p)-1].at) }

func pathOf(traversal hcl.Traversal) path {
	var p path
	for _, step := range traversal {
		switch step := step.(type) {
		case hcl.TraverseRoot:
			p = append(p, segment{cty.StringVal(step.Name), step.SrcRange})
		case hcl.TraverseAttr:
			at := step.SrcRange
			at.Start.Byte++ // Point at the name, not the dot.
			at.Start.Column++
			p = append(p, segment{cty.StringVal(step.Name), at})
		case hcl.TraverseIndex:
			p = append(p, segment{step.Key, step.SrcRange})
		}
	}
	return p
}

// readPath returns expr as a path whose indexes may use variables, or else nil.
func (c *compiler) readPath(expr hclsyntax.Expression) path {
	switch expr := hclfile.Unwrap(expr).(type) {
	case *hclsyntax.ScopeTraversalExpr:
		return pathOf(expr.Traversal)
	case *hclsyntax.RelativeTraversalExpr:
		if p := c.readPath(expr.Source); p != nil {
			return append(p, pathOf(expr.Traversal)...)
		}
	case *hclsyntax.IndexExpr:
		if p := c.readPath(expr.Collection); p != nil && c.isConstant(expr.Key) {
			return append(p, segment{c.constantValue(expr.Key), expr.BracketRange})
		}
	}
	return nil
}

// follow returns the type of what p names inside a value of type s.
func (c *compiler) follow(s *schema, p path, owner string) *schema {
	for _, step := range p {
		var next *schema
		switch key := shapeOf(step.key); {
		case s.kind == anything:
			return s
		case s.kind == anObject && key == aString && step.key.IsKnown():
			if next = s.fields[step.name()]; next == nil {
				c.Addf(step.at, "%s has no attribute %q", owner, step.name()).Hint = c.Suggest(step.name(), maps.Keys(s.fields))
			}
		case s.kind == aList && key == aNumber:
			next = s.item.orNull()
		case !step.key.IsKnown():
			// This is checked again once the variable has a value.
		case s.kind == aList:
			c.Addf(step.at, "%s is a list, which has no attributes", owner).Hint = "pick an item first, as in [0]"
		default:
			c.Addf(step.at, "%s is %s, which has no %s", owner, s.kind, c.Text(step.at))
		}
		if next == nil {
			return &schema{kind: anything}
		}
		if s.optional {
			next = next.orNull()
		}
		if written := c.Text(step.at); strings.HasPrefix(written, "[") || strings.HasPrefix(written, ".") {
			owner += written
		} else {
			owner += "." + written
		}
		s = next
	}
	return s
}

// oneLine joins the lines of an expression and drops its comments.
func oneLine(text string) string {
	if !strings.Contains(text, "\n") {
		return text
	}
	tokens, _ := hclsyntax.LexExpression([]byte(text), "", hcl.InitialPos)
	var out strings.Builder
	end := 0
	for _, token := range tokens {
		if slices.Contains([]hclsyntax.TokenType{hclsyntax.TokenComment, hclsyntax.TokenNewline, hclsyntax.TokenEOF}, token.Type) {
			continue
		}
		if token.Range.Start.Byte > end {
			out.WriteByte(' ')
		}
		out.WriteString(strings.ReplaceAll(string(token.Bytes), "\n", " "))
		end = token.Range.End.Byte
	}
	return out.String()
}
