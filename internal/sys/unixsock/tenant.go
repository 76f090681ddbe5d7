package unixsock

import (
	"errors"
	"fmt"
	"io/fs"
	"net"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/dynuser"
)

// checkServer refuses a connection that went through a dynamic user's directory and ended at another
// user. A tenant could otherwise put a link in place of its socket, and have a gateway carry its
// requests to a neighbour or to the daemon.
func checkServer(conn *net.UnixConn, path string) error {
	tenant, err := tenantOver(path)
	if tenant == 0 {
		return err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var server *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { server, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return err
	}
	if server.Uid != tenant {
		return fmt.Errorf("%s is in a directory of uid %d, but leads to a server of uid %d: %w", path, tenant, server.Uid, fs.ErrPermission)
	}
	return nil
}

// tenantOver returns the first dynamic user that owns a directory on the way to path, or 0.
// The first is the one that the tenant cannot swap for anything else.
func tenantOver(path string) (uint32, error) {
	for end := 1; end < len(path); end++ {
		if path[end] != '/' {
			continue
		}
		var dir unix.Stat_t
		if err := unix.Stat(path[:end], &dir); err != nil {
			return 0, &fs.PathError{Op: "stat", Path: path[:end], Err: err}
		}
		if dynuser.Is(dir.Uid) {
			return dir.Uid, nil
		}
	}
	return 0, nil
}
