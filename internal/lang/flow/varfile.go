package flow

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/hashicorp/hcl/v2"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// ReadValues reads a file of variables: lines of NAME = VALUE, or one JSON
// object. Its problems quote nothing, since it is where secrets are kept.
func ReadValues(source hclfile.Source) (map[string]json.RawMessage, error) {
	values := map[string]json.RawMessage{}
	start := afterComments(source.Text())
	if bytes.HasPrefix(start, []byte("[")) || bytes.HasPrefix(start, []byte("---")) {
		return nil, fmt.Errorf("cannot read %s: it begins like a list, INI or YAML: write lines of NAME = VALUE, or one JSON object", source.Name)
	}
	if bytes.HasPrefix(start, []byte("{")) {
		clean, err := text.JSON(source.Content)
		if err == nil {
			err = json.Unmarshal(clean, &values)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot read the JSON in %s: %w%s", source.Name, err, jsonAdvice(source.Content, err))
		}
		return values, nil
	}
	bodies, report, err := hclfile.Parse([]hclfile.Source{source})
	if err == nil {
		scope := hclfile.Scope{Report: report, Context: &hcl.EvalContext{Functions: eval.Functions()}, Budget: new(eval.Budget)}
		for _, block := range bodies[0].Blocks {
			report.Addf(block.TypeRange, "a file of variables cannot hold a block").Hint = "write NAME = VALUE"
		}
		for name, attribute := range bodies[0].Attributes {
			if uses := attribute.Expr.Variables(); len(uses) > 0 {
				report.Addf(uses[0].SourceRange(), "a value cannot refer to anything").Hint = "write it out, with text in quotes"
			} else if value := scope.Value(attribute.Expr); value.IsWhollyKnown() {
				values[name], err = eval.ToJSON(value)
				report.Check(attribute.Expr.Range(), err)
			}
		}
	}
	if problems, ok := errors.AsType[*hclfile.Problems](report.Err()); ok {
		for _, problem := range problems.List {
			problem.Snippet = ""
		}
		return nil, problems
	}
	return values, nil
}

// afterComments skips the white space and comments at the start of a file.
func afterComments(content []byte) []byte {
	for {
		content = bytes.TrimSpace(content)
		switch {
		case bytes.HasPrefix(content, []byte("#")), bytes.HasPrefix(content, []byte("//")):
			_, content, _ = bytes.Cut(content, []byte("\n"))
		case bytes.HasPrefix(content, []byte("/*")):
			_, content, _ = bytes.Cut(content[2:], []byte("*/"))
		default:
			return content
		}
	}
}

// jsonAdvice names the habit from another language that lies behind a syntax error, if there is one.
func jsonAdvice(content []byte, err error) string {
	syntax, isSyntax := errors.AsType[*json.SyntaxError](err)
	clean, _ := text.UTF8(content) // an error here would not have been one of syntax
	if !isSyntax || syntax.Offset < 1 || syntax.Offset > int64(len(clean)) || strings.HasPrefix(syntax.Error(), "unexpected end") {
		return ""
	}
	before := bytes.TrimSpace(clean[:syntax.Offset-1])
	switch found := clean[syntax.Offset-1]; {
	case strings.Contains(syntax.Error(), "in string escape"):
		return ": write each backslash twice"
	case found == '#' || found == '/':
		return ": JSON has no comments, so remove that one, or write lines of NAME = VALUE"
	case (found == '}' || found == ']') && bytes.HasSuffix(before, []byte(",")):
		return ": remove the comma after the last item"
	case found == '\'' || strings.Contains(syntax.Error(), "object key string"):
		return ": JSON needs double quotes around names and text"
	case strings.Contains(syntax.Error(), "after top-level value"):
		return ": a file holds one object, so give --var-file once for each"
	}
	return ""
}
