// Package dirtree makes, hands over and deletes directory trees that someone else may
// be changing. It works through descriptors, and follows no link and enters no mount.
package dirtree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/probe"
)

// pathOnly opens a name itself, even a link, a FIFO or a device, with no effect on it.
const pathOnly = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC

// Dir is an open directory.
type Dir struct {
	fd int
	// path is only for messages and for the table of mounts.
	path string
	info unix.Stat_t
}

// Resolve follows the links in those parents of a clean, absolute path that exist.
// Root follows another user's link only to a directory of that user's.
func Resolve(path string) (string, error) {
	parent := filepath.Dir(path)
	if parent == path {
		return path, nil
	}
	var resolved string
	err := probe.Pinned(parent, func(pinned string) (err error) {
		resolved, err = filepath.EvalSymlinks(pinned)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		resolved, err = Resolve(parent)
	}
	return filepath.Join(resolved, filepath.Base(path)), err
}

// Open opens a directory whose absolute path has no link in it.
func Open(path string) (*Dir, error) { return descend(path, (*Dir).Child) }

// OpenOrMake is Open, but durably makes what is missing, so that anyone may pass and only we may list.
func OpenOrMake(path string) (*Dir, error) { return descend(path, (*Dir).passage) }

func descend(path string, step func(*Dir, string) (*Dir, error)) (*Dir, error) {
	dir, err := openDir(unix.AT_FDCWD, "/", "/")
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && err == nil {
			parent := dir
			dir, err = step(parent, name)
			parent.Close()
		}
	}
	return dir, err
}

func openDir(from int, name, path string) (*Dir, error) {
	fd, err := unix.Openat(from, name, pathOnly, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	dir := &Dir{fd: fd, path: path}
	switch err = unix.Fstat(fd, &dir.info); {
	case err != nil:
		err = dir.failed("stat", err)
	case dir.info.Mode&unix.S_IFMT == unix.S_IFLNK:
		err = fmt.Errorf("%s is a symbolic link", path)
	case !isDir(&dir.info):
		err = fmt.Errorf("%s is not a directory", path)
	default:
		return dir, nil
	}
	dir.Close()
	return nil, err
}

func isDir(info *unix.Stat_t) bool { return info.Mode&unix.S_IFMT == unix.S_IFDIR }

// passage opens or makes a parent. The umask may close a new one to others, so it has the sticky
// bit until its mode is right. Whoever finds that bit, also after a crash, finishes the job.
func (d *Dir) passage(name string) (*Dir, error) {
	const passable = 0o711
	dir, err := d.makeChild(name, unix.S_ISVTX|passable)
	if err != nil {
		return nil, err
	}
	if dir.Owner() == os.Geteuid() && dir.info.Mode&(unix.S_ISVTX|0o066) == unix.S_ISVTX {
		if err := errors.Join(dir.chmod(passable), dir.Sync(), d.Sync()); err != nil {
			dir.Close()
			return nil, err
		}
	}
	return dir, nil
}

// Child opens a directory in this one.
func (d *Dir) Child(name string) (*Dir, error) { return openDir(d.fd, name, d.join(name)) }

// MakeChild is Child, but makes a private directory if there is none.
func (d *Dir) MakeChild(name string) (*Dir, error) { return d.makeChild(name, 0o700) }

func (d *Dir) makeChild(name string, mode uint32) (*Dir, error) {
	if dir, err := d.Child(name); !errors.Is(err, fs.ErrNotExist) {
		return dir, err
	}
	if err := unix.Mkdirat(d.fd, name, mode); err != nil && !errors.Is(err, unix.EEXIST) {
		return nil, &fs.PathError{Op: "mkdir", Path: d.join(name), Err: err}
	}
	return d.Child(name)
}

// Has reports whether anything in the directory has the name.
func (d *Dir) Has(name string) (bool, error) {
	_, err := d.stat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// Rename gives another name to something in the directory.
func (d *Dir) Rename(name, to string) error {
	if err := unix.Renameat(d.fd, name, d.fd, to); err != nil {
		return &fs.PathError{Op: "rename", Path: d.join(name), Err: err}
	}
	return nil
}

// Sync returns once the directory's names, owner and mode are on the disk.
func (d *Dir) Sync() error {
	file, err := d.open()
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// Inode is the directory's number in its filesystem.
func (d *Dir) Inode() uint64 { return d.info.Ino }

// Owner is the directory's user, as of when it was opened.
func (d *Dir) Owner() int { return int(d.info.Uid) }

// Close lets go of the directory.
func (d *Dir) Close() { _ = unix.Close(d.fd) }

func (d *Dir) open() (*os.File, error) {
	fd, err := unix.Openat(d.fd, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, d.failed("open", err)
	}
	return os.NewFile(uintptr(fd), d.path), nil
}

// names lists up to limit names, or with -1 all.
func (d *Dir) names(limit int) ([]string, error) {
	file, err := d.open()
	if err != nil {
		return nil, err
	}
	defer file.Close()
	names, err := file.Readdirnames(limit)
	if errors.Is(err, io.EOF) {
		return nil, nil
	}
	return names, err
}

func (d *Dir) stat(name string) (info unix.Stat_t, err error) {
	if err := unix.Fstatat(d.fd, name, &info, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return info, &fs.PathError{Op: "stat", Path: d.join(name), Err: err}
	}
	return info, nil
}

// chmod goes through /proc, since fchmod takes no descriptor that is only a path.
func (d *Dir) chmod(mode uint32) error {
	return d.failed("chmod", unix.Chmod(fmt.Sprint("/proc/self/fd/", d.fd), mode))
}

// join cuts a path short once it is too long for any use, or a very deep tree would take quadratic time.
func (d *Dir) join(name string) string {
	if len(d.path) > unix.PathMax {
		return d.path
	}
	return filepath.Join(d.path, name)
}

func (d *Dir) failed(op string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: d.path, Err: err}
}
