package hclfile

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"strings"
)

const (
	maxDepth     = 100
	maxOperators = 1000
	// maxTokens bounds one top-level block, since HCL spends some hundred bytes
	// on each token. It leaves room for 100,000 steps in one formula.
	maxTokens = 6_000_000
	// maxStringCost bounds a string's bytes times its pieces, which are its
	// lines, $ and % signs. HCL's parser copies the string for each piece.
	maxStringCost = 1 << 30
	// chunkTokens is about how much is parsed at a time.
	chunkTokens = 50_000
)

// level is one open bracket, string, heredoc or template directive.
type level struct {
	closer byte
	// marker ends a heredoc.
	marker []byte
	// start is where a string or heredoc begins.
	start int
	// count is the operators since the last comma or `=`, or a string's pieces.
	count int
}

// The closers of levels that no single character ends.
const (
	closesFile = iota
	closesHeredoc
	closesDirective
)

// limiter measures a text before HCL sees it. HCL's parser and evaluator
// recurse for each bracket and operator, and a Go stack that overflows ends the
// process. Its lexer is no help, as it spends gigabytes on a file of brackets
// before it returns a token.
type limiter struct {
	text   []byte
	at     int
	levels []level
	// operators sums the counts of the open brackets.
	operators int
}

// split cuts text between top-level blocks into chunks that can be parsed one
// at a time, and returns where each ends. With an error, the last offset is
// where text breaks a limit.
func split(text []byte) (ends []int, err error) {
	l, tokens := newLimiter(text), 0
	for l.at < len(text) {
		start := l.at
		if err := l.step(); err != nil {
			return append(ends, start), err
		}
		if text[start] != ' ' && text[start] != '\t' {
			tokens++
		}
		if tokens > maxTokens {
			return append(ends, start), errors.New("a block is past the limit of 6,000,000 tokens: split it")
		}
		if tokens > chunkTokens && len(l.levels) == 1 && text[start] == '\n' {
			ends, tokens = append(ends, l.at), 0
		}
	}
	return append(ends, len(text)), nil
}

// BlockTypes yields the names that stand outside every bracket of source: in a
// good file, the types of its blocks. It costs little, and passes over mistakes.
func BlockTypes(source Source) iter.Seq[string] {
	return func(yield func(string) bool) {
		text, _ := decode(source.Content)
		for l := newLimiter(text); l.at < len(text); {
			start, outside := l.at, len(l.levels) == 1
			if l.step() != nil || outside && inName(text[start]) && !yield(string(text[start:l.at])) {
				return
			}
		}
	}
}

func newLimiter(text []byte) *limiter {
	return &limiter{text: text, levels: []level{{closer: closesFile}}}
}

// step passes about one token.
func (l *limiter) step() error {
	if template := l.template(); template != nil {
		if err := l.stepTemplate(template); err != nil {
			return err
		}
	} else if err := l.stepCode(); err != nil {
		return err
	}
	if len(l.levels)-1 > maxDepth {
		return fmt.Errorf("it is nested more than %d deep, which is the limit: flatten it", maxDepth)
	}
	if l.operators > maxOperators {
		return fmt.Errorf("an expression is nested too deep: the limit is %d levels and %d operators", maxDepth, maxOperators)
	}
	return nil
}

func (l *limiter) top() *level { return &l.levels[len(l.levels)-1] }

func (l *limiter) push(opened level) { l.levels = append(l.levels, opened) }

func (l *limiter) pop() { l.levels = l.levels[:len(l.levels)-1] }

// template returns the string or heredoc whose text comes next, if one does.
func (l *limiter) template() *level {
	i := len(l.levels) - 1
	for l.levels[i].closer == closesDirective {
		i--
	}
	if closer := l.levels[i].closer; closer == '"' || closer == closesHeredoc {
		return &l.levels[i]
	}
	return nil
}

func (l *limiter) accept(prefix string) bool {
	found := len(l.text)-l.at >= len(prefix) && string(l.text[l.at:l.at+len(prefix)]) == prefix
	if found {
		l.at += len(prefix)
	}
	return found
}

