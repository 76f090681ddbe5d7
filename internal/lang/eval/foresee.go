package eval

import (
	"math"
	"regexp"
	"regexp/syntax"
	"strconv"
	"strings"
	"unicode"

	"github.com/zclconf/go-cty/cty"
)

// foresee pays, before a call, for work or a result that can be far larger than
// the arguments. It reports whether the budget still holds.
func (b *Budget) foresee(name string, args []cty.Value) bool {
	text := func(i int) string {
		if i >= len(args) {
			return ""
		}
		return textOf(args[i])
	}
	switch name {
	case "join":
		for _, list := range args[min(1, len(args)):] {
			b.spendTimes(lengthOf(list), len(text(0)))
		}
	case "split":
		b.spendTimes(strings.Count(text(1), text(0)), itemSize)
	case "replace":
		b.spendTimes(strings.Count(text(0), text(1)), len(text(2)))
	case "indent":
		if len(args) > 0 && args[0].Type() == cty.Number && isPresent(args[0]) {
			spaces, _ := args[0].AsBigFloat().Int64()
			b.spendTimes(1+strings.Count(text(1), "\n"), int(min(max(spaces, 0), math.MaxInt32)))
		}
	case "jsondecode", "csvdecode":
		b.spendTimes(len(text(0)), itemSize/4)
	case "regex":
		b.foreseeSearch(text(0), text(1))
	case "regexall":
		b.foreseeMatches(text(0), text(1), func(match string) int { return (1 + strings.Count(text(0), "(")) * (itemSize + len(match)) })
	case "regexreplace":
		b.foreseeMatches(text(1), text(0), func(match string) int { return len(text(2)) + strings.Count(text(2), "$")*len(match) })
	case "format", "formatlist":
		if len(args) > 0 {
			b.foreseeFormat(text(0), args[1:], name == "formatlist")
		}
	}
	return b.err == nil
}

func (b *Budget) spendTimes(count, size int) {
	b.Spend(int(min(int64(count)*int64(size), math.MaxInt32)))
}

func textOf(value cty.Value) string {
	if value.Type() != cty.String || !isPresent(value) {
		return ""
	}
	return value.AsString()
}

func lengthOf(value cty.Value) int {
	if !isList(value.Type()) || !isPresent(value) {
		return 0
	}
	return value.LengthInt()
}

// foreseeSearch pays for one search, which cannot be broken off and may run
// each instruction of the pattern at each byte of the text.
func (b *Budget) foreseeSearch(pattern, text string) bool {
	// At this price the slowest search that the budget allows takes about MaxTime.
	const stepsPerByte = 4
	parsed, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return false
	}
	program, err := syntax.Compile(parsed.Simplify())
	if err != nil {
		return false
	}
	b.spendTimes(len(program.Inst), 1+len(text)/stepsPerByte)
	return b.err == nil
}

// foreseeMatches rehearses a search, since finding every match can take
// quadratic time and only a rehearsal can be broken off.
func (b *Budget) foreseeMatches(pattern, text string, cost func(match string) int) {
	if !b.foreseeSearch(pattern, text) {
		return
	}
	compiled, err := regexp.Compile(pattern)
	if err != nil {
		return
	}
	defer func() { _ = recover() }() // the only way out of the search
	compiled.ReplaceAllStringFunc(text, func(match string) string {
		if !b.Spend(itemSize + cost(match)) {
			panic(b.err)
		}
		return ""
	})
}

// foreseeFormat pays for the width, precision and argument of each verb.
func (b *Budget) foreseeFormat(format string, args []cty.Value, overLists bool) {
	rows := 1
	for _, arg := range args {
		if overLists {
			rows = max(rows, lengthOf(arg))
		}
	}
	b.spendTimes(rows, len(format))
	for next := 0; b.err == nil; {
		_, verb, found := strings.Cut(format, "%")
		end := strings.IndexFunc(verb, func(r rune) bool { return r == '%' || unicode.IsLetter(r) })
		if !found || end < 0 {
			return
		}
		if format = verb[end+1:]; verb[end] == '%' {
			continue
		}
		widths, index, indexed := strings.Cut(verb[:end], "[")
		for digits := range strings.FieldsFuncSeq(widths, func(r rune) bool { return !unicode.IsDigit(r) }) {
			width, _ := strconv.ParseInt(digits, 10, 32) // the largest, if it is out of range
			b.spendTimes(rows, int(width))
		}
		if indexed {
			position, _ := strconv.Atoi(strings.TrimSuffix(index, "]"))
			next = position - 1
		}
		if next < 0 || next >= len(args) {
			return
		}
		items, times := args[next:next+1], rows
		if overLists && lengthOf(args[next]) > 0 {
			items, times = args[next].AsValueSlice(), 1
		}
		for _, item := range items {
			if !strings.ContainsRune("svqt", rune(verb[end])) {
				item = adapt(item, cty.Number)
			}
			b.spendTimes(times, Size(item))
		}
		next++
	}
}
