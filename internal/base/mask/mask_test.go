package mask

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestText(t *testing.T) {
	m := New([]string{`hunter2 "x"`, "first line\nsecond line\n", "abcdef", "defghi", ""})
	for text, want := range map[string]string{
		`a hunter2 "x" b`:       "a *** b",
		`{"p":"hunter2 \"x\""}`: `{"p":"***"}`,
		"?p=hunter2+%22x%22&q":  "?p=***&q",
		"| second line":         "| ***",
		"abcdefghi":             "***",
		"it was hunter2...":     "it was ***...",
		"YWJjZGVm":              "***",
		"hunter22 is another":   "hunter22 is another",
	} {
		check.Same(t, text, m.Text(text), want)
	}
}

func TestJSONStaysValid(t *testing.T) {
	got := New([]string{"sésame", "1234"}).JSON([]byte(`{"s\u00e9same": [1234, "open sésame", true], "n" : 7}`))
	check.Same(t, "the JSON", string(got), `{"***": ["***", "open ***", true], "n" : 7}`)
	check.Same(t, "nothing", len(New([]string{"x"}).JSON(nil)), 0)
}
