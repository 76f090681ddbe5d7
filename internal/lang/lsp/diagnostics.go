package lsp

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/validate"
)

// finding is a diagnostic with the problem behind it, if there is one.
type finding struct {
	diagnostic
	problem *hclfile.Problem
	// in is the version of the document that it is about.
	in *document
}

func (s *server) publishChanged() {
	for at := range s.changed {
		delete(s.changed, at)
		s.publish(at)
	}
}

// publish sends the diagnostics of every open document in a place, and of each
// other file there that has or had some.
func (s *server) publish(at place) {
	services, flow, err := s.units(at)
	found := map[string][]finding{}
	for _, u := range []unit{services, flow} {
		maps.Copy(found, u.check())
		for _, d := range u.documents {
			if err != nil {
				found[d.uri] = append(found[d.uri], d.note(severityWarning, "the folder's other files are left out: "+err.Error()))
			}
		}
	}
	for uri, d := range s.open {
		if d.place == at && d.tooLarge() && !d.foreign {
			found[uri] = []finding{d.note(severityError, hclfile.TooLarge().Error())}
		}
	}
	uris := slices.Concat(slices.Collect(maps.Keys(found)), slices.Collect(maps.Keys(s.shown[at])))
	for uri, d := range s.open {
		if d.place == at {
			uris = append(uris, uri)
		}
	}
	// Clearing comes first, since the editor and we may spell one file's URI differently.
	slices.SortFunc(uris, func(a, b string) int { return cmp.Or(cmp.Compare(len(found[a]), len(found[b])), cmp.Compare(a, b)) })
	for _, uri := range slices.Compact(uris) {
		message := published{URI: uri, Diagnostics: []diagnostic{}}
		if d := s.open[uri]; d != nil {
			message.Version = d.version
		}
		for _, f := range found[uri] {
			message.Diagnostics = append(message.Diagnostics, f.diagnostic)
		}
		s.notify("textDocument/publishDiagnostics", message)
	}
	s.shown[at] = found
	if len(found) == 0 {
		delete(s.shown, at)
	}
}

// check returns what validate says of the unit, by URI.
func (u unit) check() map[string][]finding {
	if len(u.documents) == 0 {
		return nil
	}
	summary, err := validate.Files(u.sources(), u.dir, nil)
	found, callers := map[string][]finding{}, sync.OnceValue(u.callers)
	if err == nil {
		for _, warning := range summary.Warnings {
			f := u.locate(warning, callers)
			f.Severity = severityWarning
			found[f.in.uri] = append(found[f.in.uri], f)
		}
		return found
	}
	problems, ok := errors.AsType[*hclfile.Problems](err)
	if !ok {
		problems = &hclfile.Problems{List: []*hclfile.Problem{{Message: err.Error()}}}
	}
	for _, problem := range problems.List {
		f := u.locate(problem, callers)
		found[f.in.uri] = append(found[f.in.uri], f)
	}
	if first := u.documents[0]; problems.Omitted > 0 {
		found[first.uri] = append(found[first.uri], first.note(severityError, fmt.Sprintf("%d more problems are not shown", problems.Omitted)))
	}
	for _, findings := range found {
		u.excuse(findings)
	}
	return found
}

// locate puts a problem of a child flow on the task that runs it.
func (u unit) locate(problem *hclfile.Problem, callers func() map[string]call) finding {
	text := problem.Message
	if problem.Hint != "" {
		text += ": " + problem.Hint
	}
	i := slices.IndexFunc(u.documents, func(d *document) bool { return d.source.Name == problem.File })
	if i < 0 {
		if problem.File != "" {
			text = fmt.Sprintf("%s:%d:%d: %s", problem.File, problem.Line, problem.Column, text)
			if caller, known := callers()[problem.File]; known {
				f := caller.in.note(severityError, text)
				f.Range = f.in.textRange(caller.at)
				return f
			}
		}
		return u.documents[0].note(severityError, text)
	}
	start, end := problem.Span()
	f := u.documents[i].note(severityError, text)
	f.Range, f.problem = f.in.textRange(span{start, max(start, end)}), problem
	return f
}

// note is a finding about a whole document.
func (d *document) note(severity int, text string) finding {
	return finding{diagnostic: diagnostic{Severity: severity, Source: "holdfast", Message: text}, in: d}
}

// excuse makes warnings of a file's findings if it clashes with its neighbours
// but is good without them, as when a folder holds several flows or several orders.
func (u unit) excuse(findings []finding) {
	if u.language != keys.FlowFile || len(u.documents) == 1 {
		return
	}
	own := findings[0].in
	clashes := slices.ContainsFunc(findings, func(f finding) bool { return strings.HasPrefix(f.Message, "duplicate ") })
	oneOrder := unit{dir: u.dir, documents: slices.DeleteFunc(slices.Clone(u.documents), func(d *document) bool { return d != own && d.composes() })}
	if clashes && (unit{dir: u.dir, documents: []*document{own}}).isValid() ||
		own.composes() && len(oneOrder.documents) < len(u.documents) && oneOrder.isValid() {
		for i := range findings {
			findings[i].Severity = severityWarning
			findings[i].Message += " (only if the whole folder is run as one flow)"
		}
	}
}

func (u unit) isValid() bool {
	_, err := validate.Files(u.sources(), u.dir, nil)
	return err == nil
}

func (d *document) composes() bool {
	return slices.ContainsFunc(d.root.children, func(n *node) bool { return n.block == keys.Compose })
}
