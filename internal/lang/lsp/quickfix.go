package lsp

import (
	"slices"
	"strconv"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// quickFixes offers each "did you mean" on the lines of a range.
func (s *server) quickFixes(d *document, at textRange) []codeAction {
	if s.changed[d.place] {
		s.publishChanged()
	}
	actions := []codeAction{}
	for _, f := range s.shown[d.place][d.uri] {
		if f.problem == nil || f.Range.End.Line < at.Start.Line || f.Range.Start.Line > at.End.Line {
			continue
		}
		if wrong, right := d.correct(f.problem); right != "" {
			action := codeAction{Title: "Change to " + right, Kind: "quickfix", IsPreferred: true, Diagnostics: []diagnostic{f.diagnostic}}
			action.Edit.Changes = map[string][]textEdit{d.uri: {{d.textRange(wrong), right}}}
			actions = append(actions, action)
		}
	}
	return actions
}

// correct finds the text that a problem's suggestion would replace.
func (d *document) correct(problem *hclfile.Problem) (wrong span, right string) {
	start, end := problem.Span()
	at := span{min(start, len(d.text)), min(max(start, end), len(d.text))}
	name, whole := problem.Suggestion()
	_, item := d.find(at.end)
	var tokens []token
	if item != nil {
		tokens = slices.Concat([]token{{span: item.nameSpan(), kind: tokenWord}}, item.labels, item.value)
	}
	if whole != "" {
		r, i := d.referenceAt(tokens, at.end)
		if i < 0 || slices.ContainsFunc(strings.Split(whole, "."), func(part string) bool { return !hclsyntax.ValidIdentifier(part) }) {
			return span{}, ""
		}
		return span{r[0].start, at.end}, whole
	}
	if name == "" {
		return span{}, ""
	}
	// The problem quotes the name that is wrong, and may span more, as in "db@${instance}".
	for _, t := range tokens {
		written, _, _ := strings.Cut(d.unquote(t), "@")
		switch {
		case t.end <= at.start || t.start >= at.end:
		case t.kind == tokenText && mentions(problem, d.unquote(t)):
			return d.contents(t), escape(name)
		case t.kind == tokenText && mentions(problem, written):
			return span{t.start + 1, t.start + 1 + len(written)}, escape(name)
		case t.kind != tokenWord || !mentions(problem, written):
		case hclsyntax.ValidIdentifier(name):
			return t.span, name
		case t.start > 0 && d.text[t.start-1] == '.':
			return span{t.start - 1, t.end}, index(name)
		}
	}
	return span{}, ""
}

func mentions(problem *hclfile.Problem, name string) bool {
	return strings.Contains(problem.Message+problem.Hint, strconv.Quote(name))
}

// escape writes text for the inside of a quoted string.
func escape(text string) string {
	return strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`, "\r", `\r`, "\t", `\t`, "${", "$${", "%{", "%%{").Replace(text)
}

// index is how a reference gives a name that is not an identifier.
func index(name string) string { return `["` + escape(name) + `"]` }
