package probe

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"
)

// PortState says which servers could bind a port.
type PortState int

const (
	// PortFree is a port that any server can bind, on any address.
	PortFree PortState = iota
	// PortReusable can be bound only with SO_REUSEADDR, as is usual for a minute after a server has ended.
	PortReusable
	// PortTaken cannot be bound on some address.
	PortTaken
)

// Port tries a port in IPv4 and IPv6, since a server may bind either or both.
// It tries UDP too, which a server of DNS or QUIC binds under the same number.
func Port(port int) (PortState, error) {
	// No fork may carry a socket off, and keep the port.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	state := PortFree
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		for _, socketType := range []int{unix.SOCK_STREAM, unix.SOCK_DGRAM} {
			err := tryBind(family, socketType, port, false)
			if errors.Is(err, unix.EADDRINUSE) && socketType == unix.SOCK_STREAM {
				state = PortReusable
				err = tryBind(family, socketType, port, true)
			}
			// A child inherits our restrictions, so it can do without whatever is denied to us, except for TCP in IPv4.
			essential := family == unix.AF_INET && socketType == unix.SOCK_STREAM
			switch {
			case errors.Is(err, unix.EADDRINUSE):
				return PortTaken, nil
			case err != nil && (essential || !isUnavailable(err)):
				return PortTaken, fmt.Errorf("cannot try port %d: %w", port, explainFamily(err))
			}
		}
	}
	return state, nil
}

func tryBind(family, socketType, port int, reuse bool) error {
	fd, err := unix.Socket(family, socketType|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if reuse {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
			return err
		}
	}
	if family == unix.AF_INET6 {
		return unix.Bind(fd, &unix.SockaddrInet6{Port: port})
	}
	return unix.Bind(fd, &unix.SockaddrInet4{Port: port})
}

// isUnavailable is true of the errors with which a kernel or a sandbox refuses a whole kind of socket.
func isUnavailable(err error) bool {
	return errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EADDRNOTAVAIL) ||
		errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES)
}

func explainFamily(err error) error {
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return fmt.Errorf("%w: allow AF_INET, as in the unit's RestrictAddressFamilies", err)
	}
	return err
}
