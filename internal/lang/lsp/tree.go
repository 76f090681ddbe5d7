package lsp

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"

	"github.com/holdfast/holdfast/internal/lang/keys"
)

type nodeKind uint8

const (
	// nodeBegun is a name that neither `=` nor `{` follows yet.
	nodeBegun nodeKind = iota
	nodeKey
	nodeBlock
)

// node is a key or a block, or at the root the whole file.
type node struct {
	span
	kind   nodeKind
	name   string
	labels []token
	// inside is what follows the `=`, or lies between the braces.
	inside   span
	value    []token
	parent   *node
	children []*node
	depth    int
	// key and block describe the node, if the language knows it here.
	key   *keys.Key
	block *keys.Block
}

func (n *node) nameSpan() span { return span{n.start, n.start + len(n.name)} }

// child returns the first key of that name in a block, or nil.
func (n *node) child(name string) *node {
	for _, child := range n.children {
		if child.name == name && child.kind == nodeKey {
			return child
		}
	}
	return nil
}

// top returns the top-level block that n is or lies in.
func (n *node) top() *node {
	for n.depth > 1 {
		n = n.parent
	}
	return n
}

// holds returns the kind of block that has this name inside n, or nil.
func (n *node) holds(name string) *keys.Block {
	switch {
	case n.parent == nil:
		return cmp.Or(keys.ServiceFile.Block(name), keys.FlowFile.Block(name))
	case n.block == nil:
		return nil
	}
	return n.block.Block(name)
}

// parse arranges any text as blocks and keys. Mistakes are the compilers' to report.
func (d *document) parse() {
	const maxDepth = 20
	tokens, comments := scan(d.text)
	whole := span{0, len(d.text)}
	d.comments, d.root = comments, &node{span: whole, inside: whole, kind: nodeBlock}
	open := d.root
	for len(tokens) > 0 {
		first := tokens[0]
		tokens = tokens[1:]
		if d.is(first, "}") && open.parent != nil {
			open.inside.end, open.end = first.start, first.end
			open = open.parent
		}
		if first.kind != tokenWord {
			continue
		}
		n := &node{span: first.span, name: d.at(first.span)}
		tokens = d.readItem(n, tokens)
		if n.kind == nodeBlock && open.depth == maxDepth {
			n.kind, n.end = nodeBegun, n.inside.start
		}
		if n.kind == nodeBlock {
			open = d.closeForgotten(open, n)
		}
		n.parent, n.depth, open.children = open, open.depth+1, append(open.children, n)
		if n.kind != nodeKey {
			n.block = open.holds(n.name)
		}
		if n.kind == nodeBlock {
			open = n
		} else if open.block != nil {
			n.key = open.block.Key(n.name)
		}
	}
}

// readItem reads what follows a name: a value, or labels and a brace.
func (d *document) readItem(n *node, tokens []token) (rest []token) {
	if len(tokens) > 0 && d.is(tokens[0], "=") {
		length := 1 + d.valueLength(tokens[1:])
		if n.end = len(d.text); length < len(tokens) {
			n.end = tokens[length].start
		}
		n.kind, n.inside, n.value = nodeKey, span{tokens[0].end, n.end}, tokens[1:length]
		return tokens[length:]
	}
	for len(tokens) > 0 && (tokens[0].kind == tokenText || tokens[0].kind == tokenWord) {
		n.labels, n.end, tokens = append(n.labels, tokens[0]), tokens[0].end, tokens[1:]
	}
	if len(tokens) > 0 && d.is(tokens[0], "{") {
		n.kind, n.inside, n.end = nodeBlock, span{tokens[0].end, len(d.text)}, len(d.text)
		return tokens[1:]
	}
	return tokens
}

// valueLength counts the tokens of a value. If a bracket is never closed, the
// value ends where the next key or block plainly begins.
func (d *document) valueLength(tokens []token) int {
	var open []byte
	braces := 0
	for i, t := range tokens {
		switch c := d.text[t.start]; {
		case t.kind == tokenNewline:
			key, block, _ := lineShape(d.text[t.end:])
			if len(open) == 0 || block || key && open[len(open)-1] != '{' {
				return i
			}
		case t.kind != tokenSign:
		case c == '{':
			open, braces = append(open, c), braces+1
		case c == '[', c == '(':
			open = append(open, c)
		case c == '}' && braces == 0:
			return i
		case c == '}':
			open, braces = open[:bytes.LastIndexByte(open, '{')], braces-1
		case (c == ']' || c == ')') && len(open) > 0 && open[len(open)-1] != '{':
			open = open[:len(open)-1]
		}
	}
	return len(tokens)
}

// closeForgotten ends the open blocks whose brace must be missing, since next
// belongs further out and is indented so. It returns the block that next is in.
func (d *document) closeForgotten(open, next *node) *node {
	home := open
	for home.holds(next.name) == nil {
		if home.block == nil || d.column(next) > d.column(home) {
			return open
		}
		home = home.parent
	}
	for ; open != home; open = open.parent {
		open.end = max(open.inside.start, next.start-1)
		open.inside.end = open.end
	}
	return home
}

func (d *document) column(n *node) int { return n.start - d.lines[d.lineOf(n.start)] }

// is says whether a token is this sign or word.
func (d *document) is(t token, text string) bool {
	return (t.kind == tokenSign || t.kind == tokenWord) && d.at(t.span) == text
}

// contents is what lies between the quotes of a string, or all of another token.
func (d *document) contents(t token) span {
	if t.kind == tokenText && d.text[t.start] == '"' {
		t.start++
	}
	if t.closed {
		t.end = max(t.start, t.end-1)
	}
	return t.span
}

// unquote returns the value of a plain string, or the text of another token.
func (d *document) unquote(t token) string {
	if text, err := strconv.Unquote(d.at(t.span)); err == nil {
		return text
	}
	return d.at(d.contents(t))
}

// label returns a block's name, if it has one.
func (d *document) label(n *node) string {
	if len(n.labels) == 0 {
		return ""
	}
	return d.unquote(n.labels[0])
}

// find returns the innermost block around offset, and the item of it that is there, if any.
func (d *document) find(offset int) (block, item *node) {
	for block = d.root; ; block = item {
		i := slices.IndexFunc(block.children, func(n *node) bool {
			return n.touches(offset) && (n.kind != nodeBlock || offset <= n.inside.end)
		})
		if i < 0 {
			return block, nil
		}
		if item = block.children[i]; item.kind != nodeBlock || offset < item.inside.start {
			return block, item
		}
	}
}
