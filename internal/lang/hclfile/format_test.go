package hclfile

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/hashicorp/hcl/v2/hclwrite"

	"github.com/holdfast/holdfast/internal/dev/golden"
)

func TestFormat(t *testing.T) {
	sources, _, err := Read("testdata/untidy.hcl")
	if err != nil {
		t.Fatal(err)
	}
	formatted, err := Format(sources)
	if err != nil {
		t.Fatal(err)
	}
	golden.Check(t, "testdata/tidy.hcl", string(formatted[0]))

	// hclwrite also closes up the inside of a string, which Format leaves alone.
	ours := strings.Replace(string(formatted[0]), "${ a }", "${a}", 1)
	if theirs := string(hclwrite.Format([]byte(ours))); theirs != ours {
		t.Errorf("hclwrite would change it to\n%s", theirs)
	}
}

func tokensOf(text []byte) (list []string) {
	tokens, _ := hclsyntax.LexConfig(text, "", hcl.InitialPos)
	for _, token := range tokens {
		if token.Type == hclsyntax.TokenComment {
			token.Bytes = bytes.TrimSpace(token.Bytes)
		}
		list = append(list, token.Type.String()+string(token.Bytes))
	}
	return list
}

// FuzzFormat checks that formatting keeps every token, and settles at once.
func FuzzFormat(f *testing.F) {
	untidy, err := os.ReadFile("testdata/untidy.hcl")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(untidy)
	f.Add([]byte("a = [1 .e5, b . 0 . 1, - - c, f(d ...), ! ! e]\r\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		once, err := Format([]Source{{"f", content}})
		if err != nil {
			return
		}
		if text, _ := decode(content); !slices.Equal(tokensOf(text), tokensOf(once[0])) {
			t.Fatalf("the tokens of %q differ in %q", text, once[0])
		}
		if twice, err := Format([]Source{{"f", once[0]}}); err != nil || !bytes.Equal(once[0], twice[0]) {
			t.Fatalf("%q became %q, %v", once[0], twice, err)
		}
	})
}

func TestReplaceKeepsTheModeAndTheLink(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "real"), filepath.Join(dir, "link.hcl")
	if err := errors.Join(os.WriteFile(path, []byte("old"), 0o600), os.Chmod(path, 0o640), os.Symlink("real", link), Replace(link, []byte("new"))); err != nil {
		t.Fatal(err)
	}
	content, _ := os.ReadFile(path)
	info, _ := os.Stat(path)
	entries, _ := os.ReadDir(dir)
	if string(content) != "new" || info.Mode() != 0o640 || len(entries) != 2 || entries[0].Type() != os.ModeSymlink {
		t.Errorf("got %q with mode %v in %v", content, info.Mode(), entries)
	}
}
