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
	// Count is how many it has. It is 0 if some were seen, but not all could be counted.
	Count int
	// Err says that it cannot tell.
	Err error
}

func counted(count int) Use { return Use{Connected: count > 0, Count: count} }

// Known returns the number of connections, or nil if that is not known.
func (use Use) Known() *int {
	if use.Err != nil || use.Connected && use.Count == 0 {
		return nil
	}
	return &use.Count
}

// plus adds up two looks. A connection that one has seen is use, whatever the other could not tell.
func (use Use) plus(other Use) Use {
	switch {
	case use.Known() != nil && other.Known() != nil:
		return counted(use.Count + other.Count)
	case use.Connected || other.Connected:
		return Use{Connected: true}
	}
	return Use{Err: cmp.Or(other.Err, use.Err)}
}

// socketUse is the Use of a Unix socket, and what a last look needs to know of a listener in another namespace.
type socketUse struct {
	Use
	// names is what that may have been bound to.
	names []string
	// desertedQueues has the inode of such a listener if a client has gone while it waited there.
	desertedQueues []uint64
}

// Connections looks at the socket and the port of each life, with one dump of each kind.
func (h *Host) Connections(lives []record.Life) []Use {
	table := h.newSocketTable()
	uses := make([]Use, len(lives))
	for i, life := range lives {
		uses[i] = table.use(life).Use
	}
	return uses
}

// LastLook is Connections for a life that is about to be stopped. It also asks the
// child's processes, since no dump shows a client in another network namespace.
func (h *Host) LastLook(life record.Life) Use {
	table := h.newSocketTable()
	if _, err := os.Stat(life.Socket); err != nil {
		return table.use(life).Use
	}
	// Finding the members is slow, so it comes before the dump, which must be as fresh as can be.
	members, err := h.Members(life.Tree)
	use := table.use(life)
	use.Err = cmp.Or(use.Err, err)
	if use.Connected || use.Err != nil {
		return use.Use
	}
	sockets, _ := table.unix() // The call of table.use would have returned its error.
	names := append(sockets.namesOf(life.Socket), use.names...)
	known := func(inode uint64) bool { return sockets.inodes[inode] || slices.Contains(use.desertedQueues, inode) }
	hidden := false
	for _, member := range members {
		connected, err := member.HasConnection(names, known)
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
		return h.useFromElsewhere(names)
	}
	return use.Use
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
	unix     func() (unixSockets, error)
	tcp      func() (tcpSockets, error)
	networks func() (networkSockets, error)
	members  func(proc.Tree) ([]proc.Identity, error)
}

const openStates = sockdiag.Listening | sockdiag.Handshaking | sockdiag.Established | sockdiag.HalfClosed | sockdiag.PeerClosed

type tcpSockets struct {
	byPort map[uint16][]sockdiag.TCPSocket
	// dialled counts the open connections by their far ends. Behind NAT, as a
	// container's published port may be, the client's end is all that shows.
	dialled map[netip.AddrPort]int
}

type unixSockets struct {
	inodes map[uint64]bool
	// byFile is nil if the dump does not say which file each socket was bound to.
	byFile map[uint32][]sockdiag.UnixSocket
	// The names are for such a dump, and for sockets whose files have been deleted.
	listenersByName map[string][]uint64
	clientsByName   map[string]int
}

func (h *Host) newSocketTable() socketTable {
	return socketTable{
		members:  h.Members,
		networks: sync.OnceValues(readNetworks),
		unix: sync.OnceValues(func() (unixSockets, error) {
			all, withFiles, err := sockdiag.Unix()
			return indexUnix(all, withFiles), err
		}),
		tcp: sync.OnceValues(func() (tcpSockets, error) {
			all, err := sockdiag.TCP(openStates)
			return indexTCP(all), err
		}),
	}
}

func indexUnix(all []sockdiag.UnixSocket, withFiles bool) unixSockets {
	table := unixSockets{inodes: make(map[uint64]bool, len(all)), listenersByName: map[string][]uint64{}, clientsByName: map[string]int{}}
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
		table.clientsByName[socket.Name] += socket.Clients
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
	table := tcpSockets{map[uint16][]sockdiag.TCPSocket{}, map[netip.AddrPort]int{}}
	for _, socket := range all {
		table.byPort[socket.Local.Port()] = append(table.byPort[socket.Local.Port()], socket)
		if socket.State == sockdiag.Established {
			table.dialled[socket.Remote]++
		}
	}
	return table
}

func (table socketTable) use(life record.Life) socketUse {
	use := table.socketUse(life)
	if life.Address() != "" {
		use.Use = use.plus(table.portUse(life))
	}
	return use
}

