package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// drafts holds documents that are still being written. No key can name it.
const drafts = ".drafts"

// fileStore keeps each document in a file that only its owner can read. A
// document is written and synced under a private name and then hard-linked into
// place: unlike rename, link fails if the name is taken.
type fileStore struct {
	root string
}

// openFile discards what a crash left half-written, so a directory must have
// one process at a time. It creates nothing, and so works on a full disk.
func openFile(root string) (Store, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return nil, err
	}
	_ = os.RemoveAll(filepath.Join(root, drafts)) // what is left only takes up room
	return fileStore{root}, nil
}

func (fileStore) Name() string { return File }

func (s fileStore) path(key string) (string, error) {
	return filepath.Join(s.root, key), checkKey(key)
}

func (s fileStore) Create(key string, data []byte) error {
	path, err := s.path(key)
	if err != nil {
		return err
	}
	var draft *os.File
	err = inFolder(filepath.Join(s.root, drafts), func() (err error) {
		draft, err = os.CreateTemp(filepath.Join(s.root, drafts), "")
		return err
	})
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if _, err = draft.Write(data); err == nil {
		err = draft.Sync()
	}
	if err := errors.Join(err, draft.Close()); err != nil {
		return err
	}

	folder := filepath.Dir(path)
	err = inFolder(folder, func() error { return os.Link(draft.Name(), path) })
	lost := errors.Is(err, fs.ErrExist)
	if err != nil && !lost {
		return err
	}
	// The loser syncs too: it may act on the winner's document before the winner has.
	if err := atomicfile.SyncDir(folder); err != nil {
		return err
	}
	if lost {
		return ErrExists
	}
	return nil
}

func (s fileStore) Get(key string) ([]byte, error) {
	path, err := s.path(key)
	if err != nil {
		return nil, err
	}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrNotFound
	}
	return data, err
}

func (s fileStore) Exists(key string) (bool, error) {
	path, err := s.path(key)
	if err != nil {
		return false, err
	}
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil && !info.IsDir(), err
}

func (s fileStore) List(folder string) ([]string, error) {
	path, err := s.path(folder)
	if err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name string) bool { return !ValidName(name) })
	slices.Sort(names)
	return names, nil
}

func (s fileStore) Delete(key string) error {
	path, err := s.path(key)
	if err != nil {
		return err
	}
	if err := os.RemoveAll(path); err != nil {
		return err
	}
	if err := atomicfile.SyncDir(filepath.Dir(path)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// inFolder calls create, and if folder is missing makes it and calls create again.
func inFolder(folder string, create func() error) error {
	err := create()
	if errors.Is(err, fs.ErrNotExist) {
		if err = makeDirs(folder); err == nil {
			err = create()
		}
	}
	return err
}

// makeDirs is os.MkdirAll that survives power loss.
func makeDirs(path string) error {
	parent := filepath.Dir(path)
	err := inFolder(parent, func() error { return os.Mkdir(path, 0o700) })
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return atomicfile.SyncDir(parent)
}
