package host

import (
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// A child with a network namespace of its own, as under bwrap --unshare-net, has a
// listener that our dump does not list. The kernel puts each Unix connection into its
// client's namespace, so the dump still has those that the child has accepted from
// here. The rest are in the tables of /proc, which know a socket only by its name.

// networkSockets is the Unix sockets of every network namespace in sight.
type networkSockets struct {
	own       sockdiag.Network
	listeners map[sockdiag.Network][]sockdiag.UnixSocket
	byName    map[string][]placedSocket
}

type placedSocket struct {
	sockdiag.UnixSocket
	network sockdiag.Network
}

func readNetworks() (networkSockets, error) {
	own, err := sockdiag.OwnNetwork()
	if err != nil {
		return networkSockets{}, err
	}
	all, err := sockdiag.UnixEverywhere()
	networks := networkSockets{own, map[sockdiag.Network][]sockdiag.UnixSocket{}, map[string][]placedSocket{}}
	for network, sockets := range all {
		for _, socket := range sockets {
			networks.byName[socket.Name] = append(networks.byName[socket.Name], placedSocket{socket, network})
			if socket.Listening {
				networks.listeners[network] = append(networks.listeners[network], socket)
			}
		}
	}
	return networks, err
}

// sandboxedListeners returns the listeners of other namespaces that may be the one at the life's socket.
func (table socketTable) sandboxedListeners(life record.Life) (listeners []sockdiag.UnixSocket, err error) {
	networks, err := table.networks()
	if err != nil {
		return nil, err
	}
	for _, socket := range networks.byName[life.Socket] {
		if socket.Listening && socket.network != networks.own {
			listeners = append(listeners, socket.UnixSocket)
		}
	}
	if len(listeners) > 0 {
		return listeners, nil
	}
	pids, err := table.pids(life)
	if err != nil {
		return nil, err
	}
	childsNetworks, err := sockdiag.OtherNetworks(pids)
	for _, network := range childsNetworks {
		listeners = append(listeners, networks.listeners[network]...)
	}
	// A sandbox may have the socket's directory at another path. If the child has
	// bound yet another name, and renamed the file, then any listener may be the one.
	hasOtherBase := func(socket sockdiag.UnixSocket) bool { return filepath.Base(socket.Name) != filepath.Base(life.Socket) }
	if sameBase := slices.DeleteFunc(slices.Clone(listeners), hasOtherBase); len(sameBase) > 0 {
		return sameBase, err
	}
	return listeners, err
}

func (table socketTable) pids(life record.Life) (pids []int, err error) {
	members, err := table.members(life.Tree)
	for _, member := range members {
		pids = append(pids, member.PID)
	}
	return pids, err
}

// sandboxedUse counts the connections to such listeners that the dump has not placed by their files.
func (table socketTable) sandboxedUse(life record.Life, listeners []sockdiag.UnixSocket, dump unixSockets) socketUse {
	networks, _ := table.networks() // There would be no listeners after an error.
	var use socketUse
	count := 0
	for _, listener := range listeners {
		if slices.Contains(use.names, listener.Name) {
			continue
		}
		use.names = append(use.names, listener.Name)
		for _, socket := range networks.byName[listener.Name] {
			queued := socket.Inode == 0
			switch {
			case queued && socket.Clients == 0:
				use.desertedQueues = append(use.desertedQueues, listener.Inode)
			case queued:
				count += socket.Clients
			case dump.byFile != nil && dump.inodes[socket.Inode]:
			// Each sandbox may have the same name for its socket, and talk to itself through
			// it. What was accepted elsewhere at such a name is left to the last look.
			case socket.network == networks.own, listener.Name == life.Socket:
				count += socket.Clients
			}
		}
	}
	use.Use = counted(count)
	return use
}

// sandboxedPort returns the sockets with the port of an address that may lead into the
// child's own namespace, as over a veth pair.
func (table socketTable) sandboxedPort(life record.Life, address netip.AddrPort) ([]sockdiag.TCPSocket, error) {
	if !address.Addr().IsValid() || address.Addr().IsLoopback() || address.Addr().IsUnspecified() {
		return nil, nil // A loopback address there is not the one that clients dial here.
	}
	pids, err := table.pids(life)
	if err != nil {
		return nil, err
	}
	sockets, err := sockdiag.TCPElsewhere(pids, openStates)
	return indexTCP(sockets).byPort[address.Port()], err
}
