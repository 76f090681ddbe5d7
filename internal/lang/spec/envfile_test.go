package spec

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestParseEnvFile(t *testing.T) {
	const file = `
# a comment
; another
export A=1
  B = two words   # why
C="say \"hi\"\n" # why
D='$HOME \n'
E=
F=a#b=c
G="C:\Users
next line"
H = # nothing
export=x
A=last
`
	want := `map[A:last B:two words C:say "hi"` + "\n" + ` D:$HOME \n E: F:a#b=c G:C:\Users` + "\nnext line H: export:x]"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(file)
	for name, content := range map[string]string{
		"plain": file, "BOM": "\ufeff" + file, "CRLF": strings.ReplaceAll(file, "\n", "\r\n"), "UTF-16": utf16, "unended": strings.TrimSpace(file),
	} {
		env, err := ParseEnvFile([]byte(content))
		check.NoError(t, err)
		check.Same(t, name, fmt.Sprint(env), want)
	}
	if env, err := ParseEnvFile(nil); len(env) != 0 || err != nil {
		t.Errorf("an empty file gave %v and %v", env, err)
	}
}

func inUTF16(order unicode.Endianness, text string) string {
	encoded, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(text)
	return encoded
}

func TestContinuedLinesAndJoinedFiles(t *testing.T) {
	little := func(text string) string { return inUTF16(unicode.LittleEndian, text) }
	for content, want := range map[string]string{
		"A=-x \\\n-Dy=z\nB=2":                  "map[A:-x -Dy=z B:2]",
		"A=-x \\\r\n  y=z \\\r\n  w # why":     "map[A:-x   y=z   w]",
		"A=/bin:\\\n/sbin":                     "map[A:/bin:/sbin]",
		"A=\"x \\\nB=y\"":                      "map[A:x B=y]",
		"A=\\\n  \"x\"":                        "map[A:x]",
		"A='x \\\ny'":                          "map[A:x \\\ny]",
		"A=x \\\n\nB=2 \\":                     "map[A:x B:2]",
		"A=x \\\n# why\nB=2":                   "map[A:x B:2]",
		"# why \\\nA=1 # why \\\nB=2":          "map[A:1 B:2]",
		"A=C:\\data\\\nB=D:\\\nC=x\\\\\nD=y\\": `map[A:C:\data\ B:D:\ C:x\\ D:y\]`,
		"\ufeffA=1\n\ufeffB=2\n\ufeff# why\n":  "map[A:1 B:2]",
		"A=1\ufeffB='2'\ufeff# why\ufeffC=3":   "map[A:1 B:2 C:3]",
		"A=1\x1aB=2\x1a":                       "map[A:1 B:2]",
		"A='x\ufeffy'\nmy.name-1=2":            "map[A:x\ufeffy my.name-1:2]",
		little("A=1") + little("B=上伽\r\n"):     "map[A:1 B:上伽]",
	} {
		env, err := ParseEnvFile([]byte(content))
		check.Same(t, fmt.Sprintf("the reading of %q", content), fmt.Sprint(env, err), want+" <nil>")
	}
	for _, content := range []string{little("A=1") + "B=22\n", little("A=1\n# why") + "BBB=22", "A=1\n# wh" + little("B=2"), little("A=1") + inUTF16(unicode.BigEndian, "B=2")} {
		_, err := ParseEnvFile([]byte(content))
		check.Mentions(t, fmt.Sprint(err), "partly UTF-16")
	}
}

func TestABadEnvFileNamesTheLineAndNoValue(t *testing.T) {
	for content, want := range map[string]string{
		"\n\nA=1\nsecret\n":      "line 4: write NAME=value",
		"A=1\nmy B=secret":       "line 2: write NAME=value",
		"A=\"secret\nB=2\n\n":    "line 1: the value of A has no closing quote",
		"A=\"secret\\":           "line 1: the value of A has no closing quote",
		"A=secret\\\nB=2":        "line 1: the value of A ends in a backslash",
		"A=secret \\ \n-Dx=y":    "line 1: the value of A has something after the backslash",
		"A=x \\\n y\n-Dsecret=y": "line 3: write NAME=value",
		"A=1\n\u200bB=secret":    "line 2: the name has the invisible character U+200B",
		"A+=secret":              "line 1: only a plain =",
		"A=\ufeffsecret==":       "line 1: the value of A begins with a byte-order mark",
		"export A=secret B=2":    "line 1: the value of A seems to be followed",
		"A='secret'more":         "line 1: the value of A goes on",
		"A=1\nB=secret\xe9\n":    "line 2: the byte 0xE9",
		"AA=1\nB=secret\x00\n":   "line 2: the value of env B contains a NUL",
	} {
		_, err := ParseEnvFile([]byte(content))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}
