package hclfile

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/agext/levenshtein"
	"github.com/hashicorp/hcl/v2"
)

const (
	maxProblems = 1000
	// maxComparisons bounds the search for suggestions, which is mistakes × names.
	maxComparisons = 1_000_000
)

// Report collects problems. The zero Report works, but quotes no source.
type Report struct {
	// Suffix ends the message of each new problem. It does not make a repeated one new.
	Suffix string

	texts       map[string][]byte
	problems    Problems
	comparisons int
	// A block with many instances makes each of its mistakes many times.
	seen    map[sighting]bool
	repeats int

	warnings *Report
}

type sighting struct {
	at      hcl.Range
	message string
}

// Addf records a problem, and returns it so that the caller can set its Hint.
func (r *Report) Addf(at hcl.Range, format string, args ...any) *Problem {
	problem := &Problem{
		File: at.Filename, Line: at.Start.Line, Column: at.Start.Column,
		EndLine: at.End.Line, EndColumn: at.End.Column,
		Message: fmt.Sprintf(format, args...),
		start:   at.Start.Byte, end: at.End.Byte,
	}
	if r.seen[sighting{at, problem.Message}] {
		r.repeats++
		return problem
	}
	if len(r.problems.List) == maxProblems {
		r.problems.Omitted++
		return problem
	}
	if r.seen == nil {
		r.seen = map[sighting]bool{}
	}
	r.seen[sighting{at, problem.Message}] = true
	problem.Message += r.Suffix
	problem.quote(r.texts[at.Filename], at)
	r.problems.List = append(r.problems.List, problem)
	return problem
}

// Check records err, unless it is nil, and says whether it was.
func (r *Report) Check(at hcl.Range, err error) bool {
	if err != nil {
		r.Addf(at, "%v", err)
	}
	return err == nil
}

// Duplicate records that what is declared at one place was declared before.
func (r *Report) Duplicate(at, first hcl.Range, what string) {
	r.Addf(at, "duplicate %s", what).Hint = fmt.Sprintf("the first is at %s:%d; rename or remove one", first.Filename, first.Start.Line)
}

// addDiagnostic records a problem that HCL found, in our wording's case.
func (r *Report) addDiagnostic(diagnostic *hcl.Diagnostic, at hcl.Range) *Problem {
	lower := func(sentence string) string {
		_, size := utf8.DecodeRuneInString(sentence)
		return strings.ToLower(sentence[:size]) + strings.TrimSuffix(sentence[size:], ".")
	}
	problem := r.Addf(at, "%s", lower(diagnostic.Summary))
	problem.Hint = lower(strings.Join(strings.Fields(diagnostic.Detail), " "))
	return problem
}

// Count rises with each problem, even one that repeats another and is not listed.
func (r *Report) Count() int { return r.problems.Count() + r.repeats }

// Brief is Problems.Brief, for a Report that has some.
func (r *Report) Brief() string { return r.problems.Brief() }

// Err returns the problems as a *Problems, or nil if there are none.
func (r *Report) Err() error {
	if r.Count() == 0 {
		return nil
	}
	slices.SortStableFunc(r.problems.List, byPlace)
	return &r.problems
}

func byPlace(a, b *Problem) int {
	return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column))
}

// Text returns a range as it was written.
func (r *Report) Text(at hcl.Range) string { return string(at.SliceBytes(r.texts[at.Filename])) }

// TextHint ends the hint for an unknown variable, which is often meant as text.
const TextHint = ` (text needs quotes, and a shell's ${X} is written $${X})`

// Suggest returns the hint for an unknown name: the nearest of the choices, or
// else all of them if they are few.
func (r *Report) Suggest(name string, choices iter.Seq[string]) string {
	const few, longest = 16, 100
	var listed []string
	nearest, least := "", min(max(2, len(name)/3), len(name)-1)+1
	for choice := range choices {
		if r.comparisons++; r.comparisons > maxComparisons {
			return ""
		}
		if len(listed) <= few {
			listed = append(listed, choice)
		}
		if len(name) > longest || len(choice) > longest {
			continue
		}
		distance := levenshtein.Distance(strings.ToLower(name), strings.ToLower(choice), nil)
		if distance < least || distance == least && choice < nearest {
			nearest, least = choice, distance
		}
	}
	switch {
	case nearest != "":
		return fmt.Sprintf("did you mean %q?", nearest)
	case len(listed) == 0:
		return "there are none here"
	case len(listed) <= few:
		slices.Sort(listed)
		return "use one of: " + strings.Join(listed, ", ")
	}
	return ""
}
