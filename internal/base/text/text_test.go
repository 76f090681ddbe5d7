package text

import (
	"fmt"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestJSON(t *testing.T) {
	for data, want := range map[string]string{
		"\ufeff[\"é\"]":                `["é"]`,
		"\xff\xfe\"\x00\xe9\x00\"\x00": `"é"`,
		"\xfe\xff\x007":                `7`,
		"[\x00]\x00":                   `[]`,
		`"\ud83d\ude00 \\ud800"`:       `"\ud83d\ude00 \\ud800"`,
	} {
		got, err := JSON([]byte(data))
		check.NoError(t, err)
		check.Same(t, "the JSON", string(got), want)
	}
	for data, want := range map[string]string{
		"\"Ru\xeb\"":   "0xEB is not UTF-8",
		`"Ru\udceb"`:   `\udceb is no character`,
		`"\ud83d"`:     `\ud83d is no character`,
		"{\n\"a\": x}": "invalid character 'x' looking for beginning of value, on line 2",
		"1 2":          "after top-level value",
		"\ufeff \n":    "it is empty",
	} {
		_, err := JSON([]byte(data))
		check.Mentions(t, fmt.Sprint(err), want)
	}
}
