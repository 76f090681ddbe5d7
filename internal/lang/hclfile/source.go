// Package hclfile reads service and flow files: it finds and decodes them,
// holds them to their limits, reports their problems and formats them.
package hclfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// MaxSize is the limit on one file, in bytes.
const MaxSize = 16 << 20

// Source is a file's bytes as they were on disk, under the name that messages use.
type Source struct {
	Name    string `json:"name"`
	Content []byte `json:"content"`
}

// Read returns the file at path, or the *.hcl files directly inside it in the
// order of their names, and the absolute path of their folder.
func Read(path string) (sources []Source, dir string, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, "", cannotRead(path, err)
	}
	names, dir := []string{path}, filepath.Dir(path)
	if info.IsDir() {
		dir = path
		if names, err = list(path); err != nil {
			return nil, "", cannotRead(path, err)
		}
	}
	for _, name := range names {
		content, err := readRegular(name)
		if err != nil {
			return nil, "", cannotRead(name, err)
		}
		sources = append(sources, Source{name, content})
	}
	dir, err = filepath.Abs(dir)
	return sources, dir, err
}

// IsListed reports whether Read would take the file with its folder. Editors'
// locks and backups start with one of a few signs, or end in something else.
func IsListed(path string) bool {
	return strings.EqualFold(filepath.Ext(path), ".hcl") && !strings.ContainsAny(filepath.Base(path)[:1], ".#~")
}

func list(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	var names []string
	for _, entry := range entries {
		if !entry.IsDir() && IsListed(entry.Name()) {
			names = append(names, filepath.Join(dir, entry.Name()))
		}
	}
	return names, err
}

func readRegular(path string) ([]byte, error) {
	// Look before opening, since opening a device can have effects.
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file: save the text in one")
	}
	if info.Size() > MaxSize {
		return nil, TooLarge()
	}
	// O_NONBLOCK keeps a FIFO that has just taken the file's place from hanging us.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxSize+1))
}

// TooLarge is the error for a file past MaxSize.
func TooLarge() error {
	return fmt.Errorf("it is over the limit of %d MiB: split it into several files in one folder", MaxSize>>20)
}

func cannotRead(path string, err error) error {
	if withPath, ok := errors.AsType[*fs.PathError](err); ok {
		err = withPath.Err
	}
	return fmt.Errorf("cannot read %s: %w", path, err)
}

// Resolve makes a path that was written in a file absolute, from that file's folder.
func Resolve(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}
