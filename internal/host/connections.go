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
	"github.com/holdfast/holdfast/internal/sys/proc"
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
	table := h.newSocketTable()
	uses := make([]Use, len(lives))
	for i, life := range lives {
		uses[i] = table.use(life)
	}
	return uses
}

// LastLook is Connections for a life that is about to be stopped. It also asks the
// child's processes, since no dump shows a client in another network namespace.
func (h *Host) LastLook(life record.Life) Use {
	table := h.newSocketTable()
	if _, err := os.Stat(life.Socket); err != nil {
		return table.use(life)
	}
	// Finding the members is slow, so it comes before the dump, which must be as fresh as can be.
	members, err := h.Members(life.Tree)
	use := table.use(life)
	use.Err = cmp.Or(use.Err, err)
	if use.Connected || use.Err != nil {
		return use
	}
	sockets, _ := table.unix() // The call of table.use would have returned its error.
	hidden := false
	for _, member := range members {
		connected, err := member.HasConnection(filepath.Base(life.Socket), func(inode uint64) bool { return sockets.inodes[inode] })
		if connected {
			return Use{Connected: true}
		}
		if errors.Is(err, proc.ErrHidden) {
			hidden = true
		} else {
			use.Err = cmp.Or(use.Err, err)
		}
	}
	if use.Err == nil && hidden {
		return h.useFromElsewhere(sockets.namesOf(life.Socket))
	}
	return use
}

// useFromElsewhere is for a child that cannot be asked for its connections. It
// searches the other network namespaces, which is proof only if all are in sight.
func (h *Host) useFromElsewhere(names []string) Use {
	if connected, err := sockdiag.ConnectedElsewhere(names...); connected || err != nil {
		return Use{Connected: connected, Err: err}
	}
	namespace, err := h.Namespace()
	if err != nil {
		return Use{Err: err}
	}
	// Under hidepid, init is hidden along with the processes of all other users.
	if _, err := proc.Identify(1); err != nil || !namespace.IsInitial() {
		return Use{Err: errors.New("without CAP_SYS_PTRACE its descriptors cannot be seen, nor a client in another container: grant that, or give it a `port`")}
	}
	return Use{}
}

// socketTable dumps each kind of socket when it is first needed.
type socketTable struct {
	unix    func() (unixSockets, error)
	tcp     func() (tcpSockets, error)
	members func(proc.Tree) ([]proc.Identity, error)
}

type tcpSockets struct {
	byPort map[uint16][]sockdiag.TCPSocket
	// dialled has the far end of each open connection. Behind NAT, as a
	// container's published port may be, the client's end is all that shows.
	dialled map[netip.AddrPort]bool
}

type unixSockets struct {
	inodes map[uint64]bool
	// byFile is nil if the dump does not say which file each socket was bound to.
	byFile map[uint32][]sockdiag.UnixSocket
	// The names are for such a dump, and for sockets whose files have been deleted.
	listenersByName map[string][]uint64
	namesInUse      map[string]bool
}

func (h *Host) newSocketTable() socketTable {
	return socketTable{
		members: h.Members,
		unix: sync.OnceValues(func() (unixSockets, error) {
			all, withFiles, err := sockdiag.Unix()
			return indexUnix(all, withFiles), err
		}),
		tcp: sync.OnceValues(func() (tcpSockets, error) {
			all, err := sockdiag.TCP(sockdiag.Listening | sockdiag.Handshaking | sockdiag.Established | sockdiag.HalfClosed | sockdiag.PeerClosed)
			return indexTCP(all), err
		}),
	}
}

func indexUnix(all []sockdiag.UnixSocket, withFiles bool) unixSockets {
	table := unixSockets{inodes: make(map[uint64]bool, len(all)), listenersByName: map[string][]uint64{}, namesInUse: map[string]bool{}}
	if withFiles {
		table.byFile = make(map[uint32][]sockdiag.UnixSocket, len(all))
	}
	for _, socket := range all {
		table.inodes[socket.Inode] = true
		if withFiles && socket.File != 0 {
			table.byFile[socket.File] = append(table.byFile[socket.File], socket)
		}
		if socket.Listening {
			table.listenersByName[socket.Name] = append(table.listenersByName[socket.Name], socket.Inode)
		}
		if socket.InUse {
			table.namesInUse[socket.Name] = true
		}
	}
	return table
}

// namesOf lists the names under which the socket at path may appear in a dump.
func (sockets unixSockets) namesOf(path string) []string {
	names := []string{path}
	var file unix.Stat_t
	if unix.Stat(path, &file) == nil {
		for _, socket := range sockets.byFile[uint32(file.Ino)] {
			names = append(names, socket.Name)
		}
	}
	return names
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
	switch {
	case err != nil:
		return Use{Err: err}
	case missing:
		return Use{Connected: sockets.namesInUse[life.Socket]}
	case statErr != nil:
		return Use{Err: &fs.PathError{Op: "stat", Path: life.Socket, Err: statErr}}
	case sockets.byFile == nil:
		return table.useByName(life, sockets)
	}
	listed := false
	for _, socket := range sockets.byFile[uint32(file.Ino)] {
		// Some filesystems, such as btrfs, give stat another device than their own.
		if socket.Device == file.Dev || filepath.Base(socket.Name) == filepath.Base(life.Socket) {
			if socket.InUse {
				return Use{Connected: true}
			}
			listed = true
		}
	}
	if !listed {
		if _, err := probe.Bound(life.Socket); !errors.Is(err, probe.ErrNoListener) {
			return Use{Err: cmp.Or(err, fmt.Errorf("%s is served from another network namespace", life.Socket))}
		}
	}
	return Use{}
}

// useByName is socketUse for a dump that has only the name that each socket was
// bound to. That is another than the life's if the child used a relative path or a
// link, or renamed the file. Then every listener of the child counts.
func (table socketTable) useByName(life record.Life, sockets unixSockets) Use {
	if sockets.namesInUse[life.Socket] || len(sockets.listenersByName[life.Socket]) > 0 {
		return Use{Connected: sockets.namesInUse[life.Socket]}
	}
	if _, err := probe.Bound(life.Socket); errors.Is(err, probe.ErrNoListener) {
		return Use{}
	} else if err != nil {
		return Use{Err: err}
	}
	members, err := table.members(life.Tree)
	listed := false
	for name, inodes := range sockets.listenersByName {
		if listed && !sockets.namesInUse[name] {
			continue
		}
		for _, member := range members {
			holds, holdsErr := member.HasSocket(inodes...)
			if holds && sockets.namesInUse[name] {
				return Use{Connected: true}
			}
			listed = listed || holds
			err = cmp.Or(err, holdsErr)
		}
	}
	if err == nil && (!listed || slices.ContainsFunc(members, proc.Identity.HidesDescriptors)) {
		err = fmt.Errorf("sock_diag is not available, and /proc does not show which listener is at %s", life.Socket)
	}
	return Use{Err: err}
}

// portUse looks for connections to a TCP address. If that has answered and yet no
// listener is listed, the child is out of sight, and so are its connections.
func (table socketTable) portUse(address string, hasAnswered bool) Use {
	all, err := table.tcp()
	name, number, _ := net.SplitHostPort(address)
	port, _ := strconv.ParseUint(number, 10, 16)
	ip, _ := netip.ParseAddr(name)
	if all.dialled[netip.AddrPortFrom(ip, uint16(port))] {
		return Use{Connected: true}
	}
	sockets := all.byPort[uint16(port)]
	listed := false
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
