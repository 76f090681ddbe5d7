package httpapi

import (
	"net"
	"net/http"
	"net/netip"
	"sync"

	"golang.org/x/time/rate"
)

// The limits are for each peer, so that a noisy one cannot shut out the rest.
// maxConnections keeps them all from taking the daemon's descriptors.
const (
	requestRate     = 50
	requestBurst    = 200
	peerConnections = 64
	maxConnections  = 512
	maxPeers        = 4096
)

// peers limits what each remote address may use.
type peers struct {
	mu          sync.Mutex
	limiters    map[netip.Prefix]*rate.Limiter
	connections map[netip.Prefix]int
	total       int
}

func newPeers() *peers {
	return &peers{limiters: map[netip.Prefix]*rate.Limiter{}, connections: map[netip.Prefix]int{}}
}

// peerOf counts an IPv6 network as one peer, since one host may own all of it.
func peerOf(address string) netip.Prefix {
	parsed, _ := netip.ParseAddrPort(address)
	host := parsed.Addr().Unmap()
	peer, _ := host.Prefix(min(host.BitLen(), 64))
	return peer
}

func (p *peers) allow(address string) bool {
	peer := peerOf(address)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.limiters[peer] == nil {
		if len(p.limiters) == maxPeers {
			clear(p.limiters)
		}
		p.limiters[peer] = rate.NewLimiter(requestRate, requestBurst)
	}
	return p.limiters[peer].Allow()
}

// track is an http.Server's ConnState. It hangs up on a connection too many.
func (p *peers) track(conn net.Conn, state http.ConnState) {
	peer := peerOf(conn.RemoteAddr().String())
	p.mu.Lock()
	defer p.mu.Unlock()
	switch state {
	case http.StateNew:
		p.total++
		if p.connections[peer]++; p.connections[peer] > peerConnections || p.total > maxConnections {
			_ = conn.Close()
		}
	case http.StateClosed:
		p.total--
		if p.connections[peer]--; p.connections[peer] == 0 {
			delete(p.connections, peer)
		}
	}
}
