// Package hangup looks at what has become of the other end of a TCP or Unix
// connection, without reading from it. On the wire, a peer that has closed is
// just like one that has only finished writing and still wants an answer.
// Whatever cannot be told is reported as false.
package hangup

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// Broken reports whether the connection has been reset or has timed out, and no
// read or write has met that error yet; or whether we have closed it ourselves.
func Broken(conn net.Conn) bool { return polled(conn, unix.POLLERR) }

// Over reports whether nothing more can pass either way, as after a reset, whoever has met it.
func Over(conn net.Conn) bool { return polled(conn, unix.POLLERR|unix.POLLHUP) }

// Finished reports whether the peer will send no more than has arrived.
func Finished(conn net.Conn) bool { return polled(conn, unix.POLLRDHUP) }

// Readable reports whether a read would not wait.
func Readable(conn net.Conn) bool { return polled(conn, unix.POLLIN) }

// Drained reports whether all that has arrived has been read.
func Drained(conn net.Conn) bool {
	unread, err := queued(conn, unix.SIOCINQ)
	return err == nil && unread == 0
}

// HasUnread reports whether at least size bytes have arrived and not been read.
func HasUnread(conn net.Conn, size int) bool {
	unread, err := queued(conn, unix.SIOCINQ)
	return err == nil && unread >= size
}

// Acknowledged reports whether the peer's kernel has all that was written.
func Acknowledged(conn net.Conn) bool {
	unacknowledged, err := queued(conn, unix.SIOCOUTQ)
	return err == nil && unacknowledged == 0
}

// Stalled reports whether a TCP peer has not taken all, or takes no more, so that a FIN might not reach it.
func Stalled(conn net.Conn) bool {
	var info *unix.TCPInfo
	err := control(conn, func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	return err == nil && (info.Notsent_bytes > 0 || info.Unacked > 0 || info.Snd_wnd == 0)
}

// Probe sends one byte if that needs no wait, and reports whether it did. A peer that has closed replies with a reset.
func Probe(conn net.Conn, next byte) bool {
	return control(conn, func(fd int) error {
		return unix.Sendmsg(fd, []byte{next}, nil, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	}) == nil
}

// ByServer reports whether the server that we dialled on this host has closed its end.
func ByServer(conn net.Conn) bool {
	if _, isTCP := conn.RemoteAddr().(*net.TCPAddr); !isTCP {
		return Over(conn)
	}
	return Broken(conn) || isDisowned(conn)
}

// ByClient reports whether a client on this host has closed its end of a TCP connection.
func ByClient(conn net.Conn) bool { return isDisowned(conn) }

// isDisowned must see that the peer's socket has no owner, since one that is not
// listed may be behind a translated address.
func isDisowned(conn net.Conn) bool {
	ours, theirs := endpoint(conn.LocalAddr()), endpoint(conn.RemoteAddr())
	if !theirs.IsValid() || !theirs.Addr().IsLoopback() && theirs.Addr() != ours.Addr() {
		return false
	}
	sockets, err := sockdiag.TCP(sockdiag.HalfClosed)
	return err == nil && slices.ContainsFunc(sockets, func(s sockdiag.TCPSocket) bool {
		return s.Local == theirs && s.Remote == ours && s.Inode == 0
	})
}

func endpoint(address net.Addr) netip.AddrPort {
	tcp, isTCP := address.(*net.TCPAddr)
	if !isTCP {
		return netip.AddrPort{}
	}
	both := tcp.AddrPort()
	return netip.AddrPortFrom(both.Addr().Unmap().WithZone(""), both.Port())
}

func polled(conn net.Conn, events int16) bool {
	fds := []unix.PollFd{{Events: events}}
	err := control(conn, func(fd int) error {
		fds[0].Fd = int32(fd)
		for {
			if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
				return err
			}
		}
	})
	if errors.Is(err, net.ErrClosed) {
		return events&unix.POLLERR != 0
	}
	return err == nil && fds[0].Revents&events != 0
}

func queued(conn net.Conn, queue uint) (size int, err error) {
	err = control(conn, func(fd int) (err error) {
		size, err = unix.IoctlGetInt(fd, queue)
		return err
	})
	return size, err
}

// control takes neither the reader's lock nor the writer's, so it may run beside both.
func control(conn net.Conn, use func(fd int) error) error {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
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
