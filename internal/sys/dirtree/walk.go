package dirtree

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"
)

// visitor is what a walk does. An error that says "no such file" only skips that file.
type visitor interface {
	// enter comes before a directory is listed, and leave after all that is in it.
	enter(dir *Dir) error
	leave(parent *Dir, name string, dir *Dir) error
	file(parent *Dir, name string, info unix.Stat_t) error
	// mount is told of a directory that is not entered.
	mount(path string) error
}

// level is a directory that a walk is in, with the names that it has yet to visit.
type level struct {
	name, path string
	file       fileID
	pending    []string
}

type fileID struct{ device, inode uint64 }

func idOf(info *unix.Stat_t) fileID { return fileID{uint64(info.Dev), info.Ino} } //nolint:unconvert // it is narrower on some machines

// walker keeps only the directory that it is in open, so no tree is too deep for it.
type walker struct {
	visitor
	mountID string
	dir     *Dir
	levels  []level
}

// walk visits all that is inside top, on top's own mount. It enters top, but does not leave it.
func walk(ctx context.Context, top *Dir, visit visitor) (err error) {
	w := walker{visitor: visit}
	if w.mountID, err = mountOf(top.fd); err != nil {
		return err
	}
	if err := visit.enter(top); err != nil {
		return err
	}
	if w.dir, err = top.Child("."); err != nil {
		return err
	}
	defer func() { w.dir.Close() }()
	if err := w.push(w.dir, "."); err != nil {
		return err
	}
	for ctx.Err() == nil {
		switch here := &w.levels[len(w.levels)-1]; {
		case len(here.pending) > 0:
			name := here.pending[0]
			here.pending = here.pending[1:]
			err = unlessGone(w.visit(name))
		case len(w.levels) > 1:
			err = w.climb()
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (w *walker) push(dir *Dir, name string) error {
	names, err := dir.names(-1)
	if err == nil {
		w.levels = append(w.levels, level{name: name, path: dir.path, file: idOf(&dir.info), pending: names})
	}
	return err
}

func (w *walker) visit(name string) error {
	info, err := w.dir.stat(name)
	if err != nil {
		return err
	}
	if !isDir(&info) {
		return w.file(w.dir, name, info)
	}
	child, err := w.dir.Child(name)
	if err != nil {
		return err
	}
	unused := child
	defer func() { unused.Close() }()
	if mountID, err := mountOf(child.fd); err != nil {
		return err
	} else if mountID != w.mountID {
		return w.mount(child.path)
	}
	if err := w.enter(child); err != nil {
		return err
	}
	if err := w.push(child, name); err != nil {
		return err
	}
	unused = w.dir
	w.dir = child
	return nil
}

// climb goes back up, unless the way now leads somewhere else.
func (w *walker) climb() error {
	done, above := w.levels[len(w.levels)-1], w.levels[len(w.levels)-2]
	parent, err := openDir(w.dir.fd, "..", above.path)
	if err != nil {
		return err
	}
	child := w.dir
	defer child.Close()
	w.dir = parent
	w.levels = w.levels[:len(w.levels)-1]
	if idOf(&parent.info) != above.file {
		return fmt.Errorf("%s was moved meanwhile: stop whatever uses it, and try again", child.path)
	}
	return unlessGone(w.leave(parent, done.name, child))
}
