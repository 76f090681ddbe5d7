// Package sockdiag lists sockets as the kernel knows them, through sock_diag(7),
// or from /proc where that is denied or missing. It sees those of this network
// namespace, whoever owns them, and through /proc those of others.
package sockdiag

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// States is a set of TCP states. A Unix socket uses the same numbers.
type States uint32

// The states that callers ask for.
const (
	Established States = 1 << unix.BPF_TCP_ESTABLISHED
	Handshaking States = 1 << unix.BPF_TCP_SYN_RECV
	HalfClosed  States = 1<<unix.BPF_TCP_FIN_WAIT1 | 1<<unix.BPF_TCP_FIN_WAIT2
	PeerClosed  States = 1 << unix.BPF_TCP_CLOSE_WAIT
	Listening   States = 1 << unix.BPF_TCP_LISTEN
)

// TCPSocket is one end of a connection, or a listener.
type TCPSocket struct {
	State         States
	Local, Remote netip.AddrPort
	// Inode is 0 for a socket that no process has: not yet accepted, or closed.
	Inode uint64
	UID   uint32
}

// TCP lists the IPv4 and IPv6 sockets in any of the states.
func TCP(states States) ([]TCPSocket, error) {
	sockets, diagErr := tcpFromNetlink(states)
	if diagErr == nil {
		return sockets, nil
	}
	sockets, err := tcpFromProc(ownTables, states)
	return sockets, bothFailed(diagErr, err)
}

// Available returns nil if sock_diag itself answers, for both TCP and Unix sockets.
func Available() error {
	if _, err := tcpFromNetlink(Listening); err != nil {
		return err
	}
	_, err := unixFromNetlink()
	return err
}

// bothFailed is nil if /proc has made up for sock_diag.
func bothFailed(diagErr, procErr error) error {
	if procErr == nil {
		return nil
	}
	return fmt.Errorf("cannot list sockets, through sock_diag (%w) or from /proc (%w): allow AF_NETLINK, or the reading of %s", diagErr, procErr, ownTables)
}

func tcpFromNetlink(states States) (sockets []TCPSocket, err error) {
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		request := make([]byte, 56) // struct inet_diag_req_v2
		request[0], request[1] = family, unix.IPPROTO_TCP
		binary.NativeEndian.PutUint32(request[4:], uint32(states))
		err := dump(request, 72, func(reply []byte) { // struct inet_diag_msg
			end := func(port, address int) netip.AddrPort {
				ip := netip.AddrFrom16([16]byte(reply[address:])).Unmap()
				if family == unix.AF_INET {
					ip = netip.AddrFrom4([4]byte(reply[address:]))
				}
				return netip.AddrPortFrom(ip, binary.BigEndian.Uint16(reply[port:]))
			}
			sockets = append(sockets, TCPSocket{
				State: 1 << reply[1], Local: end(4, 8), Remote: end(6, 24),
				UID: binary.NativeEndian.Uint32(reply[64:]), Inode: uint64(binary.NativeEndian.Uint32(reply[68:])),
			})
		})
		if err != nil {
			return nil, err
		}
	}
	return sockets, nil
}

// UnixSocket is a listener, or a socket that one has accepted, or any other.
type UnixSocket struct {
	Inode uint64
	// Name is the address that it, or its listener, was bound to.
	Name string
	// File is the low half of the inode of that file, and Device its filesystem's.
	// Both are 0 in a list from /proc.
	File      uint32
	Device    uint64
	Listening bool
	// Accepted is true of an end of a stream connection, but not in a list from /proc.
	Accepted bool
	// Clients counts its peer if that is still open, or such ones that wait in its queue.
	// A list from /proc has one entry with no inode for all that wait at a name.
	Clients int
}

// Unix lists the Unix sockets. One that was accepted is in its client's network namespace.
// WithFiles is false for a list from /proc, which knows sockets only by their names.
func Unix() (sockets []UnixSocket, withFiles bool, err error) {
	sockets, diagErr := unixFromNetlink()
	if diagErr == nil {
		return sockets, true, nil
	}
	sockets, err = unixFromProc(ownTables)
	return sockets, false, bothFailed(diagErr, err)
}

func unixFromNetlink() (sockets []UnixSocket, err error) {
	const name, file, peer, queue = 0, 1, 2, 3 // what is asked for as bits, and answered as types
	request := make([]byte, 24)                // struct unix_diag_req
	request[0] = unix.AF_UNIX
	binary.NativeEndian.PutUint32(request[4:], ^uint32(0))
	binary.NativeEndian.PutUint32(request[12:], 1<<name|1<<file|1<<peer|1<<queue)
	err = dump(request, 16, func(reply []byte) { // struct unix_diag_msg
		socket := UnixSocket{Inode: uint64(binary.NativeEndian.Uint32(reply[4:])), Listening: States(1)<<reply[2] == Listening}
		socket.Accepted = reply[1] != unix.SOCK_DGRAM && States(1)<<reply[2] == Established
		for rest := reply[16:]; len(rest) >= 4; {
			size := min(max(int(binary.NativeEndian.Uint16(rest)), 4), len(rest))
			switch kind, value := binary.NativeEndian.Uint16(rest[2:]), rest[4:size]; {
			case kind == name:
				socket.Name = unix.ByteSliceToString(value)
			case kind == file && len(value) >= 8:
				device := binary.NativeEndian.Uint32(value[4:]) // as the kernel has it
				socket.File, socket.Device = binary.NativeEndian.Uint32(value), unix.Mkdev(device>>20, device&(1<<20-1))
			case kind == peer, kind == queue: // inodes, which are 0 once closed
				for inode := range slices.Chunk(value, 4) {
					if slices.Max(inode) != 0 {
						socket.Clients++
					}
				}
			}
			rest = rest[min((size+3)&^3, len(rest)):]
		}
		sockets = append(sockets, socket)
	})
	return sockets, err
}

// dump sends one request, and calls each with every reply of at least size bytes.
func dump(request []byte, size int, each func(reply []byte)) error {
	if err := seccomp.Netlink.Check(); err != nil {
		return err
	}
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	header := unix.NlMsghdr{Len: uint32(unix.SizeofNlMsghdr + len(request)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST | unix.NLM_F_DUMP}
	message, _ := binary.Append(nil, binary.NativeEndian, header)
	if _, err := unix.Write(fd, append(message, request...)); err != nil {
		return err
	}
	for buffer := make([]byte, 32<<10); ; {
		n, err := unix.Read(fd, buffer)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if err != nil {
			return err
		}
		replies, err := syscall.ParseNetlinkMessage(buffer[:n])
		if err != nil {
			return err
		}
		for _, reply := range replies {
			switch last := reply.Header.Type == unix.NLMSG_DONE || reply.Header.Type == unix.NLMSG_ERROR; {
			case last && len(reply.Data) >= 4 && binary.NativeEndian.Uint32(reply.Data) != 0:
				return unix.Errno(-int32(binary.NativeEndian.Uint32(reply.Data)))
			case last:
				return nil
			case len(reply.Data) < size:
				return errors.New("the kernel's reply is too short")
			}
			each(reply.Data)
		}
	}
}
