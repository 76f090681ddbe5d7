package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/holdfast/holdfast/internal/gateway/notice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// errDraining ends a try to connect, since what it has learnt may be about a life that is being stopped.
var errDraining = errors.New("a stop of the ID has begun")

// held is a connection to a process, from when it has been confirmed until it is closed.
type held struct {
	net.Conn
	backend    *backend
	generation uint64
	// finishes is true while it carries a request whose answer has yet to begin, or has a known
	// length. The end of a drain leaves such a one to the program, and cuts any other.
	finishes atomic.Bool
	// draining keeps it from being used for another request. pool.mu guards it.
	draining bool

	closed    chan struct{}
	closeOnce sync.Once
}

// hold needs pool.mu held.
func (b *backend) hold(conn net.Conn, life ipc.Result) *held {
	h := &held{Conn: conn, backend: b, generation: life.Generation, closed: make(chan struct{})}
	b.held[h] = struct{}{}
	b.users++
	return h
}

func (h *held) Close() error {
	defer h.closeOnce.Do(func() {
		h.backend.pool.mu.Lock()
		delete(h.backend.held, h)
		h.backend.pool.mu.Unlock()
		h.backend.leave()
		close(h.closed)
	})
	return h.Conn.Close()
}

// Drain implements notice.Pool. The daemon already holds back each ensure of the
// ID until the next life, so it is enough to forget all that was known of this one.
func (p *pool) Drain(drain notice.Drain) {
	var unused []*link
	var open []*held
	p.mu.Lock()
	for _, b := range p.backends {
		if b.id != drain.ID {
			continue
		}
		b.forgetLife()
		unused = append(unused, b.takeResting()...)
		for h := range b.held {
			if h.generation == drain.Generation {
				h.draining = true
				open = append(open, h)
			}
		}
	}
	p.mu.Unlock()
	closeLinks(unused)

	ctx, cancel := context.WithTimeout(context.Background(), drain.Within)
	defer cancel()
	for _, h := range open {
		select {
		case <-h.closed:
		case <-ctx.Done():
			if !h.finishes.Load() {
				_ = h.Close()
			}
		}
	}
}

// forgetLife has each waiter begin again, and close the connection that it was
// having confirmed: a server that stops gracefully would wait for that one. It needs pool.mu held.
func (b *backend) forgetLife() {
	b.life = ipc.Result{}
	if b.current != nil {
		b.current.stale = true
	}
	for w := range b.trying {
		w.endTry(errDraining)
	}
}

// Shed implements notice.Pool.
func (p *pool) Shed(service string) {
	var unused []*link
	p.mu.Lock()
	for _, b := range p.backends {
		if b.service == service {
			unused = append(unused, b.takeResting()...)
		}
	}
	p.mu.Unlock()
	closeLinks(unused)
}

// Idle implements notice.Pool.
func (p *pool) Idle() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.backends) == 0
}

// takeResting needs pool.mu held.
func (b *backend) takeResting() []*link {
	links := b.resting
	b.resting = nil
	return links
}

func closeLinks(links []*link) {
	for _, l := range links {
		l.close()
	}
}

// heed has the pool carry out the notices of the daemon at socket, from its first ensure on.
func (p *pool) heed(socket string) {
	p.ensure = announced(notice.NewLine(context.Background(), socket, p).Open, p.ensure)
}

// announced returns an ensure whose answers come from a daemon that knows of this gateway.
func announced(open func() error, ensure ensurer) ensurer {
	return func(ctx context.Context, request ipc.EnsureRequest) (ipc.Result, error) {
		if open() == nil {
			return ensure(ctx, request)
		}
		// This one starts a missing daemon, or says best what is wrong.
		if result, err := ensure(ctx, request); err != nil {
			return result, err
		}
		if err := open(); err != nil {
			return ipc.Result{}, fmt.Errorf("%w: %w", wake.Unavailable, err)
		}
		return ensure(ctx, request)
	}
}
