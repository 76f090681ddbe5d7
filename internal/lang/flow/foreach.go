package flow

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/eval"
)

// spread says what a block's for_each has made of it.
type spread int

const (
	// single has no for_each.
	single spread = iota
	keyed
	// The last two have one stand-in for their instances, so that the block is
	// still checked and still passes on the order of what is around it.
	empty
	// undecided is for a for_each whose variable has no value yet.
	undecided
)

// instance is one copy of a block.
type instance struct {
	spread spread
	key    string
	// context has each. It is nil outside any for_each.
	context *hcl.EvalContext
	taint   taint
}

// suffix follows the block's name in that of the instance.
func (i instance) suffix() string {
	switch i.spread {
	case keyed:
		return "[" + i.key + "]"
	case undecided:
		return "[*]"
	}
	return ""
}

// enter makes an instance's each the one that expressions see.
func (c *compiler) enter(i instance) { c.within, c.Context = i, cmp.Or(i.context, c.root) }

// group holds the instances of one block, in their order.
type group[Node any] struct {
	spread  spread
	members []Node
	byKey   map[string]Node
}

func (g *group[Node]) add(i instance, node Node) {
	if g.spread, g.members = i.spread, append(g.members, node); i.spread == keyed {
		if g.byKey == nil {
			g.byKey = map[string]Node{}
		}
		g.byKey[i.key] = node
	}
}

// pick returns the instance that a key names, or all of them if it cannot be told yet.
func (g *group[Node]) pick(c *compiler, key segment, what string) []Node {
	if !key.key.IsKnown() || g.spread == undecided {
		return g.members
	}
	text, _ := keyText(key.key)
	if node, exists := g.byKey[text]; exists {
		return []Node{node}
	}
	c.Addf(key.at, "%s has no instance %q", what, text).Hint = c.Suggest(text, maps.Keys(g.byKey))
	return nil
}

func keyText(value cty.Value) (string, bool) {
	switch shapeOf(value) {
	case aString:
		return value.AsString(), true
	case aNumber:
		return eval.Digits(value), true
	case aBool:
		return strconv.FormatBool(value.True()), true
	}
	return "", false
}

// expand returns the instances of a task or formula, and whether each needs the one before.
func (c *compiler) expand(block *hclsyntax.Block) (instances []instance, inOrder bool) {
	if block.Body.Attributes["for_each"] == nil {
		c.refuse(block, "needs a for_each", "in_order")
		return []instance{{context: c.within.context, taint: c.within.taint}}, false
	}
	inOrder, _ = c.Bool(c.constant(block, "in_order"))
	var from taint
	copyFor := func(how spread, key string, keyValue, value cty.Value) instance {
		context := c.root.NewChild()
		context.Variables = map[string]cty.Value{"each": cty.ObjectVal(map[string]cty.Value{"key": keyValue, "value": value})}
		return instance{how, key, context, from}
	}
	standIn := func(how spread) []instance {
		return []instance{copyFor(how, "", cty.UnknownVal(cty.String), cty.DynamicVal)}
	}
	written := c.constant(block, "for_each")
	if written == nil {
		return standIn(undecided), inOrder
	}
	items, at := c.Value(written.Expr), written.Expr.Range()
	switch from = c.taintOf(written.Expr.Variables()...); {
	case from&fromSecret != 0:
		c.Addf(at, "for_each cannot use a sensitive variable or result, since its keys become names").
			Hint = "go over a list of plain names, and look each secret up by each.key"
		return standIn(undecided), inOrder
	case shapeOf(items) != aList && shapeOf(items) != anObject && shapeOf(items) != anything:
		problem := c.Addf(at, "for_each must be a list or an object, not %s", shapeOf(items))
		if shapeOf(items) == aString {
			problem.Hint = "a variable is a string unless it has a type, such as list(string)"
		}
		return standIn(undecided), inOrder
	case !items.IsKnown():
		return standIn(undecided), inOrder
	case items.LengthInt() == 0:
		return standIn(empty), inOrder
	}
	names := c.instanceKeys(items, at)
	if names == nil {
		return standIn(undecided), inOrder
	}
	for i, item := range items.AsValueSlice() {
		instances = append(instances, copyFor(keyed, names[i], cty.StringVal(names[i]), item))
	}
	return instances, inOrder
}

// instanceKeys gives an object's keys, a list's items if they are all plain
// values, or else its indexes. It gives none for what is wrong or not yet known.
func (c *compiler) instanceKeys(items cty.Value, at hcl.Range) (names []string) {
	if items.LengthInt() > MaxSteps {
		c.Addf(at, "for_each has %d items, and a flow's limit is 100,000 steps", items.LengthInt()).Hint = "split it into several flows"
		return nil
	}
	byItem := shapeOf(items) == aList && !slices.ContainsFunc(items.AsValueSlice(), func(item cty.Value) bool {
		return shapeOf(item) == aList || shapeOf(item) == anObject
	})
	seen := map[string]bool{}
	for key, item := range items.Elements() {
		if byItem {
			key = item
		}
		if !key.IsKnown() {
			return nil
		}
		switch name, ok := keyText(key); {
		case !ok || name == "":
			c.Addf(at, "for_each has a key that is null or empty").Hint = "compact(LIST) drops such items"
		case seen[name]:
			c.Addf(at, "for_each has %.100q twice", name).Hint = "each item names an instance; distinct(LIST) drops repeats"
		case strings.ContainsFunc(name, unicode.IsControl) || len(name) > maxKey:
			c.Addf(at, "%.40q cannot name an instance", name).
				Hint = fmt.Sprintf("a key has at most %d bytes and no control character: make this a value in an object", maxKey)
		default:
			seen[name], names = true, append(names, name)
			continue
		}
		return nil
	}
	return names
}

const maxKey = 255

// checkNamesDiffer finds an instance that has the name of something written out.
func (c *compiler) checkNamesDiffer() {
	taken := map[[2]string]*hclsyntax.Block{}
	claim := func(kind, name string, block *hclsyntax.Block) {
		if first := taken[[2]string{kind, name}]; first != nil {
			c.Duplicate(block.DefRange(), first.DefRange(), fmt.Sprintf("%s %q", kind, name))
		}
		taken[[2]string{kind, name}] = block
	}
	for _, formula := range c.formulas {
		claim("formula", formula.Name, formula.block)
	}
	for _, step := range c.steps {
		claim("step", step.Name, step.block)
	}
}
