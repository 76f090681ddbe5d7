package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// Use says whether a life has a connection, open or queued, whose peer has not gone.
type Use struct {
	Connected bool
	// Err says that it cannot tell.
	Err error
}

// Connections looks at the socket and the port of each life, with one dump of each kind.
func (h *Host) Connections(lives []record.Life) []Use {
	table := newSocketTable()
	uses := make([]Use, len(lives))
	for i, life := range lives {
		uses[i] = table.use(life)
	}
	return uses
}

// LastLook is Connections for a life that is about to be stopped. It also asks the
// child's processes, since no dump shows a client in another network namespace.
func (h *Host) LastLook(life record.Life) Use {
	table := newSocketTable()
	if _, err := os.Stat(life.Socket); err != nil {
		return table.use(life)
	}
	// This is slow, so it comes before the dump, which must be as fresh as can be.
	members, err := h.Members(life.Tree)
	use := table.use(life)
	if use.Err = cmp.Or(use.Err, err); use.Connected || use.Err != nil {
		return use
	}
	sockets, _ := table.unix() // which use has seen work
	for _, member := range members {
		if use.Connected, err = member.HasConnection(filepath.Base(life.Socket), func(inode uint64) bool { return sockets.inodes[inode] }); use.Connected {
			return Use{Connected: true}
		}
		use.Err = cmp.Or(use.Err, err)
	}
	return use
}

// socketTable dumps each kind of socket when it is first needed.
type socketTable struct {
	unix func() (unixSockets, error)
	tcp  func() (tcpSockets, error)
}

type tcpSockets struct {
	byPort map[uint16][]sockdiag.TCPSocket
	// dialled has the far end of each open connection. Behind NAT, as a
	// container's published port may be, the client's end is all that shows.
	dialled map[netip.AddrPort]bool
}

type unixSockets struct {
	inodes map[uint64]bool
	byFile map[uint32][]sockdiag.UnixSocket
	// namesInUse is for sockets whose files have been deleted.
	namesInUse map[string]bool
}

func newSocketTable() socketTable {
	return socketTable{
		unix: sync.OnceValues(func() (unixSockets, error) {
			all, err := sockdiag.Unix()
			table := unixSockets{make(map[uint64]bool, len(all)), make(map[uint32][]sockdiag.UnixSocket, len(all)), map[string]bool{}}
			for _, socket := range all {
				if table.inodes[socket.Inode] = true; socket.File != 0 {
					table.byFile[socket.File] = append(table.byFile[socket.File], socket)
				}
				if socket.InUse {
					table.namesInUse[socket.Name] = true
				}
			}
			return table, err
		}),
		tcp: sync.OnceValues(func() (tcpSockets, error) {
			all, err := sockdiag.TCP(sockdiag.Listening | sockdiag.Handshaking | sockdiag.Established | sockdiag.HalfClosed | sockdiag.PeerClosed)
			return indexTCP(all), err
		}),
	}
}

func indexTCP(all []sockdiag.TCPSocket) tcpSockets {
	table := tcpSockets{map[uint16][]sockdiag.TCPSocket{}, map[netip.AddrPort]bool{}}
	for _, socket := range all {
		table.byPort[socket.Local.Port()] = append(table.byPort[socket.Local.Port()], socket)
		if socket.State == sockdiag.Established {
			table.dialled[socket.Remote] = true
		}
	}
	return table
}

func (table socketTable) use(life record.Life) Use {
	use := table.socketUse(life)
	if address := life.Address(); address != "" && !use.Connected {
		if port := table.portUse(address, life.Ready.Kind == spec.ReadyTCP); port.Connected || port.Err != nil {
			return port
		}
	}
	return use
}

func (table socketTable) socketUse(life record.Life) Use {
	var file unix.Stat_t
	statErr := unix.Stat(life.Socket, &file)
	missing := errors.Is(statErr, unix.ENOENT)
	if missing && life.Ready.Kind != spec.ReadySocket {
		return Use{}
	}
	sockets, err := table.unix()
	if err != nil || missing {
		return Use{sockets.namesInUse[life.Socket], err}
	} else if statErr != nil {
		return Use{Err: &fs.PathError{Op: "stat", Path: life.Socket, Err: statErr}}
	}
	listed := false
	for _, socket := range sockets.byFile[uint32(file.Ino)] {
		// Some filesystems, such as btrfs, give stat another device than their own.
		if socket.Device == file.Dev || filepath.Base(socket.Name) == filepath.Base(life.Socket) {
			if listed = true; socket.InUse {
				return Use{Connected: true}
			}
		}
	}
	if !listed {
		if _, err := probe.Bound(life.Socket); !errors.Is(err, probe.ErrNoListener) {
			return Use{Err: cmp.Or(err, fmt.Errorf("%s is served from another network namespace", life.Socket))}
		}
	}
	return Use{}
}

// portUse cannot tell if it finds no listener where one has answered.
func (table socketTable) portUse(address string, hasAnswered bool) Use {
	all, err := table.tcp()
	name, number, _ := net.SplitHostPort(address)
	port, _ := strconv.ParseUint(number, 10, 16)
	ip, _ := netip.ParseAddr(name)
	if all.dialled[netip.AddrPortFrom(ip, uint16(port))] {
		return Use{Connected: true}
	}
	sockets, listed := all.byPort[uint16(port)], false
	// Another program may have the same port on another address.
	anothers := func(local netip.AddrPort) bool {
		return ip.IsValid() && !ip.IsUnspecified() && local.Addr() != ip && !local.Addr().IsUnspecified() && local.Addr() != netip.IPv6Loopback() &&
			slices.ContainsFunc(sockets, func(other sockdiag.TCPSocket) bool { return other.State == sockdiag.Listening && other.Local == local })
	}
	for _, socket := range sockets {
		switch {
		case anothers(socket.Local):
		case socket.State == sockdiag.Listening:
			listed = true
		case socket.State == sockdiag.PeerClosed:
			// A client on this host that has only finished sending still has its socket.
			if slices.ContainsFunc(all.byPort[socket.Remote.Port()], func(peer sockdiag.TCPSocket) bool {
				return peer.Local == socket.Remote && peer.Remote == socket.Local && peer.Inode != 0
			}) {
				return Use{Connected: true}
			}
		case socket.State&sockdiag.HalfClosed == 0, socket.Inode != 0:
			return Use{Connected: true}
		}
	}
	if err == nil && !listed && hasAnswered {
		err = fmt.Errorf("no listener for %s is in this network namespace", address)
	}
	return Use{Err: err}
}
