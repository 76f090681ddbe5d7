// Package layout_test holds the tree to the layers of docs/architecture.md.
package layout_test

import (
	"go/build"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

const (
	module = "github.com/holdfast/holdfast/"
	root   = "../.."
)

// mayImport says what each group may use besides itself. A name stands for a
// package and all below it, with "internal/" left out.
var mayImport = map[string]string{
	"release":    "",
	"base":       "",
	"sys":        "base",
	"ipc":        "base sys/unixsock",
	"refuse":     "ipc",
	"systemd":    "sys/unixsock",
	"lock":       "release sys/atomicfile state/bootdir state/places",
	"lang":       "base ipc sys/unixsock",
	"state":      "base sys ipc release lock lang/spec",
	"host":       "base sys ipc state lang/spec",
	"fleet":      "base sys/atomicfile ipc refuse state/bootdir release",
	"supervisor": "base sys ipc refuse state lang/spec host release lock fleet",
	"run":        "base sys ipc refuse state/places lang",
	"gateway":    "base sys ipc refuse lang state/bootdir",
	"daemon":     "base sys ipc refuse state lang host release supervisor systemd run gateway/wake gateway/notice fleet",
	"cli":        "base sys ipc refuse state lang host supervisor systemd run daemon gateway fleet",
	"cmd":        "cli",
	"examples":   "ipc",
}

func TestEachGroupImportsOnlyWhatIsBelowIt(t *testing.T) {
	seen := map[string]bool{}
	check.NoError(t, filepath.WalkDir(root, func(dir string, entry fs.DirEntry, err error) error {
		name := shortName(strings.TrimPrefix(dir, root+"/"))
		if err != nil || !entry.IsDir() || dir == root {
			return err
		}
		if slices.Contains([]string{"dev", "test", "testdata", "node_modules"}, entry.Name()) || entry.Name()[0] == '.' {
			return fs.SkipDir
		}
		group, _, _ := strings.Cut(name, "/")
		for _, path := range importsOf(t, dir) {
			seen[group] = true
			used, ours := strings.CutPrefix(path, module)
			within := func(allowed string) bool { return strings.HasPrefix(shortName(used)+"/", allowed+"/") }
			if ours && !slices.ContainsFunc(append(strings.Fields(mayImport[group]), group), within) {
				t.Errorf("%s imports %s", name, used)
			}
		}
		return nil
	}))
	for group := range seen {
		if _, listed := mayImport[group]; !listed {
			t.Errorf("%s has no place in the layout", group)
		}
	}
	check.Same(t, "the number of groups that import anything", len(seen), len(mayImport)-1) // release does not
}

// A program that only wants the client must not link the daemon's libraries.
func TestTheClientPullsInNoLibrary(t *testing.T) {
	for dirs := []string{"ipc"}; len(dirs) > 0; dirs = dirs[1:] {
		for _, path := range importsOf(t, filepath.Join(root, dirs[0])) {
			first, _, _ := strings.Cut(path, "/")
			if dir, ours := strings.CutPrefix(path, module); ours {
				dirs = append(dirs, dir)
			} else if strings.Contains(first, ".") && path != "golang.org/x/sys/unix" {
				t.Errorf("%s imports %s", dirs[0], path)
			}
		}
	}
}

// The compiler keeps these from a slot, which no other package can name. This keeps them from all else that holds an ID.
func TestPoliciesAndTheWatchImportLittle(t *testing.T) {
	policies, err := filepath.Glob(root + "/supervisor/internal/policy/*")
	check.NoError(t, err)
	check.Same(t, "there are policies", len(policies) > 0, true)
	for _, dir := range policies {
		for _, path := range importsOf(t, dir) {
			if slices.Contains([]string{"record", "lock", "release", "watch", "machine", "host", "fleet"}, filepath.Base(path)) {
				t.Errorf("the policy %s imports %s", filepath.Base(dir), path)
			}
		}
	}
	for _, path := range importsOf(t, root+"/supervisor/watch") {
		if strings.Contains(path, ".") && path != module+"release" {
			t.Errorf("the watch imports %s", path)
		}
	}
}

func shortName(dir string) string { return strings.TrimPrefix(dir, "internal/") }

func importsOf(t *testing.T, dir string) []string {
	pkg, err := build.ImportDir(dir, 0)
	if _, empty := err.(*build.NoGoError); !empty { //nolint:errorlint // it is returned bare
		check.NoError(t, err)
	}
	return pkg.Imports
}

func TestTheArchitecturePageNamesEveryPackage(t *testing.T) {
	page, err := os.ReadFile(root + "/docs/architecture.md")
	check.NoError(t, err)
	var files []string
	for _, pattern := range []string{"internal/*/*/*.go", "supervisor/internal/*/*.go", "supervisor/internal/policy/*/*.go"} {
		found, err := filepath.Glob(root + "/" + pattern)
		check.NoError(t, err)
		files = append(files, found...)
	}
	for _, file := range files {
		group, name := filepath.Split(filepath.Dir(strings.TrimPrefix(file, root+"/")))
		_, rest, _ := strings.Cut(string(page), "| `"+filepath.Clean(group)+"` |")
		if row, _, _ := strings.Cut(rest, "\n"); group != "internal/dev/" && !strings.Contains(row, "`"+name+"`") {
			t.Fatalf("docs/architecture.md does not list %s under %s", name, group)
		}
	}
}
