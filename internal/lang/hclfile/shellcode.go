package hclfile

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
)

// ShellCode returns the items of a command list that a shell would run as
// code: the script of `sh -c`, wherever in the list the shell is named, and
// anything before the script that could turn out to be -c. It knows the common
// shells and no other interpreter, so it catches mistakes, not a file's author.
func (s Scope) ShellCode(command hclsyntax.Expression) []hclsyntax.Expression {
	if choice, ok := Unwrap(command).(*hclsyntax.ConditionalExpr); ok {
		return append(s.ShellCode(choice.TrueResult), s.ShellCode(choice.FalseResult)...)
	}
	var code []hclsyntax.Expression
	var inShell, runsArgument, skipNext bool
	for _, item := range s.flatten(command) {
		word, known := s.word(item)
		switch {
		case skipNext:
			skipNext = false
		case !inShell:
			inShell, runsArgument = isShell(word), false
		case known && strings.IndexAny(word, "-+") == 0:
			short := !strings.HasPrefix(word, "--")
			runsArgument = runsArgument || word == "--command" || short && strings.Contains(word, "c")
			// These take a value.
			skipNext = short && strings.HasSuffix(strings.ToLower(word), "o") || word == "--rcfile" || word == "--init-file"
		default:
			if runsArgument || word == "" || word[0] == '-' {
				code = append(code, item)
			}
			// What follows a script is its $0, which is often "sh" again.
			inShell, skipNext = false, runsArgument
		}
	}
	return code
}

// flatten returns the items of a list: one that is written out, joined by concat,
// known already, or the one that a for goes over.
func (s Scope) flatten(list hclsyntax.Expression) (items []hclsyntax.Expression) {
	switch list := Unwrap(list).(type) {
	case *hclsyntax.TupleConsExpr:
		return list.Exprs
	case *hclsyntax.FunctionCallExpr:
		for _, argument := range list.Args {
			items = append(items, s.flatten(argument)...)
		}
		return items
	}
	if value, _ := s.Peek(list); value.IsWhollyKnown() && !value.IsNull() && value.CanIterateElements() {
		for _, item := range value.AsValueSlice() {
			items = append(items, &hclsyntax.LiteralValueExpr{Val: item, SrcRange: list.Range()})
		}
		return items
	}
	if loop, ok := Unwrap(list).(*hclsyntax.ForExpr); ok {
		return s.flatten(loop.CollExpr)
	}
	return []hclsyntax.Expression{list}
}

// Prefix returns as much of the beginning of a string as is known. It reports nothing.
func (s Scope) Prefix(expr hclsyntax.Expression) string {
	prefix, _ := s.word(expr)
	return prefix
}

// word returns a string, or as much of its beginning as is known.
func (s Scope) word(expr hclsyntax.Expression) (word string, known bool) {
	value, diagnostics := s.Peek(expr)
	switch {
	case diagnostics.HasErrors() || value.Type() != cty.String || value.IsNull():
		return "", false
	case value.IsKnown():
		return value.AsString(), true
	}
	return value.Range().StringPrefix(), false
}

func isShell(program string) bool {
	return slices.Contains([]string{"sh", "ash", "bash", "dash", "ksh", "mksh", "zsh", "csh", "tcsh", "fish"}, filepath.Base(program))
}
