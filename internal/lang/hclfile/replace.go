package hclfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Replace gives a file new content in one step, so that neither a crash nor a
// daemon that reloads meets half of it. The mode, the owner and any symbolic
// link to it stay.
func Replace(path string, content []byte) error {
	if err := replace(path, content); err != nil {
		return fmt.Errorf("cannot rewrite %s: %w", path, err)
	}
	return nil
}

func replace(link string, content []byte) error {
	path, err := filepath.EvalSymlinks(link)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	// Read passes over a name with a leading dot.
	file, err := os.CreateTemp(filepath.Dir(path), ".holdfast-fmt-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	owner := info.Sys().(*syscall.Stat_t)
	_, err = file.Write(content)
	err = errors.Join(err, file.Chown(int(owner.Uid), int(owner.Gid)), file.Chmod(info.Mode()), file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
