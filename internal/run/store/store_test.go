package store_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/run/store/storetest"
)

func open(t *testing.T, backend, location string) store.Store {
	t.Helper()
	opened, err := store.NewRegistry().Open(backend, location)
	if err != nil {
		t.Fatal(err)
	}
	if opened.Name() != backend {
		t.Fatalf("backend %q calls itself %q", backend, opened.Name())
	}
	return opened
}

func TestConformance(t *testing.T) {
	for _, backend := range store.NewRegistry().Names() {
		t.Run(backend, func(t *testing.T) {
			storetest.Run(t, func(t *testing.T) store.Store { return open(t, backend, t.TempDir()) })
		})
	}
}

func TestRegistry(t *testing.T) {
	registry := store.NewRegistry()
	var given string
	opener := func(location string) (store.Store, error) {
		given = location
		return open(t, store.Memory, ""), nil
	}
	registry.Register("mine", opener)
	if _, err := registry.Open("mine", "there"); err != nil || given != "there" {
		t.Errorf("Open passed on %q and gave %v", given, err)
	}
	if _, err := registry.Open("s3", ""); err == nil || !strings.Contains(err.Error(), "file, memory, mine") {
		t.Errorf("an unknown backend gave %v", err)
	}
	defer func() {
		if recover() == nil {
			t.Error("a built-in backend was replaced")
		}
	}()
	registry.Register(store.File, opener)
}

func TestFilesArePrivateAndOutliveACrash(t *testing.T) {
	root := filepath.Join(t.TempDir(), "store")
	first := open(t, store.File, root)
	if _, err := os.Stat(root); err == nil {
		t.Error("opening made a directory, which a full disk would refuse")
	}
	if err := first.Create("a/b/doc", []byte("secret")); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(root, ".drafts", "torn"), []byte("sec"), 0o600); err != nil {
		t.Fatal(err)
	}
	if data, err := open(t, store.File, root).Get("a/b/doc"); string(data) != "secret" {
		t.Errorf("after reopening: %q, %v", data, err)
	}
	err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		if err == nil && !info.IsDir() && info.Name() != "doc" {
			t.Errorf("%s was left behind", path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
