package flow

import (
	"fmt"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func TestAFileOfVariablesThatIsNearlyJSONIsToldWhy(t *testing.T) {
	for content, want := range map[string]string{
		"// why\n{\"a\": 1}":            "on line 1: JSON has no comments",
		"\ufeff\r\n# why\r\n{\"a\": 1}": "on line 2: JSON has no comments",
		"/* why\n*/ {\"a\": 1}":         "JSON has no comments",
		"{\"a\": 1 // why\n}":           "JSON has no comments",
		"{\"a\": [1,\n]}":               "on line 2: remove the comma",
		"{'a': 1}":                      "double quotes",
		"{a = 1}":                       "double quotes",
		`{"a": "C:\Users"}`:             "each backslash twice",
		"{\"a\": 1}\n{\"b\": 2}":        "one object",
		"[{\"a\": 1}]":                  "begins like a list",
		"# why\n---\na: 1":              "YAML",
	} {
		_, err := ReadValues(hclfile.Source{Name: "vars", Content: []byte(content)})
		check.Mentions(t, fmt.Sprint(err), want)
	}
	values, err := ReadValues(hclfile.Source{Name: "vars", Content: []byte("# {why}\na = { b = 1 }\n")})
	check.NoError(t, err)
	check.Same(t, "the value after a comment", string(values["a"]), `{"b":1}`)
}
