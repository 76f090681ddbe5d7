// Package golden compares text with a file in testdata. Tests that run with
// UPDATE_GOLDEN=1 rewrite the file instead.
package golden

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"
	"github.com/rogpeppe/go-internal/txtar"
)

// Check fails the test, with a diff, unless the file at path holds got.
func Check(t *testing.T, path, got string) {
	t.Helper()
	if os.Getenv("UPDATE_GOLDEN") == "1" {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if string(want) != got {
		t.Errorf("%s\nIf the change is meant, run the test with UPDATE_GOLDEN=1.", diff.Diff(path, want, "got", []byte(got)))
	}
}

// Errors runs a subtest for each txtar archive in dir. The section "want" must
// hold the error that load returns for the archive's other files.
func Errors(t *testing.T, dir string, load func(files []txtar.File) error) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.txtar"))
	if len(paths) == 0 {
		t.Fatalf("no archives in %s", dir)
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txtar"), func(t *testing.T) {
			archive, err := txtar.ParseFile(path)
			if err != nil {
				t.Fatal(err)
			}
			if last := len(archive.Files) - 1; archive.Files[last].Name == "want" {
				archive.Files = archive.Files[:last]
			}
			if err = load(archive.Files); err == nil {
				t.Fatal("the files were accepted")
			}
			archive.Files = append(archive.Files, txtar.File{Name: "want", Data: []byte(err.Error() + "\n")})
			Check(t, path, string(txtar.Format(archive)))
		})
	}
}
