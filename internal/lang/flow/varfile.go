package flow

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hashicorp/hcl/v2"

	"github.com/holdfast/holdfast/internal/base/text"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// ReadValues reads a file of variables: lines of NAME = VALUE, or one JSON
// object. Its problems quote nothing, since it is where secrets are kept.
func ReadValues(source hclfile.Source) (map[string]json.RawMessage, error) {
	values := map[string]json.RawMessage{}
	if bytes.HasPrefix(bytes.TrimSpace(source.Text()), []byte("{")) {
		clean, err := text.JSON(source.Content)
		if err == nil {
			err = json.Unmarshal(clean, &values)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot read the JSON in %s: %w", source.Name, err)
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
