package ipc_test

import (
	"go/build"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// A program that only wants the client must not link the daemon or its libraries.
func TestTheClientPullsInNoDaemonCode(t *testing.T) {
	const module = "github.com/holdfast/holdfast/"
	allowed := []string{"internal/duration", "internal/httpjson", "internal/unixsock", "internal/version", "golang.org/x/sys/unix"}
	for _, dir := range append([]string{"ipc"}, allowed[:4]...) {
		pkg, err := build.ImportDir(filepath.Join("..", dir), 0)
		if err != nil {
			t.Fatal(err)
		}
		for _, path := range pkg.Imports {
			first, _, _ := strings.Cut(path, "/")
			if strings.Contains(first, ".") && !slices.Contains(allowed, strings.TrimPrefix(path, module)) {
				t.Errorf("%s imports %s", dir, path)
			}
		}
	}
}
