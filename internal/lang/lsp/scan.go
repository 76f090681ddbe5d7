package lsp

import "strings"

// HCL's lexer is no use while someone types: one open quote turns the rest of
// the file inside out. This scanner ends a string with its line instead.

type tokenKind uint8

const (
	tokenWord tokenKind = iota + 1
	tokenNumber
	// tokenText is a whole string or heredoc, or the part of one between splices.
	tokenText
	// tokenSplice is the `${`, `%{` or `}` around code in a string.
	tokenSplice
	tokenSign
	tokenNewline
	tokenComment
)

type token struct {
	span
	kind tokenKind
	// closed marks a tokenText that ends in its closing quote.
	closed bool
}

// splice is an open `${`.
type splice struct {
	// marker ends the heredoc that it is in, and is empty in a quoted string.
	marker string
	braces int
}

type scanner struct {
	text             string
	at               int
	splices          []splice
	tokens, comments []token
}

func scan(text string) (tokens, comments []token) {
	s := scanner{text: text, tokens: make([]token, 0, len(text)/8)}
	// A token and its node cost a hundred times the memory of their text, so the end of a huge file goes unread.
	const maxTokens = 2_000_000
	for s.at < len(text) && len(s.tokens)+len(s.comments) < maxTokens {
		s.code()
	}
	return s.tokens, s.comments
}

func (s *scanner) emit(kind tokenKind, start int) {
	if s.at > start {
		s.tokens = append(s.tokens, token{span: span{start, s.at}, kind: kind})
	}
}

func (s *scanner) accept(prefixes ...string) bool {
	for _, prefix := range prefixes {
		if strings.HasPrefix(s.text[s.at:], prefix) {
			s.at += len(prefix)
			return true
		}
	}
	return false
}

func (s *scanner) acceptWhile(keep func(byte) bool) string {
	start := s.at
	for s.at < len(s.text) && keep(s.text[s.at]) {
		s.at++
	}
	return s.text[start:s.at]
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
func isBlank(c byte) bool { return c == ' ' || c == '\t' }
func inLine(c byte) bool  { return c != '\n' }

func inWord(c byte) bool {
	return 'a' <= c|0x20 && c|0x20 <= 'z' || isDigit(c) || c == '_' || c == '-' || c >= 0x80
}

func (s *scanner) code() {
	start := s.at
	switch c := s.text[s.at]; {
	case isBlank(c):
		s.at++
	case c == '\n':
		s.at++
		if len(s.splices) == 0 || startsItem(s.text[s.at:]) {
			s.splices = nil
			s.emit(tokenNewline, start)
		}
	case isDigit(c):
		s.acceptWhile(isDigit)
		if s.at+1 < len(s.text) && s.text[s.at] == '.' && isDigit(s.text[s.at+1]) {
			s.at++
			s.acceptWhile(isDigit)
		}
		s.emit(tokenNumber, start)
	case inWord(c) && c != '-':
		s.acceptWhile(inWord)
		s.emit(tokenWord, start)
	case c == '#', s.accept("//"):
		s.acceptWhile(inLine)
		s.comments = append(s.comments, token{span: span{start, s.at}, kind: tokenComment})
	case s.accept("/*"):
		_, rest, closed := strings.Cut(s.text[s.at:], "*/")
		s.at = len(s.text) - len(rest)
		s.comments = append(s.comments, token{span{start, s.at}, tokenComment, closed})
	case s.accept(`"`):
		s.template(start, "")
	case s.accept("<<-", "<<"):
		if marker := s.acceptWhile(inWord); marker != "" && strings.HasPrefix(s.text[s.at:], "\n") {
			s.template(start, marker)
		} else {
			s.emit(tokenSign, start)
		}
	case s.accept("==", "!=", "<=", ">=", "=>", "&&", "||", "..."):
		s.emit(tokenSign, start)
	default:
		s.at++
		s.sign(c)
	}
}

func (s *scanner) sign(c byte) {
	if len(s.splices) > 0 {
		switch open := &s.splices[len(s.splices)-1]; {
		case c == '{':
			open.braces++
		case c == '}' && open.braces > 0:
			open.braces--
		case c == '}':
			s.splices = s.splices[:len(s.splices)-1]
			s.emit(tokenSplice, s.at-1)
			s.template(s.at, open.marker)
			return
		}
	}
	s.emit(tokenSign, s.at-1)
}

// template passes text up to its end or the next splice.
func (s *scanner) template(start int, marker string) {
	for s.at < len(s.text) {
		switch c := s.text[s.at]; {
		case c == '\n' && marker == "":
			s.emit(tokenText, start)
			return
		case c == '\n':
			s.at++
			if line, _, _ := strings.Cut(s.text[s.at:], "\n"); strings.TrimSpace(line) == marker {
				s.at += len(line)
				s.emit(tokenText, start)
				return
			}
		case marker == "" && s.accept(`"`):
			s.tokens = append(s.tokens, token{span{start, s.at}, tokenText, true})
			return
		case marker == "" && s.accept(`\\`, `\"`), s.accept("$${", "%%{"):
		case (c == '$' || c == '%') && strings.HasPrefix(s.text[s.at+1:], "{"):
			s.emit(tokenText, start)
			s.at += 2
			s.emit(tokenSplice, s.at-2)
			s.splices = append(s.splices, splice{marker: marker})
			return
		default:
			s.at++
		}
	}
	s.emit(tokenText, start)
}

// lineShape says how text begins: as a key, as a block, or with a closing brace by itself.
func lineShape(text string) (key, block, closer bool) {
	s := scanner{text: text}
	s.acceptWhile(isBlank)
	word := s.acceptWhile(inWord)
	if word == "" {
		closer = s.accept("}")
		s.acceptWhile(isBlank)
		return false, false, closer && (s.at == len(text) || text[s.at] == '\n')
	}
	s.acceptWhile(isBlank)
	if word == "if" || word == "in" || s.accept("==", "=>") {
		return false, false, false
	}
	return s.accept("="), s.accept(`"`, "{"), false
}

// startsItem says that text is a line that can hardly be the rest of an expression.
func startsItem(text string) bool {
	key, block, closer := lineShape(text)
	return key || block || closer
}
