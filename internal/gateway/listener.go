package gateway

import (
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// places bounds the connections that are open, at the HTTP listener and the tcp blocks together.
type places struct {
	taken  chan struct{}
	server *http.Server
	// mu guards crowds, the number of listeners at which a client waits for a place.
	mu     sync.Mutex
	crowds int
}

// take waits for a place until closed is. The clients behind this one stay in the kernel's queue.
func (p *places) take(closed <-chan struct{}) bool {
	select {
	case p.taken <- struct{}{}:
		return true
	default:
	}
	p.addCrowds(1)
	defer p.addCrowds(-1)
	select {
	case p.taken <- struct{}{}:
		return true
	case <-closed:
		return false
	}
}

func (p *places) free() { <-p.taken }

// addCrowds has the connections that are between requests make room while any client waits.
func (p *places) addCrowds(change int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.crowds += change
	p.server.SetKeepAlivesEnabled(p.crowds == 0)
}

// listener gives each connection a place, and knows of those that the
// http.Server has lost sight of, such as WebSockets.
type listener struct {
	*net.TCPListener
	places *places
	open   sync.WaitGroup
	closed *flag
	// expected counts the connections that have brought no request yet, and those that other gateways keep.
	expected atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.TCPListener.Accept()
	if err != nil {
		return nil, err
	}
	if !l.places.take(l.closed.raised) {
		_ = conn.Close()
		return nil, net.ErrClosed
	}
	l.open.Add(1)
	l.expected.Add(1)
	return &client{Conn: conn, expected: &l.expected, leave: sync.OnceFunc(func() {
		l.places.free()
		l.open.Done()
	})}, nil
}

func (l *listener) Close() error {
	l.closed.raise()
	return l.TCPListener.Close()
}
