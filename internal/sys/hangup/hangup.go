// Package hangup looks at what has become of the other end of a TCP or Unix
// connection, without reading from it. On the wire, a peer that has closed is
// just like one that has only finished writing and still wants an answer.
// Whatever cannot be told is reported as false.
package hangup

import (
	"net"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// Broken reports whether the connection has been reset or has timed out, and no
// read or write has met that error yet.
func Broken(conn net.Conn) bool { return polled(conn, unix.POLLERR) }

// Finished reports whether the peer will send no more than has arrived.
func Finished(conn net.Conn) bool { return polled(conn, unix.POLLRDHUP) }

// Drained reports whether all that has arrived has been read.
func Drained(conn net.Conn) bool {
	return ask(conn, func(fd int) bool {
		unread, err := unix.IoctlGetInt(fd, unix.SIOCINQ)
		return err == nil && unread == 0
	})
}

// ByServer reports whether the server that we dialled on this host has closed its end.
func ByServer(conn net.Conn) bool {
	theirs, isTCP := conn.RemoteAddr().(*net.TCPAddr)
	if !isTCP {
		return polled(conn, unix.POLLHUP)
	}
	if !theirs.IP.IsLoopback() {
		return false
	}
	ours := conn.LocalAddr().(*net.TCPAddr)
	sockets, err := sockdiag.TCP(^sockdiag.Listening)
	return err == nil && !slices.ContainsFunc(sockets, func(s sockdiag.TCPSocket) bool {
		return int(s.Local.Port()) == theirs.Port && int(s.Remote.Port()) == ours.Port && s.Inode != 0
	})
}

// ByClient reports whether a client on this host has closed its end of a TCP
// connection. Its socket must be seen to have no owner, since one that is not
// listed may be behind a translated address.
func ByClient(conn net.Conn) bool {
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

func polled(conn net.Conn, event int16) bool {
	return ask(conn, func(fd int) bool {
		fds := []unix.PollFd{{Fd: int32(fd), Events: event}}
		_, err := unix.Poll(fds, 0)
		return err == nil && fds[0].Revents&event != 0
	})
}

// ask takes neither the reader's lock nor the writer's, so it may run beside both.
func ask(conn net.Conn, question func(fd int) bool) (answer bool) {
	socket, isSocket := conn.(syscall.Conn)
	if !isSocket {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) { answer = question(int(fd)) })
	return err == nil && answer
}
