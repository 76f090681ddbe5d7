package hclfile

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"

	"github.com/holdfast/holdfast/internal/base/shell"
)

// Problem is one mistake. Lines and columns count from 1, and the end is
// exclusive. A mistake that lies in no file, such as a bad --var, has no place.
type Problem struct {
	File      string `json:"file,omitempty"`
	Line      int    `json:"line,omitempty"`
	Column    int    `json:"column,omitempty"`
	EndLine   int    `json:"end_line,omitempty"`
	EndColumn int    `json:"end_column,omitempty"`
	Message   string `json:"message"`
	// Hint says what to do about it.
	Hint string `json:"hint,omitempty"`
	// Snippet is the line of source, made printable and cut if it is long.
	Snippet string `json:"snippet,omitempty"`

	underline  string
	start, end int
}

// Problems is the error for files that have mistakes, in the order of the text.
type Problems struct {
	List []*Problem
	// Omitted counts the mistakes that came after List was full.
	Omitted int
}

// Error shows every problem with its snippet.
func (p *Problems) Error() string {
	var parts []string
	for _, problem := range p.List {
		parts = append(parts, problem.detailed())
	}
	if p.Omitted > 0 {
		parts = append(parts, fmt.Sprintf("and %d more", p.Omitted))
	}
	return strings.Join(parts, "\n\n")
}

// Brief is the first problem on one line, for logs and events. It leaves out
// the snippet, which may show a secret.
func (p *Problems) Brief() string {
	text := p.List[0].heading()
	if hint := p.List[0].Hint; hint != "" {
		text += ": " + shell.Printable(hint)
	}
	if others := p.Count() - 1; others > 0 {
		text += fmt.Sprintf(" (and %d more)", others)
	}
	return text
}

// Count includes the omitted problems.
func (p *Problems) Count() int { return len(p.List) + p.Omitted }

func (p *Problem) heading() string {
	if p.File == "" {
		return shell.Printable(p.Message)
	}
	return shell.Printable(fmt.Sprintf("%s:%d:%d: %s", p.File, p.Line, p.Column, p.Message))
}

func (p *Problem) detailed() string {
	text := p.heading()
	if p.Snippet != "" {
		text += fmt.Sprintf("\n%6d | %s\n%6s | %s", p.Line, p.Snippet, "", p.underline)
	}
	if p.Hint != "" {
		text += "\n  hint: " + shell.Printable(p.Hint)
	}
	return text
}

// quote sets the snippet and its underline from the first line of a range.
func (p *Problem) quote(text []byte, at hcl.Range) {
	const context = 100
	start := min(at.Start.Byte, len(text))
	before, rest := text[max(start-context-1, 0):start], text[start:min(start+context+1, len(text))]
	before = before[bytes.LastIndexByte(before, '\n')+1:]
	rest, _, _ = bytes.Cut(rest, []byte("\n"))
	var lead, tail string
	if len(before) > context {
		before, lead = before[len(before)-context:], "..."
	}
	if len(rest) > context {
		rest, tail = rest[:context], "..."
	}
	marked := rest[:min(max(at.End.Byte-start, 0), len(rest))]
	lead += printable(before)
	p.Snippet = strings.TrimRight(lead+printable(rest)+tail, " ")
	p.underline = strings.Repeat(" ", columns(lead)) + strings.Repeat("^", max(1, columns(printable(marked))))
}

func printable(text []byte) string {
	return shell.Printable(strings.ReplaceAll(strings.ToValidUTF8(string(text), ""), "\t", "  "))
}

// columns estimates the width of text on a terminal.
func columns(text string) int {
	width := utf8.RuneCountInString(text)
	for _, r := range text {
		if unicode.In(r, unicode.Han, unicode.Hiragana, unicode.Katakana, unicode.Hangul) {
			width++
		} else if unicode.Is(unicode.Mn, r) {
			width--
		}
	}
	return width
}
