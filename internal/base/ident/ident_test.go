package ident

import (
	"path/filepath"
	"strings"
	"testing"
)

// Stored files are found by these names, so they must never change.
func TestFileNames(t *testing.T) {
	for id, want := range map[string]string{
		"agent@42": "agent@42", "a.lock": "a.lock", "A": "%41", "..": "%2E.", "-x": "%2Dx", "a/b c": "a%2Fb%20c", "é~": "%C3%A9%7E",
		strings.Repeat("x", 201): strings.Repeat("x", 40) + "~qsqgpdeqsn7v3t4zstkymzti",
	} {
		if got := FileName(id); got != want {
			t.Errorf("FileName(%q) = %q, want %q", id, got, want)
		}
	}
}

func FuzzIDs(f *testing.F) {
	f.Add("a/b", "a%2Fb")
	f.Add("A", "a")
	f.Add("..", "e\u0301")
	f.Add(strings.Repeat("é", 127)+"1", strings.Repeat("é", 127)+"2")
	f.Fuzz(func(t *testing.T, first, second string) {
		a, err := Parse(first)
		if err != nil {
			return
		}
		if again, err := Parse(a); again != a {
			t.Fatalf("%q is not canonical: %q, %v", a, again, err)
		}
		name := FileName(a)
		if len(name+".json.tmp") > 255 || filepath.Base(name) != name || name[0] == '.' {
			t.Fatalf("%q has the unsafe name %q", a, name)
		}
		if back, ok := FromFileName(name); ok && back != a || !ok && !strings.Contains(name, "~") {
			t.Fatalf("%q reads back as %q, %t", name, back, ok)
		}
		if b, err := Parse(second); err == nil && a != b && strings.EqualFold(name, FileName(b)) {
			t.Fatalf("%q and %q share the name %q", a, b, name)
		}
	})
}
