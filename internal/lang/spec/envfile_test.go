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

func TestABadEnvFileNamesTheLineAndNoValue(t *testing.T) {
	for content, want := range map[string]string{
		"\n\nA=1\nsecret\n":    "line 4: write NAME=value",
		"A=1\nmy B=secret":     "line 2: write NAME=value",
		"A=\"secret\nB=2\n\n":  "line 1: the value of A has no closing quote",
		"A=\"secret\\":         "line 1: the value of A has no closing quote",
		"A='secret'more":       "line 1: the value of A goes on",
		"A=1\nB=secret\xe9\n":  "line 2: the byte 0xE9",
		"AA=1\nB=secret\x00\n": "line 2: the value of env B contains a NUL",
	} {
		_, err := ParseEnvFile([]byte(content))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", content, err, want)
		}
	}
}
