package service

import (
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// checkRequires finds unknown names and cycles. It goes by blocks, not IDs,
// so that no choice of instance can make a chain endless.
func (l *loader) checkRequires() {
	blocks := l.config.blocks()
	indexes, ofService := map[*template]int{}, map[string][]int{}
	for i, t := range blocks {
		name, _, _ := strings.Cut(t.name, "@")
		indexes[t] = i
		ofService[name] = append(ofService[name], i)
	}
	needs := make([][]int, len(blocks))
	for i, t := range blocks {
		for _, item := range l.requiredItems(t) {
			name, ok := l.requiredName(item)
			switch id, known := l.knownID(t, item); {
			case !ok:
			case ofService[name] == nil:
				l.Addf(item.Range(), "unknown service %q", name).Hint = l.Suggest(name, slices.Values(l.config.Names()))
			case known && l.config.serving(id) != nil:
				l.checkRequired(item, id)
				needs[i] = append(needs[i], indexes[l.config.serving(id)])
			default:
				// The instance could lead to the service or to any of its overrides.
				needs[i] = append(needs[i], ofService[name]...)
			}
		}
	}
	_, cycles := toposort.Sort(needs)
	for _, cycle := range cycles {
		var path []string
		for _, index := range cycle {
			path = append(path, blocks[index].name)
		}
		l.Addf(blocks[cycle[0]].keys["requires"].Range(), "services require each other in a cycle: %s", toposort.Path(path)).
			Hint = "remove one of these requirements"
	}
}

// knownID returns the ID that an item of requires names, unless a caller's instance decides it.
func (l *loader) knownID(t *template, item hclsyntax.Expression) (string, bool) {
	variables := unknownVariables()
	if l.config.overrides[t.name] != nil {
		variables = variablesOf(t.name)
	}
	value, diagnostics := hclfile.Scope{Context: variables}.Peek(item)
	if diagnostics.HasErrors() || !value.IsKnown() || value.IsNull() || value.Type() != cty.String {
		return "", false
	}
	id, err := requiredID(value.AsString())
	return id, err == nil
}

// requiredID lets "db@${instance}" mean the bare db for an ID that has no instance.
func requiredID(text string) (string, error) {
	if name, instance, _ := strings.Cut(text, "@"); instance == "" {
		text = name
	}
	return ident.Parse(text)
}

// checkRequired reports a required ID that its service can give no data directory.
func (l *loader) checkRequired(item hclsyntax.Expression, id string) {
	if t := l.config.serving(id); t.layout != "" {
		if _, err := t.dataDir(id); err != nil {
			l.Addf(item.Range(), "the required %q could never start: %v", id, err)
		}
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
