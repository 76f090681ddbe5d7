package gateway

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

func closeWrite(conn any) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// eventsOf polls a socket without waiting. If it cannot tell, nothing has happened.
func eventsOf(conn net.Conn) int16 {
	polled := []unix.PollFd{{Events: unix.POLLIN | unix.POLLRDHUP}}
	err := control(conn, func(fd int) error {
		polled[0].Fd = int32(fd)
		for {
			if _, err := unix.Poll(polled, 0); !errors.Is(err, unix.EINTR) {
				return err
			}
		}
	})
	if errors.Is(err, net.ErrClosed) {
		return unix.POLLERR
	}
	return polled[0].Revents
}

func control(conn net.Conn, use func(fd int) error) error {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	if err := raw.Control(func(fd uintptr) { failure = use(int(fd)) }); err != nil {
		return err
	}
	return failure
}

func resetOnClose(conn net.Conn) {
	// It fails only if the connection is closed.
	_ = control(conn, func(fd int) error {
		return unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	})
}

// queued is the size of one of a socket's queues.
func queued(conn net.Conn, queue uint) (size int, err error) {
	err = control(conn, func(fd int) (err error) {
		size, err = unix.IoctlGetInt(fd, queue)
		return err
	})
	return size, err
}
