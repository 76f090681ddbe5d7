package dirtree

import (
	"context"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Delete deletes a directory in this one, if it is there, with all that it holds. It stops at a mount.
func (d *Dir) Delete(ctx context.Context, name string) error {
	top, err := d.Child(name)
	if err != nil {
		return unlessGone(err)
	}
	defer top.Close()
	if shares, err := d.sharesMount(top.fd); err != nil {
		return err
	} else if !shares {
		return mounted(top.path)
	}
	if err := walk(ctx, top, deleter{}); err != nil {
		return err
	}
	return d.unlink(name, unix.AT_REMOVEDIR)
}

func (d *Dir) sharesMount(fd int) (bool, error) {
	own, err := mountOf(d.fd)
	if err != nil {
		return false, err
	}
	other, err := mountOf(fd)
	return own == other, err
}

func (d *Dir) unlink(name string, flags int) error {
	if err := unix.Unlinkat(d.fd, name, flags); err != nil {
		return &fs.PathError{Op: "delete", Path: d.join(name), Err: err}
	}
	return nil
}

type deleter struct{}

// enter opens up a directory that we have closed to ourselves, as Go does with its module cache.
func (deleter) enter(dir *Dir) error {
	if dir.Owner() == os.Geteuid() && dir.info.Mode&0o700 != 0o700 {
		return dir.chmod(0o700)
	}
	return nil
}

func (deleter) leave(parent *Dir, name string, _ *Dir) error {
	return parent.unlink(name, unix.AT_REMOVEDIR)
}

func (deleter) file(parent *Dir, name string, _ unix.Stat_t) error { return parent.unlink(name, 0) }

func (deleter) mount(path string) error { return mounted(path) }
