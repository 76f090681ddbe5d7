// Package probe asks whether anything listens at an address. The answer has
// three values: a listener, ErrNoListener, or any other error, which means
// unknown and must never be taken for dead.
package probe

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// ErrNoListener says that nothing listens at the address now.
var ErrNoListener = errors.New("nothing listens")

// Socket connects to path, and returns the pid that called listen. That is 0
// for a process outside our pid namespace.
func Socket(path string) (pid int, err error) {
	err = Pinned(path, func(pinned string) error {
		pid, err = listenerOf(pinned, unix.SOCK_STREAM)
		if errors.Is(err, unix.EPROTOTYPE) {
			pid, err = listenerOf(pinned, unix.SOCK_SEQPACKET)
		}
		return err
	})
	if err != nil {
		return 0, classify(path, err)
	}
	return pid, nil
}

func listenerOf(path string, socketType int) (pid int, err error) {
	fd, err := open(socketType)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err := connect(fd, path); err != nil {
		return 0, err
	}
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return int(peer.Pid), nil
}

// Bound checks that some process has a socket bound at path, listening or not,
// and returns the file's inode. It connects with the wrong type of socket,
// which the kernel refuses only after finding the owner; so unlike Socket it
// wakes nobody and takes no place in the accept queue.
func Bound(path string) (inode uint64, err error) {
	var info unix.Stat_t
	if err := unix.Stat(path, &info); err != nil {
		return 0, classify(path, err)
	}
	fd, err := datagramSocket()
	if err == nil {
		err = connect(fd, path)
	}
	if err != nil && !errors.Is(err, unix.EPROTOTYPE) {
		return 0, classify(path, err)
	}
	return info.Ino, nil
}

// datagram is the one socket that Bound uses. A refused connect leaves it as it
// was, and making one for each look would cost more than the look.
var datagram struct {
	sync.Mutex
	fd   int
	made bool
}

func datagramSocket() (_ int, err error) {
	datagram.Lock()
	defer datagram.Unlock()
	if !datagram.made {
		datagram.fd, err = open(unix.SOCK_DGRAM)
		datagram.made = err == nil
	}
	return datagram.fd, err
}

// RemoveDead clears path for a new listener. It removes only a socket that no
// process owns, and must be called under the ID's lock.
func RemoveDead(path string) error {
	err := Pinned(filepath.Dir(path), func(dir string) error {
		pinned := filepath.Join(dir, filepath.Base(path))
		info, err := os.Lstat(pinned)
		if err != nil {
			return err
		}
		if info.Mode().Type() != fs.ModeSocket {
			return fmt.Errorf("%s is %s, not a socket: move it away or choose another socket path", path, describe(info.Mode()))
		}
		switch _, err := Bound(pinned); {
		case err == nil:
			return fmt.Errorf("another process has bound %s and does not listen yet: try again", path)
		case !errors.Is(err, ErrNoListener):
			return err
		}
		if err := unix.Unlink(pinned); err != nil {
			return &fs.PathError{Op: "remove", Path: path, Err: err}
		}
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func describe(mode fs.FileMode) string {
	switch mode.Type() {
	case 0:
		return "a regular file"
	case fs.ModeDir:
		return "a directory"
	case fs.ModeSymlink:
		return "a symlink"
	}
	return "a special file"
}

// TCP connects to HOST:PORT, and returns the two ends of that connection.
func TCP(ctx context.Context, address string) (ours, theirs netip.AddrPort, err error) {
	dialer := net.Dialer{Timeout: time.Second}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return ours, theirs, classify(address, err)
	}
	end := func(address net.Addr) netip.AddrPort {
		end := address.(*net.TCPAddr).AddrPort()
		return netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
	}
	return end(conn.LocalAddr()), end(conn.RemoteAddr()), conn.Close()
}

// open makes a socket that never blocks: a full accept queue gives EAGAIN.
func open(socketType int) (int, error) {
	return unix.Socket(unix.AF_UNIX, socketType|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
}

func connect(fd int, path string) error {
	return unixsock.WithAddress(path, func(address string) error {
		return unix.Connect(fd, &unix.SockaddrUnix{Name: address})
	})
}

func classify(address string, err error) error {
	switch {
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("%w at %s: the socket does not exist", ErrNoListener, address)
	case errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("%w at %s: connection refused", ErrNoListener, address)
	case errors.Is(err, unix.EPROTOTYPE):
		return fmt.Errorf("cannot probe %s: a datagram socket takes no connections, so choose another kind of readiness (%w)", address, err)
	case errors.Is(err, unix.EAGAIN):
		return fmt.Errorf("cannot probe %s: its accept queue is full (%w)", address, err)
	}
	return fmt.Errorf("cannot probe %s: %w", address, err)
}
