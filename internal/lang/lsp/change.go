package lsp

import (
	"bytes"
	"slices"
	"unicode/utf16"
	"unicode/utf8"
)

// change replaces a range of a document, or without a range all of it.
type change struct {
	Range *textRange
	Text  string
}

// changed returns the next version. It works on bytes alone, so that it costs little
// however large the text is, and it gives up the text before that outgrows a message.
func (d *document) changed(changes []change) *document {
	content, lost, stale := d.source.Content, d.lost, d.stale
	editable := false
	for _, c := range changes {
		if c.Range == nil {
			content = []byte(c.Text)
			editable, lost, stale = false, false, false
			continue
		}
		if lost {
			continue
		}
		if !editable {
			content = withPlainLineEnds(content) // a copy, so the last version keeps its own
			editable = true
		}
		start := offsetInBytes(content, c.Range.Start)
		end := max(start, offsetInBytes(content, c.Range.End))
		lost = len(content)-(end-start)+len(c.Text) > maxMessage
		if !lost {
			content = slices.Replace(content, start, end, withPlainLineEnds([]byte(c.Text))...)
		}
	}
	next := newDocument(d.uri, content)
	next.stale = stale
	if lost {
		next.loseText()
	}
	return next
}

func withPlainLineEnds(text []byte) []byte {
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	return text
}

// offsetInBytes is document.offset for text that has no table of its lines.
func offsetInBytes(text []byte, at position) (offset int) {
	const block = 4096
	lines := at.Line
	for offset+block < len(text) {
		inBlock := bytes.Count(text[offset:offset+block], []byte("\n"))
		if inBlock >= lines {
			break
		}
		lines -= inBlock
		offset += block
	}
	for ; lines > 0; lines-- {
		end := bytes.IndexByte(text[offset:], '\n')
		if end < 0 {
			return len(text)
		}
		offset += end + 1
	}
	for offset < len(text) && text[offset] != '\n' {
		r, size := utf8.DecodeRune(text[offset:])
		at.Character -= utf16.RuneLen(r)
		if at.Character < 0 {
			break
		}
		offset += size
	}
	return offset
}

// replacesAll reports whether the changes make a text that depends on no earlier one.
func replacesAll(changes []change) bool {
	return slices.ContainsFunc(changes, func(c change) bool { return c.Range == nil })
}
