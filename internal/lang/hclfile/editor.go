package hclfile

import (
	"strconv"
	"strings"
)

// This file has what an editor needs beyond a problem's text.

// Text returns the source as UTF-8 with LF line ends, as far as it can be read.
func (s Source) Text() []byte {
	text, _ := decode(s.Content)
	return text
}

// Span returns where the problem lies in its source's Text, in bytes.
func (p *Problem) Span() (start, end int) { return p.start, p.end }

// Suggestion returns what the hint's "did you mean" offers: a name, which it
// has in quotes, or else a whole reference. Both are empty if it offers nothing.
func (p *Problem) Suggestion() (name, reference string) {
	_, rest, found := strings.Cut(p.Hint, "id you mean ") // HCL's own begin a sentence
	if quoted, err := strconv.QuotedPrefix(rest); err == nil {
		name, _ = strconv.Unquote(quoted)
	} else if found {
		reference, _, _ = strings.Cut(rest, "?")
	}
	return name, reference
}

// Choices returns the names that Suggest has listed in the hint.
func (p *Problem) Choices() []string {
	list, found := strings.CutPrefix(p.Hint, "use one of: ")
	if !found {
		return nil
	}
	list, _, _ = strings.Cut(list, " (")
	return strings.Split(list, ", ")
}
