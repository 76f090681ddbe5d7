package service

import (
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// checkRequires finds unknown names and cycles. It goes by services, not IDs,
// so that no choice of instance can make a chain endless.
func (l *loader) checkRequires() {
	names := l.config.Names()
	needs := make([][]int, len(names))
	for i, name := range names {
		for _, item := range l.requiredItems(l.config.templates[name]) {
			required, ok := l.requiredName(item)
			if !ok {
				continue
			}
			if index, found := slices.BinarySearch(names, required); found {
				needs[i] = append(needs[i], index)
			} else {
				l.Addf(item.Range(), "unknown service %q", required).Hint = l.Suggest(required, slices.Values(names))
			}
		}
	}
	_, cycles := toposort.Sort(needs)
	for _, cycle := range cycles {
		var path []string
		for _, index := range cycle {
			path = append(path, names[index])
		}
		l.Addf(l.config.templates[path[0]].keys["requires"].Range(), "services require each other in a cycle: %s", toposort.Path(path)).
			Hint = "remove one of these requirements"
	}
}

func (l *loader) requiredItems(t *template) []hclsyntax.Expression {
	requires := t.keys["requires"]
	if requires == nil {
		return nil
	}
	switch hclfile.Unwrap(requires.Expr).(type) {
	case *hclsyntax.TupleConsExpr, *hclsyntax.TemplateExpr, *hclsyntax.LiteralValueExpr:
		// The last two have been reported as no list.
	default:
		l.Addf(requires.Expr.Range(), "requires must be a list that is written out").Hint = `write it like ["cache", "db@${instance}"]`
	}
	return hclfile.Items(requires.Expr)
}

// requiredName returns the service of a required ID, which no variable may choose.
func (l *loader) requiredName(item hclsyntax.Expression) (string, bool) {
	scope := hclfile.Scope{Report: l.Report, Context: unknownVariables()}
	name, _, hasInstance := strings.Cut(scope.Prefix(item), "@")
	if !hasInstance && len(item.Variables()) > 0 {
		l.Addf(item.Range(), "a variable cannot choose which service is required").Hint = `put it after the @, as in "db@${instance}"`
		return "", false
	}
	return name, true
}
