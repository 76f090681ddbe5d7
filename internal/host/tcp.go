package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// tcpOutsider connects to address, and returns nil if only the tree listens there.
// If the listeners cannot be listed, the outsider that it returns says so.
func (h *Host) tcpOutsider(ctx context.Context, id, address string, tree proc.Tree) (*Outsider, error) {
	ours, theirs, err := probe.TCP(ctx, address)
	if err != nil {
		return nil, err
	}
	sockets, err := tcpListeners(theirs, theirs.Addr().IsLoopback() || ours.Addr() == theirs.Addr())
	if MayPass(err) {
		return nil, err
	} else if err != nil {
		return &Outsider{Address: address, Unknown: err}, nil
	}
	if last := h.lookUpTracked(id); len(sockets) > 0 && slices.Equal(sockets, last.listeners) {
		return last.outsider, nil
	}
	outsider, err := h.holderOutside(tree, id, address, theirs, sockets)
	if err == nil && outsider != nil && outsider.PID == 0 {
		_, _, err = probe.TCP(ctx, address) // The listener may only have closed while we looked for its holder.
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if t := h.tracked[id]; t != nil && err == nil {
		t.listeners = sockets
		t.outsider = outsider
	}
	return outsider, err
}

// oldestListener is the oldest member that listens, since the oldest of all may be a helper.
func (h *Host) oldestListener(id string, tree proc.Tree, oldest proc.Identity) (proc.Identity, error) {
	members, err := h.Members(tree)
	for _, member := range members {
		if listens, err := member.HasSocket(h.lookUpTracked(id).listeners...); listens || err != nil {
			return member, err
		}
	}
	return oldest, err
}

// tcpListeners lists the inodes of the sockets that can take a connection to address.
func tcpListeners(address netip.AddrPort, local bool) ([]uint64, error) {
	listeners, err := sockdiag.TCP(sockdiag.Listening)
	// The kernel prefers an exact address, and then a wildcard of the same family.
	choices := []netip.Addr{address.Addr()}
	if local && address.Addr().Is4() {
		choices = append(choices, netip.IPv4Unspecified())
	}
	if local {
		choices = append(choices, netip.IPv6Unspecified())
	}
	var inodes []uint64
	for i := 0; i < len(choices) && inodes == nil; i++ {
		for _, listener := range listeners {
			if listener.Local == netip.AddrPortFrom(choices[i], address.Port()) {
				inodes = append(inodes, listener.Inode)
			}
		}
	}
	slices.Sort(inodes)
	return inodes, err
}

// holderOutside describes who has those of the sockets that the tree does not.
func (h *Host) holderOutside(tree proc.Tree, id, address string, reached netip.AddrPort, sockets []uint64) (*Outsider, error) {
	rest := slices.Clone(sockets)
	var hidden []proc.Identity
	strike := func(members ...proc.Identity) (err error) {
		for _, member := range members {
			if member.HidesDescriptors() {
				hidden = append(hidden, member)
			}
			rest = slices.DeleteFunc(rest, func(socket uint64) bool {
				holds, holdsErr := member.HasSocket(socket)
				err = errors.Join(err, holdsErr)
				alive, _ := member.Alive()
				return holds && alive
			})
		}
		return err
	}
	err := strike(tree.Main, tree.Root)
	if len(rest) > 0 && err == nil {
		var members []proc.Identity
		members, err = h.Members(tree)
		err = errors.Join(err, strike(members...))
	}
	if err != nil || len(sockets) > 0 && len(rest) == 0 {
		return nil, err
	}
	holders, err := proc.HoldersOf(rest...)
	if err != nil {
		return nil, err
	}
	// A program that daemonises hands its socket on while we look.
	outside := slices.DeleteFunc(slices.Clone(holders), func(holder proc.Identity) bool {
		owned, ownsErr := tree.Owns(holder)
		err = errors.Join(err, ownsErr)
		return owned
	})
	if err != nil || len(holders) > 0 && len(outside) == 0 {
		return nil, err
	}
	outsider, err := h.outsiderAmong(outside, id, address, true)
	if err == nil && outsider.Owner == "" {
		outsider.Owner = h.readyAt(address, reached, id)
	}
	if err == nil && len(hidden) > 0 && len(sockets) > 0 && *outsider == (Outsider{Address: address}) {
		return judgeByUser(address, rest, hidden)
	}
	return outsider, err
}

// judgeByUser is for sockets that no visible process holds, while some members hide
// their descriptors. The sockets count as theirs if they were made by the user of
// one of them, or by ours, which a child may have been before it changed its user.
func judgeByUser(address string, sockets []uint64, hidden []proc.Identity) (*Outsider, error) {
	listeners, err := sockdiag.TCP(sockdiag.Listening)
	users := append(uidsOf(hidden), uint32(os.Geteuid()))
	for _, listener := range listeners {
		if slices.Contains(sockets, listener.Inode) && !slices.Contains(users, listener.UID) {
			return &Outsider{Address: address, Unknown: fmt.Errorf(
				"the listener was made by uid %d, which is not the child's, and without CAP_SYS_PTRACE the descriptors of neither can be seen", listener.UID)}, nil
		}
	}
	return nil, err
}

// readyAt names another ID that has been ready at the address. A proxy may listen for it.
func (h *Host) readyAt(address string, reached netip.AddrPort, id string) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	for other, t := range h.tracked {
		if other == id || t.address == "" {
			continue
		}
		name, port, _ := net.SplitHostPort(t.address)
		ip, _ := netip.ParseAddr(name)
		anyLocal := name == "" || name == "localhost" || ip.IsUnspecified()
		if t.address == address || port == strconv.Itoa(int(reached.Port())) && (ip == reached.Addr() || anyLocal && reached.Addr().IsLoopback()) {
			return other
		}
	}
	return ""
}
