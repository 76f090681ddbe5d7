package proc

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// HasConnection reports whether the process has a Unix connection with a live peer
// that was accepted at an address with the base name of one of names, or a listener
// there with a queue. It leaves out the sockets that are known.
// It is ErrHidden if its descriptors may not be seen, or not be copied.
func (id Identity) HasConnection(names []string, known func(inode uint64) bool) (bool, error) {
	return anyDescriptor(id.PID, func(d descriptor) (bool, error) {
		if d.socket() == 0 || known(d.socket()) {
			return false, nil
		}
		return id.isConnection(d, names)
	})
}

func (id Identity) isConnection(d descriptor, names []string) (bool, error) {
	protocol := make([]byte, 32)
	if _, err := unix.Getxattr(d.path(), "system.sockprotoname", protocol); err != nil || !bytes.HasPrefix(protocol, []byte("UNIX")) {
		return false, err
	}
	number, _ := strconv.Atoi(d.number)
	socket, err := id.borrow(number)
	if errors.Is(err, ErrGone) || errors.Is(err, unix.EBADF) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("cannot look at a socket of pid %d: %s: %w", id.PID, err.Error(), ErrHidden)
	}
	defer unix.Close(socket)
	name, err := unix.Getsockname(socket)
	if err != nil {
		return false, err
	}
	address, _ := name.(*unix.SockaddrUnix)
	if address == nil || !slices.ContainsFunc(names, func(name string) bool { return filepath.Base(name) == filepath.Base(address.Name) }) {
		return false, nil
	}
	listening, err := unix.GetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_ACCEPTCONN)
	if err != nil {
		return false, err
	}
	state := []unix.PollFd{{Fd: int32(socket), Events: unix.POLLIN}}
	_, pollErr := unix.Poll(state, 0) // after a failure a client counts as there
	if listening != 0 {
		return pollErr != nil || state[0].Revents&unix.POLLIN != 0, nil
	}
	_, unconnected := unix.Getpeername(socket)
	return unconnected == nil && state[0].Revents&unix.POLLHUP == 0, nil
}

// borrow returns a copy of one of the process's descriptors.
func (id Identity) borrow(fd int) (int, error) {
	if err := seccomp.PidfdGetfd.Check(); err != nil {
		return -1, err
	}
	pidfd, err := id.open()
	if err != nil {
		return -1, err
	}
	defer unix.Close(pidfd)
	return unix.PidfdGetfd(pidfd, fd, 0)
}
