package lsp

import (
	"slices"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// completeVars offers a child flow's variables where a name is due in a task's vars.
func (c *cursor) completeVars() (list []completion, applies bool) {
	if c.item.key != keys.Task.Key("vars") {
		return nil, false
	}
	typed, others, due := c.objectKeyAt()
	if !due {
		return nil, false
	}
	variables := c.childVariables()
	names := slices.DeleteFunc(variables.Members(), func(name string) bool { return slices.Contains(others, name) })
	if typed.kind == tokenText {
		return c.completeText(typed, names), true
	}
	next := slices.IndexFunc(c.item.value, func(t token) bool { return t.start >= typed.end })
	assigned := next >= 0 && (c.is(c.item.value[next], "=") || c.is(c.item.value[next], ":"))
	o := c.offersFor(typed.span)
	for _, name := range names {
		text := name
		if !hclsyntax.ValidIdentifier(name) {
			text = `"` + escape(name) + `"`
		}
		if !assigned {
			text += " = "
		}
		o.add(completesProperty, name, text).Detail = variables.Member(name).String()
	}
	return o.list, true
}

// objectKeyAt reports whether the cursor is where a key stands in a value that is
// an object written out. It returns what has been typed there, and the other keys.
func (c *cursor) objectKeyAt() (typed token, others []string, due bool) {
	value := c.item.value
	if len(value) == 0 || !c.is(value[0], "{") {
		return typed, nil, false
	}
	typed = token{kind: tokenWord, span: span{c.point, c.point}}
	depth, keyIsNext := 0, false
	for i, t := range value {
		isKey := keyIsNext && (t.kind == tokenWord || t.kind == tokenText)
		switch {
		case isKey && t.touches(c.point):
			typed, due = t, true
		case isKey && t.kind == tokenText:
			others = append(others, c.unquote(t))
		case isKey:
			others = append(others, c.at(t.span))
		case c.is(t, "{"), c.is(t, "["), c.is(t, "("):
			depth++
		case c.is(t, "}"), c.is(t, "]"), c.is(t, ")"):
			depth--
		}
		keyIsNext = depth == 1 && (i == 0 || t.kind == tokenNewline || c.is(t, ","))
		if keyIsNext && t.end <= c.point && (i == len(value)-1 || c.point <= value[i+1].start) {
			due = true
		}
	}
	return typed, others, due
}

// childVariables has no members if the task's child flow cannot be read, which the diagnostics report.
func (c *cursor) childVariables() flow.Type {
	called, ok := c.unit.callAt(c.document, c.block.child("flow"))
	if !ok {
		return flow.Type{}
	}
	files, dir, err := hclfile.Read(called.path)
	if err != nil {
		return flow.Type{}
	}
	described, err := flow.Describe(flow.Sources{Dir: dir, Files: files})
	if err != nil {
		return flow.Type{}
	}
	return described.Names.Member("var")
}
