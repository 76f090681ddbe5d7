package service

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// checkPath reports a value that would pass for a file's name, but cannot be meant as one.
// Keys such as cwd and socket do without it, since files that have such values must go on working.
func (l *loader) checkPath(attribute *hclsyntax.Attribute) bool {
	if attribute == nil {
		return true
	}
	scope := hclfile.Scope{Context: unknownVariables()}
	value, _ := scope.Peek(attribute.Expr) // Whoever reads the key reports what cannot be evaluated.
	key, at := attribute.Name, attribute.Expr.Range()
	switch {
	case value.Type() == cty.Bool, value.Type() == cty.Number:
		l.Addf(at, "%s must be a path, not %s", key, hclfile.Describe(value)).Hint = "write a path in quotes, or remove the key"
	case value.RawEquals(cty.StringVal("")):
		l.Addf(at, "%s is empty", key).Hint = "write a path, or remove the key"
	case strings.HasPrefix(scope.Prefix(attribute.Expr), "~"):
		l.Addf(at, "a ~ in %s does not stand for a home directory", key).Hint = "write the whole path, or begin with ./ for a name that has a ~"
	default:
		return true
	}
	return false
}

// checkPaths takes the keys that fail checkPath out of a template, and checks resume_if_exists.
func (l *loader) checkPaths(t *template) {
	for _, key := range []string{"data_dir", "resume_if_exists"} {
		if !l.checkPath(t.keys[key]) {
			delete(t.keys, key)
		}
	}
	resume := t.keys["resume_if_exists"]
	if resume == nil {
		return
	}
	_ = hclsyntax.VisitAll(resume.Expr, func(node hclsyntax.Node) hcl.Diagnostics { // It returns only what we do.
		literal, ok := node.(*hclsyntax.LiteralValueExpr)
		if ok && literal.Val.Type() == cty.String && strings.Contains(literal.Val.AsString(), "*") {
			l.Addf(resume.Expr.Range(), "resume_if_exists is one path, and a * in it is not a pattern").
				Hint = "name a file or directory that the program makes when it first saves"
		}
		return nil
	})
}

// checkResume reports a resume_if_exists that could not tell whether there is data in the directory dir.
func (t *template) checkResume(report *hclfile.Report, variables *hcl.EvalContext, dir string) {
	resume := t.keys["resume_if_exists"]
	if resume == nil || dir == "" {
		return
	}
	variables.Variables["data_dir"] = cty.StringVal(dir)
	value, _ := hclfile.Scope{Context: variables}.Peek(resume.Expr) // Evaluate reports the mistakes.
	if !value.IsKnown() || value.IsNull() || value.Type() != cty.String {
		return
	}
	const hint = `write it like "${data_dir}/session.json"`
	switch path := filepath.Clean(value.AsString()); {
	case !filepath.IsAbs(path):
		report.Addf(resume.Expr.Range(), "a relative resume_if_exists would start from the folder of this file, not from data_dir").Hint = hint
	case path == "/" || slices.Contains(slices.Collect(upFrom(dir)), path):
		report.Addf(resume.Expr.Range(), "resume_if_exists would always be true, since data_dir is made before each start").Hint = hint
	}
}
