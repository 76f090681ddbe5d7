package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestLanguageManualsAreValid(t *testing.T) {
	for _, page := range []string{"services.md", "flow-language.md"} {
		text, err := os.ReadFile(filepath.Join("../../docs", page))
		examples := strings.Split(string(text), "```hcl\n")[1:]
		if err != nil || len(examples) == 0 {
			t.Fatalf("%s has no examples: %v", page, err)
		}
		for _, example := range examples {
			example, _, _ = strings.Cut(example, "```")
			path := filepath.Join(t.TempDir(), "example.hcl")
			if err := os.WriteFile(path, []byte(example), 0o600); err != nil {
				t.Fatal(err)
			}
			// That of a child flow runs the one among the examples.
			child, _ := filepath.Abs("../../examples/flows/certificate/request")
			if err := os.Symlink(child, filepath.Join(filepath.Dir(path), "request")); err != nil {
				t.Fatal(err)
			}
			if _, err := new(app).validate(path, nil, nil, nil); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
