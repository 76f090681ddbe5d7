package proc

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

type fileID struct{ device, inode uint64 }

// files identifies those of the tree's files that exist.
func (tree Tree) files() (files []fileID, err error) {
	for _, path := range append([]string{tree.Output}, tree.Locked...) {
		var info unix.Stat_t
		if err := unix.Stat(path, &info); err == nil {
			files = append(files, fileID{info.Dev, info.Ino})
		} else if !errors.Is(err, unix.ENOENT) {
			return nil, &fs.PathError{Op: "stat", Path: path, Err: err}
		}
	}
	return files, nil
}

// holdsAny reports whether pid shares the descriptor that one of files was
// handed out with. Merely having one open, as `tail -f` does, is not enough.
func holdsAny(pid int, files []fileID) (bool, error) {
	if len(files) == 0 {
		return false, nil
	}
	return anyDescriptor(pid, func(d descriptor) (bool, error) {
		if handedOut, err := d.isHandedOut(); !handedOut {
			return false, err
		}
		var info unix.Stat_t
		err := unix.Stat(d.path(), &info)
		return err == nil && slices.Contains(files, fileID{info.Dev, info.Ino}), err
	})
}

// descriptor is one that another process has open.
type descriptor struct {
	// thread is the one that it was seen through, as a rule the first.
	thread int
	// number is its name under /proc, and target what that links to.
	number, target string
}

func (d descriptor) path() string { return procPath(d.thread, "fd/"+d.number) }

// socket returns the inode of a socket, and 0 for anything else.
func (d descriptor) socket() uint64 {
	number, isSocket := strings.CutPrefix(d.target, "socket:[")
	if !isSocket {
		return 0
	}
	inode, _ := strconv.ParseUint(strings.TrimSuffix(number, "]"), 10, 64)
	return inode
}

// isHandedOut reports whether a descriptor looks like an output or a witness.
// That is asked before any stat, which could hang on someone's network mount.
func (d descriptor) isHandedOut() (bool, error) {
	if !strings.HasPrefix(d.target, "/") {
		return false, nil
	}
	flags, details, err := d.details()
	const output = outputMark | unix.O_APPEND
	return flags&output == output || bytes.Contains(details, []byte("OFDLCK")), err
}

// HasOpen reports whether the process can be seen to share the witness at path.
// False proves nothing.
func HasOpen(process Identity, path string) bool {
	files, _ := Tree{Locked: []string{path}}.files()
	holds, _ := holdsAny(process.PID, files)
	return holds
}

// anyDescriptor reports whether the process has a descriptor that matches. It is
// ErrHidden if we may not see them, not even as the process's own user.
func anyDescriptor(pid int, match func(descriptor) (bool, error)) (bool, error) {
	found, err := matchDescriptors(pid, match)
	var owner unix.Stat_t
	if errors.Is(err, ErrHidden) && unix.Stat(procPath(pid, ""), &owner) == nil {
		_ = asOwnerOf(&owner, func() { found, err = matchDescriptors(pid, match) }) // or else the refusal stands
	}
	return found, err
}

func matchDescriptors(pid int, match func(descriptor) (bool, error)) (bool, error) {
	thread, numbers, err := listDescriptors(pid)
	if err != nil {
		return false, explainDescriptors(pid, err)
	}
	for _, number := range numbers {
		d := descriptor{thread: thread, number: number}
		matches := false
		if d.target, err = os.Readlink(d.path()); err == nil {
			matches, err = match(d)
		}
		if matches {
			return true, err
		}
		// No file of ours has a path that is too long to be read.
		if err != nil && !errors.Is(err, unix.ENAMETOOLONG) {
			if err := explainDescriptors(pid, err); err != nil {
				return false, err
			}
		}
	}
	return false, nil
}

// listDescriptors goes through another thread if the first has ended, and shows none.
func listDescriptors(pid int) (thread int, numbers []string, err error) {
	numbers, err = dirNames(procPath(pid, "fd"))
	if len(numbers) > 0 {
		return pid, numbers, err
	}
	if info, statErr := readStat(pid); statErr != nil || !info.zombie {
		return pid, nil, err
	}
	threads, err := dirNames(procPath(pid, "task"))
	for _, name := range threads {
		if thread, _ := strconv.Atoi(name); thread != pid {
			numbers, err = dirNames(procPath(thread, "fd"))
			return thread, numbers, err
		}
	}
	return pid, nil, err
}

