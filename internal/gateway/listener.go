package gateway

import (
	"net"
	"sync"
)

// listener bounds the connections that are open, and knows of those that the
// http.Server has lost sight of, such as WebSockets.
type listener struct {
	net.Listener
	places chan struct{}
	open   sync.WaitGroup
	// crowded is told when a client begins to wait for a place, and when it has one.
	crowded func(bool)

	closed    chan struct{}
	closeOnce sync.Once
}

func newListener(inner net.Listener, limit int, crowded func(bool)) *listener {
	return &listener{Listener: inner, places: make(chan struct{}, limit), crowded: crowded, closed: make(chan struct{})}
}

// Accept leaves clients past the limit in the kernel's queue.
func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	select {
	case l.places <- struct{}{}:
	default:
		l.crowded(true)
		defer l.crowded(false)
		select {
		case l.places <- struct{}{}:
		case <-l.closed:
			_ = conn.Close()
			return nil, net.ErrClosed
		}
	}
	l.open.Add(1)
	return &client{Conn: conn, leave: sync.OnceFunc(func() {
		<-l.places
		l.open.Done()
	})}, nil
}

func (l *listener) Close() error {
	l.closeOnce.Do(func() { close(l.closed) })
	return l.Listener.Close()
}
