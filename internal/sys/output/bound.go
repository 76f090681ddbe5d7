// Package output bounds and reads the files that children write to.
//
// A child appends to its file directly, so its output never depends on the
// daemon. Old output is dropped by punching a hole at the front. Rotation would
// need the child to reopen the file, and copy-then-truncate loses lines; a hole
// does neither, and keeps every offset valid for readers.
package output

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fswatch"
)

// Limit is the disk space that one ID's output may use.
const Limit = 10 << 20

// Trim frees the oldest part of the file if it uses more than limit.
func Trim(path string, limit int64) error {
	var info unix.Stat_t
	if err := unix.Stat(path, &info); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil || info.Blocks*512 <= limit {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	// Cut to well below the limit, so that the next line does not cause another.
	const block = 4096
	hole := (info.Size - limit*3/4) / block * block
	if hole <= 0 {
		return nil
	}
	if err := unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, hole); err != nil {
		return fmt.Errorf("cannot trim %s: %w", path, err)
	}
	return nil
}

// Bound keeps a file within its limit. It costs nothing while the child is
// silent, and a few looks a second however much the child prints.
type Bound struct {
	path    string
	limit   int64
	watcher *fswatch.Watcher
	failed  func(error)
	// reopen finds the file once it has lost its name. Moved is what it found.
	reopen func(inode uint64) (*os.File, error)
	moved  *os.File

	mu      sync.Mutex
	timer   *time.Timer
	unwatch func() // nil unless waiting for a write
	size    int64
	inode   uint64
	closed  bool
	timed   bool
}

// Keep bounds the file at path until Close. It reports the first error to failed.
func Keep(path string, limit int64, watcher *fswatch.Watcher, failed func(error)) *Bound {
	b := &Bound{path: path, limit: limit, watcher: watcher, failed: failed, inode: inodeOf(path)}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timer = time.AfterFunc(busyPause, b.look)
	return b
}

// IfMoved says how to open the file through a process that still writes to it.
func (b *Bound) IfMoved(open func(inode uint64) (*os.File, error)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reopen = open
}

// KeepTimes has each look note how far the file has got, for CopyTimed.
func (b *Bound) KeepTimes() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timed = true
}

const (
	busyPause  = 50 * time.Millisecond
	quietPause = 500 * time.Millisecond
)

func (b *Bound) look() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return
	}
	b.stopWatching()
	b.followMove()
	grown := b.growth()
	b.trim()
	switch {
	case grown > b.limit/100:
		b.timer.Reset(busyPause)
	case grown != 0, b.moved != nil:
		b.timer.Reset(quietPause)
	default:
		var watching bool
		b.unwatch, watching = b.watcher.Watch(b.path, sync.OnceFunc(func() { b.timer.Reset(0) }))
		// A write just before the watch began raised no event.
		if !watching || b.growth() != 0 || inodeOf(b.path) != b.inode {
			b.timer.Reset(quietPause)
		}
	}
}

// followMove goes on with the file that the child has, whatever is at its path now.
func (b *Bound) followMove() {
	before := b.inode
	if b.inode = inodeOf(b.path); b.inode == before && b.inode != 0 || b.moved != nil || b.reopen == nil {
		return
	}
	file, err := b.reopen(before)
	if file != nil {
		err = fmt.Errorf("%s was deleted or moved, so what the child prints cannot be read until it restarts", b.path)
		b.moved, b.path = file, fmt.Sprint("/proc/self/fd/", file.Fd())
	}
	if err != nil && b.failed != nil {
		b.failed(err)
	}
	if file == nil && err == nil && b.inode == 0 {
		b.reopen = nil // nothing writes to it, and a search is dear
	}
}

func inodeOf(path string) uint64 {
	var info unix.Stat_t
	_ = unix.Stat(path, &info)
	return info.Ino
}

func (b *Bound) growth() int64 {
	before := b.size
	if b.size = Size(b.path); b.size != before && b.timed && b.moved == nil {
		b.report(addMark(b.path))
	}
	return b.size - before
}

func (b *Bound) trim() { b.report(Trim(b.path, b.limit)) }

func (b *Bound) report(err error) {
	if err != nil && b.failed != nil {
		b.failed(err)
		b.failed = nil
	}
}

func (b *Bound) stopWatching() {
	if b.unwatch != nil {
		b.unwatch()
		b.unwatch = nil
	}
}

// Close trims the file once more and lets go of it.
func (b *Bound) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.closed = true
	b.stopWatching()
	b.timer.Stop()
	b.growth()
	b.trim()
	if b.moved != nil {
		_ = b.moved.Close()
	}
}

// Size returns the offset of the file's end, or 0 if there is no file.
func Size(path string) int64 {
	var info unix.Stat_t
	_ = unix.Stat(path, &info)
	return info.Size
}
