package service

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// An instance is text from a caller who may have fewer rights than the service.
// This file keeps it from becoming shell code or leading a path astray.

func (l *loader) refuseShellCode(written hclsyntax.Attributes) {
	socketVaries := written["socket"] != nil && usesInstance(written["socket"].Expr)
	refuse := func(script hclsyntax.Expression, allowSocket bool, hint string) {
		for _, use := range script.Variables() {
			if use.RootName() != "port" && use.RootName() != "to" && (use.RootName() != "socket" || !allowSocket) {
				problem := l.Addf(use.SourceRange(), "%s would become shell code here, and callers choose it", use.RootName())
				problem.Hint = hint
				if use.RootName() == "data_dir" {
					problem.Hint = `let the shell read "$HOLDFAST_DATA_DIR"`
				}
			}
		}
		if socketVaries && strings.Contains(strings.ReplaceAll(l.Text(script.Range()), "${socket}", ""), "{socket}") {
			l.Addf(script.Range(), "{socket} would become shell code here, and callers choose it").Hint = hint
		}
	}
	scope := hclfile.Scope{Report: l.Report, Context: unknownVariables()}
	for _, key := range keys.Service.Keys {
		if command := written[key.Name]; command != nil && (key.Type == keys.Command || key.Type == keys.Hook) {
			scripts := []hclsyntax.Expression{command.Expr}
			if key.Type != keys.Hook || !isText(command.Expr) {
				scripts = scope.ShellCode(command.Expr)
			}
			for _, script := range scripts {
				refuse(script, !socketVaries, `let the script read "$HOLDFAST_ID" or "$HOLDFAST_SOCKET", or pass the value in env`)
			}
		}
	}
	for _, key := range []string{"ready", "health_check"} {
		if check := written[key]; check != nil && !isHTTPCheck(check) && !strings.HasPrefix(scope.Prefix(check.Expr), "tcp:") {
			refuse(check.Expr, false, `only a tcp: address or an http: path may use variables; a check can read "$HOLDFAST_ID" and "$HOLDFAST_SOCKET"`)
		}
	}
}

func usesInstance(expr hclsyntax.Expression) bool {
	return slices.ContainsFunc(expr.Variables(), func(use hcl.Traversal) bool {
		return !slices.Contains([]string{"socket", "port", "to"}, use.RootName())
	})
}

// staysInside reports a path that the instance has led out of the directory
// that the file names. Only `cwd = instance` names none, for IDs such as
// lsp@/home/me/project.
func staysInside(scope hclfile.Scope, key string, expr hclsyntax.Expression, path string) bool {
	if !usesInstance(expr) {
		return true
	}
	written := hclfile.Scope{Context: unknownVariables()}.Prefix(expr)
	directory := written[:strings.LastIndexByte(written, '/')+1]
	climbs := slices.Contains(strings.Split(strings.TrimPrefix(path, directory), "/"), "..")

	first, whole := hclfile.Unwrap(expr), true
	switch template := first.(type) {
	case *hclsyntax.TemplateWrapExpr:
		first = template.Wrapped
	case *hclsyntax.TemplateExpr:
		first, whole = template.Parts[0], false
	}
	jumps := filepath.IsAbs(path) && hcl.ExprAsKeyword(first) == "instance" && (key != "cwd" || !whole)

	if climbs || jumps {
		scope.Addf(expr.Range(), "the instance would lead %s out of its directory", key).Hint = "choose an ID without .. or a leading /"
	}
	return !climbs && !jumps
}
