package lsp

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

func (c *cursor) hover() *hover {
	show := func(at span, text string) *hover { return &hover{markdown(text), c.textRange(at)} }
	switch {
	case c.item == nil:
		return nil
	case c.item.nameSpan().touches(c.point) && c.item.key != nil:
		return show(c.item.nameSpan(), keyHelp(c.item.key)+c.inheritedHelp(c.item.key))
	case c.item.nameSpan().touches(c.point) && c.item.block != nil:
		return show(c.item.nameSpan(), blockHelp(c.item.block))
	}
	r, i := c.referenceAt(c.item.value, c.point)
	if i < 0 || c.item.key != nil && c.item.key.Type == keys.Schema {
		return nil
	}
	r = r[:i+1]
	if c.block.block == keys.Service {
		at := slices.IndexFunc(keys.ServiceVariables, func(variable keys.Key) bool { return variable.Name == r[0].name })
		if at < 0 {
			return nil
		}
		return show(r[0].span, code(r[0].name+": "+string(keys.ServiceVariables[at].Type))+help(keys.ServiceVariables[at].Help))
	}
	if _, exists := c.names().Functions[r[0].name]; exists && strings.HasPrefix(c.text[r[0].end:], "(") {
		return show(r[0].span, code(c.signature(r[0].name)))
	}
	found := c.typeOf(r.names())
	if !found.Exists() {
		return nil
	}
	text := code(c.at(r.span()) + ": " + found.String())
	if d, n, _ := c.declaration(r.names()); n != nil {
		if description := n.child("description"); description != nil && len(description.value) == 1 {
			text += literal(d.unquote(description.value[0]))
		}
	}
	return show(r.span(), text)
}

func keyHelp(key *keys.Key) string {
	fallback := "Default: " + key.DefaultText()
	if key.Required {
		fallback = "Required"
	}
	if key.Shared {
		fallback += ". It cannot be overridden for one ID"
	}
	return fmt.Sprintf("`%s`: %s\n\n%s\n\n%s.", key.Name, key.TypeText(), help(key.Help), fallback)
}

func blockHelp(kind *keys.Block) string {
	header := kind.Name
	if kind.Label != "" {
		header += ` "` + kind.Label + `"`
	}
	return code(header+" { ... }") + help(kind.Help)
}

// help makes a sentence of a table's cell, without its links into the manual.
func help(cell string) string {
	for strings.Contains(cell, "](") {
		before, rest, _ := strings.Cut(cell, "](")
		_, after, _ := strings.Cut(rest, ")")
		open := strings.LastIndexByte(before, '[')
		cell = before[:max(open, 0)] + before[open+1:] + after
	}
	return cell + "."
}

// code is a block of Markdown that no text can break out of.
func code(text string) string {
	fence := "```"
	for strings.Contains(text, fence) {
		fence += fence
	}
	return fence + "\n" + text + "\n" + fence + "\n"
}

// literal keeps a file's text from being read as Markdown.
func literal(text string) string {
	return regexp.MustCompile("[][\\\\`*_<>#!|&~]").ReplaceAllString(text, `\$0`)
}

func (c *cursor) signature(name string) string {
	function := c.names().Functions[name]
	var parameters []string
	for _, parameter := range function.Params() {
		parameters = append(parameters, parameter.Name)
	}
	if rest := function.VarParam(); rest != nil {
		parameters = append(parameters, rest.Name+"...")
	}
	return name + "(" + strings.Join(parameters, ", ") + ")"
}
