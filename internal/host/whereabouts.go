package host

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// whereaboutsDue returns when next to look for a child that does not listen where
// it should. The look must come before the timeout, which kills the child. It is
// slow, so none is made in the first half, and then they close in on the deadline.
func whereaboutsDue(now, began time.Time, timeout time.Duration) time.Time {
	left := began.Add(timeout).Sub(now)
	if left < 0 {
		return now.Add(max(-left, timeout/2)) // The child has asked for more time, or will not die.
	}
	return now.Add(max(left/2, 50*time.Millisecond))
}

// listener is a socket that takes connections, with its address as users write it.
type listener struct {
	address string
	inode   uint64
	// tcp is zero for a Unix socket.
	tcp sockdiag.TCPSocket
}

// mayServe reports whether the listener can be reached at a port of 127.0.0.1.
func (l listener) mayServe(port int) bool {
	return l.address == spec.Loopback(port) || int(l.tcp.Local.Port()) == port && l.tcp.Local.Addr().IsUnspecified()
}

func allListeners() (listeners []listener, err error) {
	tcpSockets, tcpErr := sockdiag.TCP(sockdiag.Listening)
	for _, socket := range tcpSockets {
		listeners = append(listeners, listener{address: socket.Local.String(), inode: socket.Inode, tcp: socket})
	}
	unixSockets, _, unixErr := sockdiag.Unix()
	for _, socket := range unixSockets {
		if socket.Listening {
			listeners = append(listeners, listener{address: cmp.Or(socket.Name, "an abstract Unix socket"), inode: socket.Inode})
		}
	}
	return listeners, cmp.Or(tcpErr, unixErr)
}

// whereabouts says where a child listens that does not answer at its address. It
// returns nil if the child is seen to listen nowhere, or has ended.
func (h *Host) whereabouts(life record.Life) error {
	members, err := h.Members(life.Tree)
	if len(members) == 0 {
		return nil //nolint:nilerr // the watch on its exit makes the same look, and reports that error
	}
	listeners, listErr := allListeners()
	own, ownErr := heldBy(members, listeners)
	hiddenUIDs := uidsOf(slices.DeleteFunc(members, func(member proc.Identity) bool { return !member.HidesDescriptors() }))
	likely := slices.DeleteFunc(listeners, func(l listener) bool { return l.tcp.Inode == 0 || !slices.Contains(hiddenUIDs, l.tcp.UID) })
	switch err := cmp.Or(err, listErr, ownErr); {
	case life.Ready.Kind == spec.ReadyCheck && slices.ContainsFunc(slices.Concat(own, likely), func(l listener) bool { return l.mayServe(life.Port) }):
		return nil // Its check fails for some other reason.
	case len(own) > 0:
		return fmt.Errorf("it listened on %s instead: %s", addressesOf(own), adviceFor(life, own))
	case len(likely) > 0:
		return fmt.Errorf("holdfast may not see its descriptors, but its user listened on %s: %s", addressesOf(likely), adviceFor(life, likely))
	case err != nil:
		return fmt.Errorf("holdfast cannot tell whether it listened elsewhere: %w", err)
	}
	return nil
}

// heldBy returns those of the listeners that some member can be seen to hold.
func heldBy(members []proc.Identity, listeners []listener) (held []listener, err error) {
	if len(listeners) == 0 {
		return nil, nil
	}
	inodes := make([]uint64, len(listeners))
	for i, l := range listeners {
		inodes[i] = l.inode
	}
	// A host may have thousands of listeners and a child has few, so they are ruled out by halves.
	var holders []proc.Identity
	for _, member := range members {
		holds, holdsErr := member.HasSocket(inodes...)
		if holds {
			holders = append(holders, member)
		}
		err = cmp.Or(err, holdsErr)
	}
	if len(holders) == 0 {
		return nil, err
	}
	if len(listeners) == 1 {
		return slices.Clone(listeners), err
	}
	first, firstErr := heldBy(holders, listeners[:len(listeners)/2])
	second, secondErr := heldBy(holders, listeners[len(listeners)/2:])
	return append(first, second...), cmp.Or(err, firstErr, secondErr)
}

// uidsOf leaves out the processes that have ended.
func uidsOf(processes []proc.Identity) (uids []uint32) {
	for _, process := range processes {
		if uid, err := process.UID(); err == nil {
			uids = append(uids, uid)
		}
	}
	return uids
}

func addressesOf(listeners []listener) string {
	var addresses []string
	for _, l := range listeners {
		addresses = append(addresses, l.address)
	}
	slices.Sort(addresses)
	addresses = slices.Compact(addresses)
	const most = 5
	if len(addresses) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(addresses[:most], ", "), len(addresses)-most)
	}
	return strings.Join(addresses, ", ")
}

func adviceFor(life record.Life, listeners []listener) string {
	address := life.Address()
	if life.Ready.Kind == spec.ReadyTCP {
		address = life.Ready.Target
	}
	host, port, _ := net.SplitHostPort(address)
	rightPort := func(l listener) bool { return l.tcp.Inode != 0 && strconv.Itoa(int(l.tcp.Local.Port())) == port }
	switch {
	case life.Ready.Kind == spec.ReadySocket:
		return "have it listen on $HOLDFAST_SOCKET, or say where it listens with `socket`, `port` or `ready`"
	case slices.ContainsFunc(listeners, rightPort):
		return "tell it to bind " + cmp.Or(host, "127.0.0.1")
	case life.Port != 0 && address == life.Address():
		return "have it listen on 127.0.0.1 at $PORT, or set `port` to the number that it uses"
	}
	return "have it listen on " + address + ", or name its address in `ready`"
}