func (l *limiter) acceptWhile(keep func(byte) bool) []byte {
	start := l.at
	for l.at < len(l.text) && keep(l.text[l.at]) {
		l.at++
	}
	return l.text[start:l.at]
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func inName(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || isDigit(c) || c == '_' || c == '-' || c >= 0x80
}

func inLine(c byte) bool { return c != '\n' }

func (l *limiter) stepCode() error {
	switch c := l.text[l.at]; {
	case isDigit(c):
		return l.number()
	case inName(c) && c != '-':
		l.acceptWhile(inName)
	case c == '#', l.accept("//"):
		l.acceptWhile(inLine)
	case l.accept("/*"):
		length := bytes.Index(l.text[l.at:], []byte("*/"))
		if length < 0 {
			return errors.New("a comment is never closed: end it with */")
		}
		l.at += length + len("*/")
	case l.accept("<<"):
		l.accept("-")
		if marker := l.acceptWhile(inName); len(marker) > 0 && l.accept("\n") {
			l.push(level{closer: closesHeredoc, marker: marker, start: l.at})
		}
	case l.accept("=="), l.accept("!="), l.accept("<="), l.accept(">="), l.accept("=>"), l.accept("&&"), l.accept("||"):
		l.countOperator()
	default:
		l.at++
		l.punctuation(c)
	}
	return nil
}

func (l *limiter) punctuation(c byte) {
	switch c {
	case '"':
		l.push(level{closer: '"', start: l.at})
	case '(':
		l.push(level{closer: ')'})
	case '{':
		l.push(level{closer: '}'})
	case '[':
		// An index wraps what comes before it, as an operator does.
		l.countOperator()
		l.push(level{closer: ']'})
	case ')', '}', ']':
		if l.top().closer == c {
			l.endExpression()
			l.pop()
		}
	case ',', '=':
		l.endExpression()
	case '!', '?', '+', '-', '*', '/', '%', '<', '>':
		l.countOperator()
	}
}

func (l *limiter) countOperator() {
	l.top().count++
	l.operators++
}

func (l *limiter) endExpression() {
	l.operators -= l.top().count
	l.top().count = 0
}

// number refuses what HCL, whose numbers have no bounds, would take hours to
// read or to write out.
func (l *limiter) number() error {
	digits := l.acceptWhile(func(c byte) bool { return isDigit(c) || c == '.' })
	var exponent []byte
	if l.accept("e") || l.accept("E") {
		_ = l.accept("+") || l.accept("-")
		exponent = l.acceptWhile(isDigit)
	}
	if len(digits) > 100 || len(exponent) > 2 {
		return errors.New("a number is past the limit of 100 digits: put it in quotes if it is text")
	}
	return nil
}

func (l *limiter) stepTemplate(template *level) error {
	quoted := template.closer == '"'
	switch {
	case quoted && l.accept(`"`), !quoted && l.acceptMarker(template.marker):
		for l.top().closer == closesDirective {
			l.pop()
		}
		l.pop()
		return nil
	case quoted && l.accept(`\`):
		l.at++
		return nil
	case l.accept("$${"), l.accept("%%{"), l.accept("\n"):
		template.count++
	case l.accept("${"):
		template.count++
		l.push(level{closer: '}'})
	case l.accept("%{"):
		template.count++
		l.directive()
	case l.accept("$"), l.accept("%"):
		template.count++
	default:
		l.at++
		l.acceptWhile(func(c byte) bool { return strings.IndexByte("\"\\$%\n", c) < 0 })
	}
	if int64(template.count)*int64(l.at-template.start) > maxStringCost {
		return errors.New("a string is too long: its lines times its bytes are past the limit of 2^30; move it to a file of its own")
	}
	return nil
}

// acceptMarker passes the line that ends a heredoc.
func (l *limiter) acceptMarker(marker []byte) bool {
	if l.text[l.at-1] != '\n' {
		return false
	}
	line, _, _ := bytes.Cut(l.text[l.at:], []byte("\n"))
	if !bytes.Equal(bytes.TrimSpace(line), marker) {
		return false
	}
	l.at += len(line)
	return true
}

// directive follows `%{`. It takes anything but else, endif and endfor to open
// a level, so that no comment can hide an `if` from it.
func (l *limiter) directive() {
	l.acceptWhile(func(c byte) bool { return strings.IndexByte("~ \t\n", c) >= 0 })
	start := l.at
	switch string(l.acceptWhile(inName)) {
	case "else":
	case "endif", "endfor":
		if l.top().closer == closesDirective {
			l.pop()
		}
	default:
		l.at = start
		l.push(level{closer: closesDirective})
	}
	l.push(level{closer: '}'})
}
