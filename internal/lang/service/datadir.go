package service

import (
	"errors"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// This file keeps two IDs from getting the same data_dir, or one inside the
// other's. It goes by the text of paths; links are for whoever makes the directory.

// anyInstance stands for the instance in a layout. No ID can hold a control character.
const anyInstance = "\x01"

// layout is a clean, absolute data_dir with anyInstance in place of the instance.
// It is empty for a service that has none. That of an override is its ID's directory.
type layout string

func (d layout) varies() bool { return strings.Contains(string(d), anyInstance) }

// root is the deepest directory that is the same for every instance.
func (d layout) root() string {
	before, _, varies := strings.Cut(string(d), anyInstance)
	if varies {
		return filepath.Dir(before + anyInstance)
	}
	return before
}

func (l *loader) readLayout(t *template) layout {
	attribute := t.keys["data_dir"]
	if attribute == nil {
		return ""
	}
	at := attribute.Expr.Range()
	if !isPlain(attribute.Expr) {
		l.Addf(at, "data_dir can use id and instance only as they are, or two IDs could get the same directory").
			Hint = `write it like "/srv/app/${instance}"`
		return ""
	}
	written, ok := hclfile.Scope{Report: l.Report, Context: t.layoutVariables()}.String(attribute)
	if !ok {
		return ""
	}
	dir := layout(filepath.Clean(hclfile.Resolve(t.dir, written)))
	switch {
	case strings.Count(written, anyInstance) != strings.Count(string(dir), anyInstance):
		l.Addf(at, "a .. in data_dir takes the instance out again").Hint = "remove the .."
	case dir.root() == "/":
		l.Addf(at, "data_dir could be / or one of the system's directories in it").Hint = `write it like "/srv/app/${instance}"`
	case l.Check(at, checkLength(string(dir))):
		return dir
	}
	return ""
}

// layoutVariables are those of an ID whose instance is anyInstance.
func (t *template) layoutVariables() *hcl.EvalContext {
	name, _, _ := strings.Cut(t.name, "@")
	return variablesOf(name + "@" + anyInstance)
}

// isPlain reports whether expr only puts text around its variables, so that
// different instances give different results.
func isPlain(expr hclsyntax.Expression) bool {
	switch expr := hclfile.Unwrap(expr).(type) {
	case *hclsyntax.ScopeTraversalExpr:
		return true
	case *hclsyntax.TemplateWrapExpr:
		return isPlain(expr.Wrapped)
	case *hclsyntax.TemplateExpr:
		return !slices.ContainsFunc(expr.Parts, func(part hclsyntax.Expression) bool { return !isPlain(part) })
	}
	return len(expr.Variables()) == 0
}

func checkLength(dir string) error {
	for name := range strings.SplitSeq(dir, "/") {
		if len(name) > unix.NAME_MAX {
			return fmt.Errorf("a name in data_dir is too long: it has %d bytes and the limit is %d", len(name), unix.NAME_MAX)
		}
	}
	if len(dir) >= unix.PathMax {
		return fmt.Errorf("data_dir is too long: it has %d bytes and the limit is %d", len(dir), unix.PathMax-1)
	}
	return nil
}

// dataDir returns the directory of an ID, or says why the ID can have none of its own.
func (t *template) dataDir(id string) (string, error) {
	name, instance, hasInstance := strings.Cut(id, "@")
	dir := strings.ReplaceAll(string(t.layout), anyInstance, instance)
	switch {
	case !t.layout.varies() && id != t.name:
		return "", fmt.Errorf(`data_dir is one directory, which belongs to the ID %q: put ${instance} in it to give each instance its own`, t.name)
	case !t.layout.varies():
	case !hasInstance && !uses(t.keys["data_dir"].Expr, "instance"):
		// Only id is used, which is whole without an instance.
		dir = strings.ReplaceAll(string(t.layout), "@"+anyInstance, "")
		if dir != filepath.Clean(dir) {
			return "", fmt.Errorf("data_dir needs a file name, which %q is not: use an ID like %s@NAME", name, name)
		}
	case instance == "":
		return "", fmt.Errorf("data_dir needs an instance, and this one is empty: use an ID like %s@NAME", name)
	case strings.Contains(instance, "/"):
		return "", errors.New("an instance with a / could share another ID's data_dir: choose one without")
	case instance == "." || instance == "..":
		return "", fmt.Errorf("the instance %q would lead data_dir out of its directory: choose another", instance)
	}
	if err := checkLength(dir); err != nil {
		return "", err
	}
	return dir, nil
}

func uses(expr hclsyntax.Expression, variable string) bool {
	return slices.ContainsFunc(expr.Variables(), func(use hcl.Traversal) bool { return use.RootName() == variable })
}

// territory says which block's data is where.
type territory struct {
	// owners has each layout, and above has each root and the directories that hold it.
	owners, above map[string]*template
}

// checkDataDirs reports layouts that are the same or nest whatever the instance.
func (l *loader) checkDataDirs() {
	owners, above := map[string]*template{}, map[string]*template{}
	blocks := slices.DeleteFunc(l.config.blocks(), func(t *template) bool { return t.layout == "" })
	// A directory is entered before those that it holds.
	slices.SortStableFunc(blocks, func(a, b *template) int { return len(a.layout) - len(b.layout) })
	for _, t := range blocks {
		for dir := range upFrom(string(t.layout)) {
			if other := owners[dir]; other != nil {
				l.Addf(t.declared, "the data_dir of %q is that of %q, or lies inside it", t.name, other.name).
					Hint = fmt.Sprintf("the other is at %s:%d; give each a directory of its own", other.declared.Filename, other.declared.Start.Line)
				break
			}
		}
		owners[string(t.layout)] = t
		for dir := range upFrom(t.layout.root()) {
			above[dir] = t
		}
	}
	l.config.territory = territory{owners, above}
}

// admit refuses a directory that an instance has led to where another block keeps data.
func (y territory) admit(dir string) error {
	other := y.above[dir]
	for parent := range upFrom(dir) {
		if other == nil {
			other = y.owners[parent]
		}
	}
	if other != nil {
		return fmt.Errorf("data_dir %q would overlap that of %q: choose another instance", dir, other.name)
	}
	return nil
}

// upFrom yields an absolute directory and those that hold it, other than /.
func upFrom(dir string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for len(dir) > 1 && yield(dir) {
			dir = filepath.Dir(dir)
		}
	}
}