func (table socketTable) socketUse(life record.Life) socketUse {
	use, listed := table.dumpedUse(life)
	if listed || use.Err != nil {
		return socketUse{Use: use}
	}
	if _, err := probe.Bound(life.Socket); errors.Is(err, probe.ErrNoListener) {
		return socketUse{Use: use}
	} else if err != nil {
		return socketUse{Use: use.plus(Use{Err: err})}
	}
	sockets, _ := table.unix() // The call of dumpedUse would have returned its error.
	unplaced := Use{Err: fmt.Errorf("%s is served from a network namespace that is out of sight", life.Socket)}
	if sockets.byFile == nil {
		unplaced = table.useOfAnyListener(life, sockets)
		if unplaced.Connected {
			return socketUse{Use: unplaced}
		}
	}
	listeners, err := table.sandboxedListeners(life)
	switch {
	case err != nil:
		return socketUse{Use: use.plus(Use{Err: err})}
	case len(listeners) == 0:
		return socketUse{Use: use.plus(unplaced)}
	}
	sandboxed := table.sandboxedUse(life, listeners, sockets)
	sandboxed.Use = sandboxed.plus(use)
	return sandboxed
}

// dumpedUse is what the dump of our own namespace shows. Listed is false if that lacks the listener.
func (table socketTable) dumpedUse(life record.Life) (use Use, listed bool) {
	var file unix.Stat_t
	statErr := unix.Stat(life.Socket, &file)
	missing := errors.Is(statErr, unix.ENOENT)
	if missing && life.Ready.Kind != spec.ReadySocket {
		return Use{}, true
	}
	sockets, err := table.unix()
	switch {
	case err != nil:
		return Use{Err: err}, false
	case missing:
		return counted(sockets.clientsByName[life.Socket]), true
	case statErr != nil:
		return Use{Err: &fs.PathError{Op: "stat", Path: life.Socket, Err: statErr}}, false
	case sockets.byFile == nil:
		return counted(sockets.clientsByName[life.Socket]), len(sockets.listenersByName[life.Socket]) > 0
	}
	count := 0
	for _, socket := range sockets.byFile[uint32(file.Ino)] {
		// Some filesystems, such as btrfs, give stat another device than their own.
		if socket.Device == file.Dev || filepath.Base(socket.Name) == filepath.Base(life.Socket) {
			count += socket.Clients
			listed = listed || !socket.Accepted
		}
	}
	return counted(count), listed
}

// useOfAnyListener is for a dump that has only the name that each socket was
// bound to. That is another than the life's if the child used a relative path or a
// link, or renamed the file. Then every listener of the child counts.
func (table socketTable) useOfAnyListener(life record.Life, sockets unixSockets) Use {
	if sockets.clientsByName[life.Socket] > 0 {
		return counted(sockets.clientsByName[life.Socket])
	}
	members, err := table.members(life.Tree)
	listed := false
	for name, inodes := range sockets.listenersByName {
		inUse := sockets.clientsByName[name] > 0
		if listed && !inUse {
			continue
		}
		for _, member := range members {
			holds, holdsErr := member.HasSocket(inodes...)
			if holds && inUse {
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

// portUse looks for connections to the life's TCP address. If that has answered and yet
// no listener is listed, the child is out of sight, and so are its connections.
func (table socketTable) portUse(life record.Life) Use {
	all, err := table.tcp()
	if err != nil {
		return Use{Err: err}
	}
	name, number, _ := net.SplitHostPort(life.Address())
	port, _ := strconv.ParseUint(number, 10, 16)
	ip, _ := netip.ParseAddr(name)
	address := netip.AddrPortFrom(ip, uint16(port))
	sandboxed, err := table.sandboxedPort(life, address)
	count, listed := all.clientsAmong(slices.Concat(all.byPort[address.Port()], sandboxed), address)
	if err == nil && !listed && life.Ready.Kind == spec.ReadyTCP {
		err = fmt.Errorf("no listener for %s is in this network namespace, or within reach in the child's", life.Address())
	}
	return counted(max(count, all.dialled[address])).plus(Use{Err: err})
}

// clientsAmong counts the connections to address among sockets that have its port,
// and reports whether its listener is one of them.
func (all tcpSockets) clientsAmong(sockets []sockdiag.TCPSocket, address netip.AddrPort) (count int, listed bool) {
	listeners := map[netip.AddrPort]bool{}
	for _, socket := range sockets {
		if socket.State == sockdiag.Listening {
			listeners[socket.Local] = true
		}
	}
	// Another program may have the same port on another address.
	ip := address.Addr()
	anothers := func(local netip.AddrPort) bool {
		return ip.IsValid() && !ip.IsUnspecified() && local.Addr() != ip && !local.Addr().IsUnspecified() && local.Addr() != netip.IPv6Loopback() && listeners[local]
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
				count++
			}
		case socket.State&sockdiag.HalfClosed == 0, socket.Inode != 0:
			count++
		}
	}
	return count, listed
}
