package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// From outside a pid namespace, nothing shows whether it still exists. So one
// process in it, the keeper, has a FIFO open for reading, which anyone can test.
// The kernel kills every process of a namespace when its pid 1 ends.
//
// A daemon that is pid 1 is its own keeper. Otherwise the keeper must outlive
// the daemon, so it is a shell that waits for a line. Its command line does not
// name holdfast, to keep it clear of a pkill.
const keeperScript = `trap '' HUP INT QUIT TERM USR1 USR2; read -r _`

// Keeper keeps this process's pid namespace on record as alive.
type Keeper struct {
	path string
	fifo *os.File
	done chan struct{}
}

// Keep makes sure that our namespace has a keeper, until Close, and marks it so.
// It must come before any tree is named. It returns nil where none is needed.
func (k *Tracker) Keep(parent *Parent, warn func(error)) (*Keeper, error) {
	own, err := k.Namespace()
	if err != nil || own.IsInitial() {
		return nil, err
	}
	keeper := &Keeper{path: k.keeperPath(*own), done: make(chan struct{})}
	if err = os.MkdirAll(k.Keepers, 0o700); err == nil {
		err = unix.Mkfifo(keeper.path, 0o600)
	}
	if err == nil || errors.Is(err, unix.EEXIST) {
		err = keeper.open(parent)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot keep %s: %w", keeper.path, err)
	}
	own.Kept = true
	go keeper.replace(parent, warn)
	return keeper, nil
}

func (k *Tracker) keeperPath(n Namespace) string { return filepath.Join(k.Keepers, n.Name()) }

func (k *Keeper) open(parent *Parent) (err error) {
	if os.Getpid() == 1 {
		k.fifo, err = os.OpenFile(k.path, os.O_RDWR, 0)
		return err
	}
	const writeEnd = os.O_WRONLY | unix.O_NONBLOCK
	if k.fifo, err = os.OpenFile(k.path, writeEnd, 0); errors.Is(err, unix.ENXIO) {
		if err = k.spawn(parent); err == nil {
			k.fifo, err = os.OpenFile(k.path, writeEnd, 0)
		}
	}
	return err
}

func (k *Keeper) spawn(parent *Parent) error {
	shell, err := parent.Spawn(Command{
		Path: "/bin/sh", Args: []string{"sh", "-c", keeperScript, "pid-namespace-keeper"}, Dir: "/",
		Open: func() (files Files, err error) {
			fd, err := unix.Open(k.path, unix.O_RDWR|unix.O_CLOEXEC, 0)
			if err == nil {
				files.Input = os.NewFile(uintptr(fd), k.path)
			}
			return files, err
		},
	}, Tree{})
	parent.Forget(shell)
	return err
}

// replace starts another keeper whenever one is killed.
func (k *Keeper) replace(parent *Parent, warn func(error)) {
	defer close(k.done)
	raw, err := k.fifo.SyscallConn()
	for err == nil {
		// The poller wakes a reader for an error too, such as the last reader's leaving.
		var unread bool
		look := func(fd uintptr) bool {
			fds := []unix.PollFd{{Fd: int32(fd)}}
			_, _ = unix.Poll(fds, 0)
			unread = fds[0].Revents&unix.POLLERR != 0
			return unread
		}
		_ = raw.Read(look)
		if err = raw.Control(func(fd uintptr) { look(fd) }); err == nil && unread {
			if err := k.spawn(parent); err != nil {
				warn(fmt.Errorf("cannot replace the keeper of this pid namespace: %w", err))
			}
		}
		if err == nil {
			time.Sleep(200 * time.Millisecond) // in case it cannot start, or dies at once
		}
	}
}

// Close leaves the keeper for the next daemon, unless nothing needs it.
func (k *Keeper) Close(needed bool) {
	_ = k.fifo.Close()
	<-k.done
	if !needed {
		DismissKeeper(k.path)
	}
}

// DismissKeeper ends the keeper of the FIFO at path, and removes that.
func DismissKeeper(path string) {
	if fifo, err := os.OpenFile(path, os.O_WRONLY|unix.O_NONBLOCK, 0); err == nil {
		_, _ = fifo.WriteString("\n")
		_ = fifo.Close()
	}
	_ = os.Remove(path)
}

// hasEnded reports whether a namespace can be seen to have ended.
func (k *Tracker) hasEnded(n Namespace) (bool, error) {
	if !n.Kept {
		return false, nil
	}
	return unread(k.keeperPath(n))
}

func unread(fifo string) (bool, error) {
	switch fd, err := unix.Open(fifo, unix.O_WRONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); {
	case errors.Is(err, unix.ENXIO):
		return true, nil
	case errors.Is(err, unix.ENOENT):
		return false, nil
	case err != nil:
		return false, &fs.PathError{Op: "open", Path: fifo, Err: err}
	default:
		return false, unix.Close(fd)
	}
}

// ForgetEndedNamespaces removes the FIFOs that have no keeper. No record may still need them.
func (k *Tracker) ForgetEndedNamespaces() {
	own, err := k.Namespace()
	names, _ := dirNames(k.Keepers)
	for _, name := range names {
		if ended, _ := unread(filepath.Join(k.Keepers, name)); ended && err == nil && name != own.Name() {
			_ = os.Remove(filepath.Join(k.Keepers, name))
		}
	}
}
