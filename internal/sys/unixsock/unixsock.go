// Package unixsock reaches Unix sockets whose paths are too long for the kernel.
package unixsock

import (
	"context"
	"fmt"
	"io/fs"
	"net"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// MaxPath is the longest path that fits in a socket address.
const MaxPath = 107

// WithAddress calls use with an address that stands for path during the call.
func WithAddress(path string, use func(address string) error) error {
	if len(path) <= MaxPath {
		return use(path)
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: filepath.Dir(path), Err: err}
	}
	defer unix.Close(dir)
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path)))
}

// Dial connects to the stream socket at path.
func Dial(ctx context.Context, path string) (conn net.Conn, err error) {
	err = WithAddress(path, func(address string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", address)
		return err
	})
	if err != nil {
		return nil, err
	}
	if err := checkServer(conn.(*net.UnixConn), path); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

// Listen listens at path. Closing the listener leaves the file alone, since by
// then it may be a successor's.
func Listen(path string) (listener *net.UnixListener, err error) {
	err = WithAddress(path, func(address string) error {
		listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		return err
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	return listener, nil
}
