package lsp

import "slices"

// segment is one name or index of a reference. Its span is that of the name,
// inside any quotes, and is empty after a dot that nothing follows yet.
type segment struct {
	span
	name string
	// indexed marks the form ["name"] or [0].
	indexed bool
	// until is where it ends with its bracket.
	until int
}

// reference is a chain such as wait.issued.names[0].
type reference []segment

func (r reference) span() span { return span{r[0].start, r[len(r)-1].until} }

func (r reference) names() (names []string) {
	for _, s := range r {
		names = append(names, s.name)
	}
	return names
}

// references finds those in a value. A function's name counts as one.
func (d *document) references(tokens []token) (all []reference) {
	for i, t := range tokens {
		if t.kind == tokenWord && (i == 0 || !d.is(tokens[i-1], ".")) {
			all = append(all, d.reference(tokens[i:]))
		}
	}
	return all
}

func (d *document) reference(tokens []token) reference {
	named := func(t token) segment { return segment{span: d.contents(t), name: d.unquote(t), until: t.end} }
	r, rest := reference{named(tokens[0])}, tokens[1:]
	for len(rest) > 0 {
		dot, follows := d.is(rest[0], "."), len(rest) > 1
		switch {
		case dot && follows && rest[1].start == rest[0].end && (rest[1].kind == tokenWord || rest[1].kind == tokenNumber):
			r, rest = append(r, named(rest[1])), rest[2:]
		case dot:
			return append(r, segment{span: span{rest[0].end, rest[0].end}, until: rest[0].end})
		case d.is(rest[0], "[") && follows:
			key := named(rest[1])
			key.indexed = true
			// An index may be a short expression, such as var.id, and then has no name.
			closer := slices.IndexFunc(rest[:min(len(rest), 12)], func(t token) bool { return d.is(t, "]") })
			if closer > 0 {
				key.until = rest[closer].end
			}
			if rest[1].kind != tokenText && closer != 2 || rest[1].kind == tokenWord || closer > 2 {
				key.span, key.name = span{-1, -1}, ""
			}
			if r = append(r, key); closer < 0 {
				return r
			}
			rest = rest[closer+1:]
		default:
			return r
		}
	}
	return r
}

// referenceAt returns the reference under a cursor and the index of the segment there, or -1.
func (d *document) referenceAt(tokens []token, offset int) (reference, int) {
	for _, r := range slices.Backward(d.references(tokens)) {
		for i, s := range r {
			if s.touches(offset) || s.indexed && s.start >= 0 && s.until == offset {
				return r, i
			}
		}
	}
	return nil, -1
}
