// Package shell writes users' text so that it stays text in a shell or terminal.
package shell

import (
	"strconv"
	"strings"
	"unicode"
)

// Quote returns word as one argument of a POSIX shell.
func Quote(word string) string {
	special := func(r rune) bool {
		return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("@%+:,./_-", r)
	}
	if word != "" && !strings.ContainsFunc(word, special) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

// Printable escapes whatever could move a terminal's cursor or reorder its text.
func Printable(text string) string {
	var out strings.Builder
	for _, r := range text {
		if r == '\t' || !unicode.IsControl(r) && !unicode.Is(unicode.Bidi_Control, r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return out.String()
}

// Holdfast returns a command line that runs a subcommand on id.
func Holdfast(subcommand, id string, flags ...string) string {
	words := append([]string{"holdfast", subcommand, Quote(id)}, flags...)
	if strings.HasPrefix(id, "-") {
		words = append(append([]string{"holdfast", subcommand}, flags...), "--", Quote(id))
	}
	return strings.Join(words, " ")
}
