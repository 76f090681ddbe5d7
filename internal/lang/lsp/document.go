package lsp

import (
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

const bom = "\ufeff"

// document is one version of a file, in the editor or on disk.
type document struct {
	uri     string
	version *int
	// stale says that the editor may have newer text.
	stale bool
	// lost says that the text was too large to keep. Only a change of all of it brings it back.
	lost   bool
	source hclfile.Source
	place  place

	// text has no byte-order mark and only LF line ends, as the compilers'
	// offsets assume. The editor counts marks characters before it.
	text  string
	marks int
	// lines holds the offset of each line.
	lines []int
	// last is the latest answer of position, so that a pass along one huge line is linear.
	last struct {
		offset int
		position
	}

	root     *node
	comments []token
	// language is keys.ServiceFile or keys.FlowFile, or nil while the text does
	// not say. A foreign document is another program's.
	language *keys.Block
	foreign  bool
}

// span is a range of bytes in a document's text.
type span struct{ start, end int }

// touches counts a cursor at either end as inside.
func (s span) touches(offset int) bool { return s.start <= offset && offset <= s.end }

// newDocument leaves the text unread until it is needed, since the next version may come first.
func newDocument(uri string, content []byte) *document {
	name, isFile := pathOf(uri)
	d := &document{uri: uri, source: hclfile.Source{Name: name, Content: content}}
	d.place.dir = "/"
	if isFile {
		d.place.dir = filepath.Dir(name)
	}
	if !isFile || !hclfile.IsListed(name) {
		d.place.only = uri
	}
	return d
}

// tooLarge is true of a document that is refused unread.
func (d *document) tooLarge() bool { return d.lost || len(d.source.Content) > hclfile.MaxSize }

func (d *document) loseText() {
	d.source.Content = nil
	d.lost = true
}

// understand reads an open document, once. It must come before any use of the text or the tree.
func (d *document) understand() {
	switch {
	case d.root != nil:
	case d.tooLarge():
		d.read("")
	default:
		d.read(string(d.source.Content))
	}
}

// readDocument is for a file that is not open. An editor would hide its encoding.
func readDocument(source hclfile.Source) *document {
	d := &document{uri: (&url.URL{Scheme: "file", Path: source.Name}).String(), source: source}
	d.read(string(source.Text()))
	return d
}

func pathOf(uri string) (path string, isFile bool) {
	parsed, err := url.Parse(uri)
	if err != nil || parsed.Scheme != "file" || !filepath.IsAbs(parsed.Path) {
		return uri, false
	}
	return filepath.Clean(parsed.Path), true
}

func (d *document) read(content string) {
	text := strings.TrimLeft(content, bom)
	d.marks = (len(content) - len(text)) / len(bom)
	d.text = strings.ReplaceAll(strings.ReplaceAll(text, "\r\n", "\n"), "\r", "\n")
	d.lines = make([]int, 1, 1+strings.Count(d.text, "\n"))
	for i := range len(d.text) {
		if d.text[i] == '\n' {
			d.lines = append(d.lines, i+1)
		}
	}
	d.parse()
	d.language, d.foreign = d.classify()
}

func (d *document) at(s span) string { return d.text[s.start:s.end] }

func (d *document) lineOf(offset int) int {
	line, starts := slices.BinarySearch(d.lines, offset)
	if !starts {
		line--
	}
	return line
}

func (d *document) position(offset int) position {
	offset = min(max(offset, 0), len(d.text))
	at := position{Line: d.lineOf(offset)}
	if d.last.Line == at.Line && offset < d.last.offset {
		at.Character = d.last.Character - width(d.text[offset:d.last.offset])
	} else if d.last.Line == at.Line {
		at.Character = d.last.Character + width(d.text[d.last.offset:offset])
	} else {
		at.Character = width(d.text[d.lines[at.Line]:offset])
	}
	d.last.offset, d.last.position = offset, at
	if at.Line == 0 {
		at.Character += d.marks
	}
	return at
}

func (d *document) textRange(s span) textRange {
	return textRange{d.position(s.start), d.position(s.end)}
}

// offset takes a position past the end of its line, or of the text, for that end.
func (d *document) offset(at position) int {
	if at.Line >= len(d.lines) {
		return len(d.text)
	}
	if at.Line <= 0 {
		at = position{0, at.Character - d.marks}
	}
	offset := d.lines[at.Line]
	for offset < len(d.text) && d.text[offset] != '\n' {
		r, size := utf8.DecodeRuneInString(d.text[offset:])
		if at.Character -= utf16.RuneLen(r); at.Character < 0 {
			break
		}
		offset += size
	}
	return offset
}

// width is the length of text in UTF-16.
func width(text string) (units int) {
	for _, r := range text {
		units += utf16.RuneLen(r)
	}
	return units
}

// format gives what `holdfast fmt` would write. It gives nothing for bad
// syntax, which the diagnostics show.
func (d *document) format() []textEdit {
	formatted, err := hclfile.Format([]hclfile.Source{d.source})
	if err != nil || slices.Equal(formatted[0], d.source.Content) {
		return []textEdit{}
	}
	return []textEdit{{textRange{End: d.position(len(d.text))}, string(formatted[0])}}
}