// explainDescriptors is nil if a look failed only because there was nothing to see.
func explainDescriptors(pid int, err error) error {
	switch {
	case vanished(err), errors.Is(err, ErrGone):
		return hiddenOrNothing(pid)
	case !errors.Is(err, fs.ErrPermission):
		return err
	}
	// The kernel also refuses for its own threads, and for a process on its way out.
	info, err := readStat(pid)
	switch {
	case errors.Is(err, ErrGone), err == nil && info.flags&kernelThread != 0:
		return nil
	case err != nil:
		return err
	case info.flags&exiting != 0 && !info.zombie:
		return fmt.Errorf("pid %d is exiting: %w: %w", pid, ErrUnsettled, ErrHidden)
	}
	return fmt.Errorf("pid %d hides its descriptors (seeing them takes CAP_SYS_PTRACE): %w", pid, ErrHidden)
}

// HidesDescriptors reports whether we may not see what the process has open.
func (id Identity) HidesDescriptors() bool {
	_, err := anyDescriptor(id.PID, func(descriptor) (bool, error) { return true, nil })
	return errors.Is(err, ErrHidden)
}

// HasSocket reports whether the process can be seen to hold one of the sockets.
// False proves nothing of one that HidesDescriptors.
func (id Identity) HasSocket(inodes ...uint64) (bool, error) {
	holds, err := id.holdsSocket(inodes...)
	return holds, unlessHidden(err)
}

func (id Identity) holdsSocket(inodes ...uint64) (bool, error) {
	return anyDescriptor(id.PID, func(d descriptor) (bool, error) {
		return d.socket() != 0 && slices.Contains(inodes, d.socket()), nil
	})
}

// HoldersOf lists the visible processes that have one of the sockets open. It is
// slow. A socket that exists has a holder, whether or not this finds it.
func HoldersOf(inodes ...uint64) ([]Identity, error) {
	if len(inodes) == 0 {
		return nil, nil
	}
	holders, err := search(func(id Identity) (bool, error) { return id.holdsSocket(inodes...) })
	return holders, unlessHidden(err)
}

// SocketHolders is HoldersOf the socket that listens at path. It is for when
// the process that called listen has gone.
func SocketHolders(path string) ([]Identity, error) {
	inodes, err := ListeningAt(path)
	if err != nil {
		return nil, err
	}
	return HoldersOf(inodes...)
}

// ListeningAt lists the inodes of the listening sockets that were bound to path.
func ListeningAt(path string) ([]uint64, error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return nil, err
	}
	const listening = "00010000"
	var inodes []uint64
	for row := range strings.Lines(string(table)) {
		if fields := strings.Fields(row); len(fields) > 7 && fields[3] == listening && strings.HasSuffix(row, " "+path+"\n") {
			inode, _ := strconv.ParseUint(fields[6], 10, 64)
			inodes = append(inodes, inode)
		}
	}
	return inodes, nil
}

// OpenMoved pins the file that was at path, and is now deleted or moved, through
// a process that still has it. Inode is the file's, or 0 if that is not known.
// It returns nil if the process cannot be seen to have it. The descriptor is
// O_PATH, since one for writing would pass for a process of the tree.
func (id Identity) OpenMoved(path string, inode uint64) (file *os.File, err error) {
	var dir unix.Stat_t
	if err := unix.Stat(filepath.Dir(path), &dir); err != nil && !errors.Is(err, unix.ENOENT) {
		return nil, err
	}
	_, err = anyDescriptor(id.PID, func(d descriptor) (bool, error) {
		named := strings.HasPrefix(d.target, path)
		handedOut, err := d.isHandedOut()
		if !named && !handedOut || d.target == path {
			return false, err
		}
		// The process can change what its descriptor is, so check it again as ours.
		pinned, err := unix.Open(d.path(), unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return false, err
		}
		defer unix.Close(pinned)
		var info unix.Stat_t
		if err := unix.Fstat(pinned, &info); err != nil {
			return false, err
		}
		sameInode := info.Dev == dir.Dev && info.Ino == inode
		deletedFromPath := named && info.Nlink == 0
		if info.Mode&unix.S_IFMT != unix.S_IFREG || !sameInode && !deletedFromPath {
			return false, nil
		}
		ours := fmt.Sprint("/proc/self/fd/", pinned)
		if again, err := os.Readlink(ours); again != d.target {
			return false, err
		}
		file, err = os.OpenFile(ours, unix.O_PATH, 0)
		return err == nil, err
	})
	return file, unlessHidden(err)
}
