package proc

import (
	"bytes"
	"cmp"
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
	return anyDescriptor(pid, func(fd, target string) (bool, error) {
		if handedOut, err := isHandedOut(pid, fd, target); !handedOut {
			return false, err
		}
		var info unix.Stat_t
		err := unix.Stat(procPath(pid, "fd/"+fd), &info)
		return err == nil && slices.Contains(files, fileID{info.Dev, info.Ino}), err
	})
}

// isHandedOut reports whether a descriptor looks like an output or a witness.
// That is asked before any stat, which could hang on someone's network mount.
func isHandedOut(pid int, fd, target string) (bool, error) {
	if !strings.HasPrefix(target, "/") {
		return false, nil
	}
	details, err := readProc(pid, "fdinfo/"+fd)
	_, row, _ := bytes.Cut(details, []byte("flags:"))
	var flags int
	_, _ = fmt.Sscanf(string(row), "%o", &flags)
	const output = outputMark | unix.O_APPEND
	return flags&output == output || bytes.Contains(details, []byte("OFDLCK")), err
}

// HasOpen reports whether the process can be seen to share the witness at path.
func HasOpen(process Identity, path string) bool {
	files, _ := Tree{Locked: []string{path}}.files()
	holds, _ := holdsAny(process.PID, files)
	return holds
}

// anyDescriptor is false for a process whose descriptors are not ours to see.
func anyDescriptor(pid int, match func(fd, target string) (bool, error)) (bool, error) {
	failed := func(err error) bool {
		return err != nil && !vanished(err) && !errors.Is(err, ErrGone) && !errors.Is(err, fs.ErrPermission)
	}
	dir := procPath(pid, "fd/")
	fds, err := dirNames(dir)
	if failed(err) {
		return false, err
	}
	for _, fd := range fds {
		var matches bool
		target, err := os.Readlink(dir + fd)
		if err == nil {
			matches, err = match(fd, target)
		}
		if matches || failed(err) && !errors.Is(err, unix.ENAMETOOLONG) {
			return matches, err
		}
	}
	return false, nil
}

// HidesDescriptors reports whether we may not see what the process has open.
func (id Identity) HidesDescriptors() bool {
	_, err := os.Readlink(procPath(id.PID, "exe")) // which takes the same right
	return errors.Is(err, fs.ErrPermission)
}

// HasSocket reports whether the process can be seen to hold one of the sockets.
func (id Identity) HasSocket(inodes ...uint64) (bool, error) {
	return anyDescriptor(id.PID, func(_, target string) (bool, error) {
		number, isSocket := strings.CutPrefix(target, "socket:[")
		inode, _ := strconv.ParseUint(strings.TrimSuffix(number, "]"), 10, 64)
		return isSocket && slices.Contains(inodes, inode), nil
	})
}

// HoldersOf lists the visible processes that have one of the sockets open. It is slow.
func HoldersOf(inodes ...uint64) ([]Identity, error) {
	if len(inodes) == 0 {
		return nil, nil
	}
	return search(func(id Identity) (bool, error) { return id.HasSocket(inodes...) })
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
	_, err = anyDescriptor(id.PID, func(fd, target string) (bool, error) {
		named := strings.HasPrefix(target, path)
		if handedOut, err := isHandedOut(id.PID, fd, target); !named && !handedOut || target == path {
			return false, err
		}
		// The process can change what its descriptor is, so check it again as ours.
		pinned, err := unix.Open(procPath(id.PID, "fd/"+fd), unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return false, err
		}
		defer unix.Close(pinned)
		var info unix.Stat_t
		err = unix.Fstat(pinned, &info)
		if known := info.Dev == dir.Dev && info.Ino == inode; err != nil || info.Mode&unix.S_IFMT != unix.S_IFREG || !known && (info.Nlink != 0 || !named) {
			return false, err
		}
		ours := fmt.Sprint("/proc/self/fd/", pinned)
		if again, err := os.Readlink(ours); again != target {
			return false, err
		}
		file, err = os.OpenFile(ours, unix.O_PATH, 0)
		return err == nil, err
	})
	return file, err
}

// HasConnection reports whether the process has a Unix connection with a live
// peer that was accepted at an address with this base name, leaving out the
// sockets that are known. It takes the right to trace, if there is any to ask about.
func (id Identity) HasConnection(base string, known func(inode uint64) bool) (bool, error) {
	var failed error
	found, err := anyDescriptor(id.PID, func(fd, target string) (bool, error) {
		var inode uint64
		if _, err := fmt.Sscanf(target, "socket:[%d]", &inode); err != nil || known(inode) {
			return false, nil
		}
		protocol := make([]byte, 32)
		if _, err := unix.Getxattr(procPath(id.PID, "fd/"+fd), "system.sockprotoname", protocol); err != nil || !bytes.HasPrefix(protocol, []byte("UNIX")) {
			return false, err
		}
		number, _ := strconv.Atoi(fd)
		socket, err := id.borrow(number)
		if err != nil {
			if !errors.Is(err, ErrGone) && !errors.Is(err, unix.EBADF) && !errors.Is(err, unix.ESRCH) {
				failed = fmt.Errorf("cannot look at a socket of pid %d: %w", id.PID, err)
			}
			return false, nil
		}
		defer unix.Close(socket)
		name, _ := unix.Getsockname(socket)
		address, _ := name.(*unix.SockaddrUnix)
		_, unconnected := unix.Getpeername(socket)
		state := []unix.PollFd{{Fd: int32(socket)}}
		_, _ = unix.Poll(state, 0)
		return address != nil && filepath.Base(address.Name) == base && unconnected == nil && state[0].Revents&unix.POLLHUP == 0, nil
	})
	if found {
		return true, nil
	}
	return false, cmp.Or(err, failed)
}

// borrow returns a copy of one of the process's descriptors.
func (id Identity) borrow(fd int) (int, error) {
	pidfd, err := id.open()
	if err != nil {
		return -1, err
	}
	defer unix.Close(pidfd)
	return unix.PidfdGetfd(pidfd, fd, 0)
}
