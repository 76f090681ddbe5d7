package host

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// A closed connection stays on its port for about a minute, and in that time only
// some servers can bind the port. An ID should keep its port in spite of its own
// leftovers, but should not fail for those of another program. This file tells
// the two apart, by remembering what each child on a chosen port left there.

// leftovers names the closed connections of one port by their far ends.
type leftovers []netip.AddrPort

func (some leftovers) within(all leftovers) bool {
	known := make(map[netip.AddrPort]bool, len(all))
	for _, end := range all {
		known[end] = true
	}
	return !slices.ContainsFunc(some, func(end netip.AddrPort) bool { return !known[end] })
}

// portHistory is what is known of the children that have had a chosen port.
type portHistory struct {
	// id had the port last, and own is what its children have left there.
	id  string
	own leftovers
	// neverReady is true if the last of them ended before it was ready.
	neverReady bool
	// atSpawn is what the present child found there.
	atSpawn leftovers
}

type portHistories struct {
	mu     sync.Mutex
	byPort map[int]portHistory
	// blamedAt is when a start last failed, it seems, for leftovers.
	blamedAt time.Time
}

// wary is true for a minute after that, so that the start's few other tries go to ports with none.
func (p *portHistories) wary() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Since(p.blamedAt) < time.Minute
}

func (p *portHistories) blame() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.blamedAt = time.Now()
}

func (p *portHistories) get(port int) portHistory {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.byPort[port]
}

func (p *portHistories) set(port int, history portHistory) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.byPort == nil {
		p.byPort = map[int]portHistory{}
	}
	p.byPort[port] = history
}

// portLook is how a port stands now.
type portLook struct {
	state probe.PortState
	// closed has the port's closed connections. It is empty if they are not all that is in the way.
	closed leftovers
	// listErr says that they could not be listed.
	listErr error
}

func lookAtPort(port int) (portLook, error) {
	state, err := probe.Port(port)
	look := portLook{state: state}
	if err != nil || state == probe.PortFree {
		return look, err
	}
	var sockets []sockdiag.TCPSocket
	sockets, look.listErr = sockdiag.TCP(^sockdiag.States(0))
	for _, socket := range sockets {
		if int(socket.Local.Port()) != port {
			continue
		}
		if socket.Inode != 0 {
			return portLook{state: probe.PortTaken}, nil
		}
		look.closed = append(look.closed, socket.Remote)
	}
	return look, nil
}

// PortIsFree reports whether a child can be expected to bind the port now. After a
// failed start, false therefore means that another port may do better.
func (h *Host) PortIsFree(port int) (bool, error) {
	look, err := lookAtPort(port)
	if err != nil {
		return false, err
	}
	return look.isFree(h.ports.get(port), h.ports.wary()), nil
}

func (look portLook) isFree(history portHistory, wary bool) bool {
	onlyOwn := len(look.closed) > 0 && look.closed.within(history.own)
	switch look.state {
	case probe.PortReusable:
		// With no history the leftovers are most likely from the same ID under the
		// last daemon, so it gets one try. If they cannot be listed, they accuse nobody.
		return onlyOwn || history.id == "" && !wary && len(look.closed) > 0 || look.listErr != nil
	case probe.PortTaken:
		// A child that failed after taking connections has not lost its port to anyone.
		return onlyOwn && history.neverReady
	default:
		return true
	}
}

// notePortBeforeSpawn remembers which leftovers cannot be the coming child's.
func (h *Host) notePortBeforeSpawn(life record.Life) error {
	if !life.AutoPort || life.Port == 0 {
		return nil
	}
	look, err := lookAtPort(life.Port)
	history := h.ports.get(life.Port)
	history.atSpawn = look.closed
	h.ports.set(life.Port, history)
	return err
}

// notePortAfterEnd decides which leftovers are no obstacle to the ID's next child.
// It must be called while the life is still tracked.
func (h *Host) notePortAfterEnd(id string, life record.Life) {
	if !life.AutoPort || life.Port == 0 || life.Preparing {
		return
	}
	look, err := lookAtPort(life.Port)
	if err != nil {
		h.warn(id, fmt.Errorf("its next start may get another port: %w", err))
	}
	last, seen := h.ports.get(life.Port), h.lookUpTracked(id)
	history := portHistory{id: id, own: look.closed, neverReady: !life.WasReady}
	listened := life.WasReady || len(seen.listeners) > 0 && seen.outsider == nil
	if !listened && len(last.atSpawn) > 0 {
		// The ID's own leftovers are to blame only if its program has changed its ways, and then it says so.
		familiar := last.id == id && last.atSpawn.within(last.own) && look.state != probe.PortTaken
		if !familiar || slices.ContainsFunc(h.Tail(id, life), saysAddressInUse) {
			history.own = nil
			h.ports.blame()
		}
	}
	h.ports.set(life.Port, history)
}

// saysAddressInUse recognises how most languages report EADDRINUSE.
func saysAddressInUse(line string) bool {
	line = strings.ToLower(line)
	return strings.Contains(line, "in use") || strings.Contains(line, "addrinuse")
}
