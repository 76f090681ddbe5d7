package lsp

import (
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// completeValue offers what may stand after a key's `=`.
func (c *cursor) completeValue() []completion {
	if list, applies := c.completeVars(); applies {
		return list
	}
	key := c.item.key
	if key == nil {
		key = &keys.Key{Type: keys.Any}
	}
	r, i := c.referenceAt(c.item.value, c.point)
	if i > 0 {
		return c.completeMember(key, r, i)
	}
	// The token being typed, if any, is all that is replaced.
	typed := token{span: span{c.point, c.point}}
	for _, t := range c.item.value {
		if t.kind == tokenText && t.start < c.point && (c.point < t.end || c.point == t.end && !t.closed) || t.kind == tokenWord && t.touches(c.point) {
			typed = t
		}
	}
	values, words := c.literals(key, typed.span)
	if typed.kind == tokenText {
		if c.text[typed.start] != '"' {
			values = nil
		}
		return c.completeText(typed, values)
	}
	o := c.offersFor(typed.span)
	for _, value := range values {
		o.add(completesValue, value, `"`+escape(value)+`"`)
	}
	for _, word := range words {
		o.add(completesKeyword, word, word)
	}
	if len(values) == 0 || typed.kind == tokenWord {
		c.offerRoots(o, key)
	}
	return o.list
}

// literals lists the strings and the keywords that fit at a place in a value.
func (c *cursor) literals(key *keys.Key, at span) (values, words []string) {
	if other := c.comparedWith(at); other.Exists() {
		return other.Enum(), other.Keywords()
	}
	switch whole := len(c.item.value) == 0 || len(c.item.value) == 1 && c.item.value[0].span == at; {
	case key == keys.Service.Key("requires") && c.at(at) != "":
		return c.declared(keys.Service.Name), nil
	case !whole:
		return nil, nil
	case key.Type == keys.Bool, key.Type == keys.BoolOrPath:
		return nil, []string{"true", "false"}
	case len(key.Values) == 0 && strings.HasPrefix(key.Default, `"`):
		return []string{strings.Trim(key.Default, `"`)}, nil
	}
	return key.Values, nil
}

// comparedWith returns the type on the other side of ==, != or contains.
func (c *cursor) comparedWith(at span) flow.Type {
	var before, after []token
	for _, t := range c.item.value {
		if t.kind != tokenNewline && t.end <= at.start {
			before = append(before, t)
		} else if t.kind != tokenNewline && t.start >= at.end {
			after = append(after, t)
		}
	}
	// ends passes over signs at the end of before, if they are there.
	ends := func(signs ...string) bool {
		rest := len(before) - len(signs)
		found := rest >= 0 && slices.EqualFunc(before[rest:], signs, c.is)
		if found {
			before = before[:rest]
		}
		return found
	}
	leading := func(tokens []token) flow.Type {
		if len(tokens) == 0 || tokens[0].kind != tokenWord {
			return flow.Type{}
		}
		return c.typeOf(c.reference(tokens).names())
	}
	if ends("==") || ends("!=") {
		for _, r := range c.references(before) {
			if r.span().end == before[len(before)-1].end {
				return c.typeOf(r.names())
			}
		}
		return flow.Type{}
	}
	if len(after) > 0 && (c.is(after[0], "==") || c.is(after[0], "!=")) {
		return leading(after[1:])
	}
	// The rest is contains(LIST, here) or contains(["A", here], x).
	if all := c.references(before); len(all) > 1 && all[len(all)-2][0].name == "contains" && len(all[len(all)-2]) == 1 &&
		c.is(before[len(before)-1], ",") && before[len(before)-2].end == all[len(all)-1].span().end {
		return c.typeOf(append(all[len(all)-1].names(), "0"))
	}
	for len(before) > 0 && (before[len(before)-1].kind == tokenText || c.is(before[len(before)-1], ",")) {
		before = before[:len(before)-1]
	}
	closer := slices.IndexFunc(after, func(t token) bool { return c.is(t, "]") })
	if ends("contains", "(", "[") && closer >= 0 && closer+2 < len(after) {
		return leading(after[closer+2:])
	}
	return flow.Type{}
}

// offerRoots offers what an expression can begin with.
func (c *cursor) offerRoots(o *offers, key *keys.Key) {
	var roots []string
	switch {
	case c.block.block == keys.Service:
		for i, variable := range keys.ServiceVariables {
			if key.Varies && (variable.Name != "to" || key.Name == "move_command") {
				o.add(completesVariable, variable.Name, variable.Name).Documentation = markdown(help(keys.ServiceVariables[i].Help))
			}
		}
	case c.block.block == keys.Fleet && key.Type == keys.Command:
		o.add(completesVariable, "host", "host").Documentation = markdown("The name of the host to fence")
	case key.Type == keys.Schema:
		for _, word := range []string{"string", "number", "bool", "enum", "list", "optional", "object"} {
			o.add(completesKeyword, word, word)
		}
	case key.Type == keys.Reference:
		roots = []string{"probe", "service", "wait", "formula"}
	case key.Type == keys.References && c.block.depth == 1:
		roots = []string{"formula"}
	case key.Type == keys.References:
		roots = []string{"task", "wait", "formula"}
	case key.Type == keys.Predicate && c.target() != nil:
		target := c.typeOf(c.target().names())
		for _, name := range target.Members() {
			text := c.at(c.target().span()) + attribute(name)
			o.add(completesField, text, text).Detail = target.Member(name).String()
		}
		o.add(completesFunction, "contains", "contains")
		roots = c.names().Constants
	default:
		if roots = c.ask(""); roots == nil {
			roots = c.names().Constants
		}
		for _, name := range slices.Sorted(maps.Keys(c.names().Functions)) {
			o.add(completesFunction, name, name).Detail = c.signature(name)
		}
	}
	for _, root := range roots {
		o.add(completesVariable, root, root)
	}
}

// target returns the reference that the block's predicates are about, or nil.
func (c *cursor) target() reference {
	for _, n := range c.block.children {
		if n.key != nil && n.key.Type == keys.Reference && len(n.value) > 0 && n.value[0].kind == tokenWord {
			return c.reference(n.value)
		}
	}
	return nil
}

func attribute(name string) string {
	if hclsyntax.ValidIdentifier(name) {
		return "." + name
	}
	return index(name)
}

// completeMember offers the names that can stand as segment i of a reference.
func (c *cursor) completeMember(key *keys.Key, r reference, i int) []completion {
	owner := c.typeOf(r[:i].names())
	members := owner.Members()
	if !owner.Exists() {
		members = c.ask(c.at(r[:i].span()) + ".")
	}
	members = slices.DeleteFunc(members, func(name string) bool { return !c.allows(key, append(r[:i].names(), name)) })
	if r[i].indexed {
		at := slices.IndexFunc(c.item.value, func(t token) bool { return t.kind == tokenText && c.contents(t) == r[i].span })
		if at < 0 || !r[i].touches(c.point) {
			return []completion{}
		}
		return c.completeText(c.item.value[at], members)
	}
	o := c.offersFor(r[i].span)
	for _, name := range members {
		offer := o.add(completesField, name, name)
		if offer.Detail = owner.Member(name).String(); !hclsyntax.ValidIdentifier(name) {
			offer.Edit, offer.FilterText = textEdit{c.textRange(span{r[i].start - 1, r[i].end}), index(name)}, "."+name
		}
	}
	return o.list
}

// allows leaves out the paths that exist but make no sense in the key.
func (c *cursor) allows(key *keys.Key, path []string) bool {
	isStep := func(name string) bool { return keys.Formula.Block(name) != nil }
	self := c.qualified(c.block, []string{c.block.name, c.label(c.block)})
	switch target := c.target(); {
	case slices.Equal(c.qualified(c.block, path), self):
		return false
	case key.Type == keys.Reference || key.Type == keys.References:
		// These name a whole formula, probe or step, and only a step names a step.
		inFormula := path[0] == keys.Formula.Name && c.block.depth > 1
		return len(path) == 2 || inFormula && !slices.ContainsFunc(path[2:max(2, len(path)-2)], isStep)
	case key.Type == keys.Predicate && target != nil && target[0].name == path[0]:
		shared := min(len(path), len(target))
		return slices.Equal(path[:shared], target[:shared].names())
	}
	return true
}
