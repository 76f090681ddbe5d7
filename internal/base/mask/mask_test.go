package mask

import (
	"encoding/base64"
	"strings"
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

func TestBase64AtAnyOffsetAndWidth(t *testing.T) {
	secret := strings.Repeat("correct?horse>battery~", 4)
	m := New([]string{secret})
	for _, user := range []string{"", "a:", "me:", "bob:"} {
		for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.URLEncoding} {
			whole := encoding.EncodeToString([]byte(user + secret + "\n"))
			lines := []string{whole[:76], whole[76:]}
			for _, masked := range []string{m.Text(whole), m.Text(strings.Join(lines, "\r\n")), strings.Join(m.Lines(lines), "")} {
				// What is left encodes the user and the newline.
				if len(masked) > 20 {
					t.Errorf("after %q there is left %q", user, masked)
				}
			}
		}
	}
}

func TestLinesThatHaveLostTheirBeginning(t *testing.T) {
	got := New([]string{"0123456789", "first line\nsecond line"}).Lines([]string{"3456789 and", "x3456789", "first line", "second line", ""})
	check.Same(t, "the lines", strings.Join(got, "|"), "*** and|x3456789|***|***|")
}
