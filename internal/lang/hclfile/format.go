package hclfile

import (
	"bytes"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
)

// Format returns each source in HCL's usual layout, as UTF-8 with LF line ends. It
// changes only the spaces between tokens, and fails with *Problems on bad syntax.
//
// The hclwrite package does the same job, but links go-cmp, whose
// initialisation would delay every holdfast command. A test compares the two.
func Format(sources []Source) ([][]byte, error) {
	_, report, err := Parse(sources)
	if err != nil {
		return nil, err
	}
	var formatted [][]byte
	for _, source := range sources {
		formatted = append(formatted, format(report.texts[source.Name]))
	}
	return formatted, nil
}

func format(text []byte) []byte {
	rows := layOut(splitLines(text))
	align(rows, func(r *row) *string { return &r.value })
	align(rows, func(r *row) *string { return &r.comment })
	var out bytes.Buffer
	for _, row := range rows {
		out.WriteString(row.head)
		out.WriteByte('\n')
	}
	return out.Bytes()
}

// word is a token, or a whole string or heredoc, which stays as it is.
type word struct {
	kind hclsyntax.TokenType
	text string
}

func (w word) nesting() int {
	switch w.kind {
	case hclsyntax.TokenOBrace, hclsyntax.TokenOBrack, hclsyntax.TokenOParen:
		return 1
	case hclsyntax.TokenCBrace, hclsyntax.TokenCBrack, hclsyntax.TokenCParen:
		return -1
	}
	return 0
}

func splitLines(text []byte) [][]word {
	tokens, _ := hclsyntax.LexConfig(text, "", hcl.InitialPos)
	var lines [][]word
	var line []word
	var first hclsyntax.Token
	openStrings := 0
	for _, token := range tokens {
		if openStrings == 0 {
			first = token
		}
		switch token.Type {
		case hclsyntax.TokenOQuote, hclsyntax.TokenOHeredoc:
			openStrings++
		case hclsyntax.TokenCQuote, hclsyntax.TokenCHeredoc:
			openStrings--
		}
		if openStrings > 0 {
			continue
		}
		written, endsLine := strings.CutSuffix(string(text[first.Range.Start.Byte:token.Range.End.Byte]), "\n")
		if written != "" {
			line = append(line, word{first.Type, strings.TrimRight(written, " \t")})
		}
		if endsLine {
			lines, line = append(lines, line), nil
		}
	}
	return lines
}

// row is one line, cut where it lines up with its neighbours.
type row struct{ head, value, comment string }

func layOut(lines [][]word) []row {
	rows := make([]row, len(lines))
	// open holds, for each open bracket, the indentation of its line.
	var open []int
	for i, line := range lines {
		if len(line) == 0 {
			continue
		}
		indent := 0
		if len(open) > 0 {
			indent = open[len(open)-1]
			if line[0].nesting() >= 0 {
				indent++
			}
		}
		outer := indent
		for _, word := range line {
			switch word.nesting() {
			case 1:
				open = append(open, outer)
			case -1:
				outer, open = min(outer, open[len(open)-1]), open[:len(open)-1]
			}
		}
		if last := len(line) - 1; last > 0 && line[last].kind == hclsyntax.TokenComment {
			rows[i].comment, line = line[last].text, line[:last]
		}
		at := assignment(line)
		rows[i].head, rows[i].value = strings.Repeat("  ", indent)+join(line[:at]), join(line[at:])
	}
	return rows
}

// assignment finds the `=` of a key whose brackets close on this line. Without
// one it returns the line's length.
func assignment(line []word) int {
	at, nesting := len(line), 0
	for i, word := range line {
		if at < i {
			nesting += word.nesting()
		} else if i > 0 && word.kind == hclsyntax.TokenEqual {
			at = i
		}
	}
	if nesting != 0 {
		return len(line)
	}
	return at
}

// align moves one cell of each row onto its head, in a common column for
// neighbouring rows that have it.
func align(rows []row, cell func(*row) *string) {
	for start := 0; start < len(rows); start++ {
		end, width := start, 0
		for ; end < len(rows) && *cell(&rows[end]) != ""; end++ {
			width = max(width, utf8.RuneCountInString(rows[end].head))
		}
		for ; start < end; start++ {
			row := &rows[start]
			// One huge line must not widen all its neighbours.
			const maxPadding = 200
			padding := min(width-utf8.RuneCountInString(row.head), maxPadding)
			row.head += strings.Repeat(" ", padding+1) + *cell(row)
		}
	}
}

func join(words []word) string {
	var out strings.Builder
	for i, word := range words {
		if i > 0 && spaced(words[:i], word) {
			out.WriteByte(' ')
		}
		out.WriteString(word.text)
	}
	return out.String()
}

// spaced says whether a space goes between the words so far and the next.
func spaced(before []word, next word) bool {
	last, earlier := before[len(before)-1], before[:len(before)-1]
	switch {
	case last.kind == hclsyntax.TokenComment, next.kind == hclsyntax.TokenComment:
		return true
	case next.kind == hclsyntax.TokenDot:
		// Closing up `1 .e5` would make one number of it.
		return last.kind == hclsyntax.TokenNumberLit
	}
	switch last.kind {
	case hclsyntax.TokenOBrack, hclsyntax.TokenOParen, hclsyntax.TokenDot, hclsyntax.TokenBang, hclsyntax.TokenDoubleColon:
		return false
	case hclsyntax.TokenOBrace:
		return next.kind != hclsyntax.TokenCBrace
	case hclsyntax.TokenMinus:
		return endsInValue(earlier)
	}
	switch next.kind {
	case hclsyntax.TokenCBrack, hclsyntax.TokenCParen, hclsyntax.TokenComma, hclsyntax.TokenEllipsis, hclsyntax.TokenDoubleColon:
		return false
	case hclsyntax.TokenOBrack, hclsyntax.TokenOParen:
		return !endsInValue(before)
	}
	return true
}

func endsInValue(words []word) bool {
	if len(words) == 0 {
		return false
	}
	switch last := words[len(words)-1]; last.kind {
	case hclsyntax.TokenIdent:
		return last.text != "in" && last.text != "if"
	case hclsyntax.TokenNumberLit, hclsyntax.TokenOQuote:
		return true
	default:
		return last.nesting() < 0
	}
}
