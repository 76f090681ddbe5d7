// Package atomicfile replaces small private files so that no reader, and no
// crash of the writer, sees half of one. Each path has one writer at a time.
package atomicfile

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Write replaces path, creating its directory if need be. It survives a crash
// of the process, but not always a loss of power.
func Write(path string, data []byte) error { return write(path, data, false, os.Rename) }

// WriteVolatile is Write for a file that means nothing after a reboot. It is
// quicker, because ext4 and btrfs flush a file that is renamed over another.
func WriteVolatile(path string, data []byte) error {
	return write(path, data, false, func(draft, path string) error {
		if unix.Renameat2(unix.AT_FDCWD, draft, unix.AT_FDCWD, path, unix.RENAME_EXCHANGE) != nil {
			return os.Rename(draft, path) // there is none yet, or the filesystem cannot exchange
		}
		_ = Remove(draft) // or else the next write reuses it
		return nil
	})
}

// sector is the least that a disk writes whole or not at all.
const sector = 512

// WriteSmall is Write for text that may end in spaces. If that fits in a sector it
// is padded to one, and overwritten in place, which no crash or loss of power can
// tear. Only a reader that races the writer could see a mixture.
func WriteSmall(path string, text []byte) error {
	if len(text) > sector {
		return Write(path, text)
	}
	padded := append(bytes.Repeat([]byte{' '}, sector-1), '\n')
	copy(padded, bytes.TrimSuffix(text, []byte{'\n'}))
	if file, err := Open(path, unix.O_WRONLY|unix.O_NONBLOCK); err == nil {
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.Size() == sector {
			_, err = file.Write(padded)
			return err
		}
	}
	return Write(path, padded)
}

// WriteDurably is Write, and returns only once the file is on the disk.
func WriteDurably(path string, data []byte) error {
	if err := write(path, data, true, os.Rename); err != nil {
		return err
	}
	// The directory itself may be new.
	dir := filepath.Dir(path)
	return errors.Join(SyncDir(dir), SyncDir(filepath.Dir(dir)))
}

// Remove removes whatever is at path, if anything.
func Remove(path string) error {
	if err := unix.Unlink(path); err == nil || errors.Is(err, unix.ENOENT) {
		return nil
	}
	return os.RemoveAll(path)
}

// RemoveDurably is Remove, and returns only once the removal is on the disk.
func RemoveDurably(path string) error {
	if err := Remove(path); err != nil {
		return err
	}
	if err := SyncDir(filepath.Dir(path)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Open opens a private file, creating its directory if need be. Unlike
// os.OpenFile it spends no system calls offering a plain file to the poller.
func Open(path string, flags int) (*os.File, error) {
	flags |= unix.O_CLOEXEC | unix.O_NOFOLLOW
	fd, err := unix.Open(path, flags, 0o600)
	if errors.Is(err, unix.ENOENT) && flags&unix.O_CREAT != 0 {
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return nil, err
		}
		fd, err = unix.Open(path, flags, 0o600)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

func write(path string, data []byte, sync bool, rename func(draft, path string) error) error {
	draft := path + ".tmp"
	file, err := Open(draft, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC)
	if err != nil {
		return err
	}
	if _, err = file.Write(data); err == nil && sync {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft)
	}
	return err
}

// SyncDir returns once the names in the directory are on the disk.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
