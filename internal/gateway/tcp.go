package gateway

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// tcpRoute is a tcp block, with its allowance of new instances and its certificate.
type tcpRoute struct {
	*service.TCP
	creations   *rate.Limiter
	certificate *tls.Certificate
}

// target is what a connection wakes. The instance is used only if the block takes it from the client.
func (r *tcpRoute) target(instance string) (target, error) {
	id, allowed := r.ID, true
	if r.HasInstance() {
		id, allowed = r.Instances.ID(r.Service, instance)
	}
	if !allowed {
		return target{service: r.Service}, fmt.Errorf("%w: %q does not match instance_pattern", wake.InvalidInstance, instance)
	}
	return target{service: r.Service, id: id, existing: r.Existing, creations: r.creations}, nil
}

// tcpServer listens for the tcp blocks.
type tcpServer struct {
	proxy    *proxy
	observer *observer
	places   *places
	// A client is seldom told why it was refused, so more is logged than for HTTP, at a rate of its own.
	complaints *rate.Limiter
	// serving is closed when connections may be accepted, and ctx ends when they are to be cut.
	serving chan struct{}
	ctx     context.Context

	// status asks the daemon, and is nil if there is none.
	status func(ctx context.Context, ids ...string) (ipc.Status, error)

	routes atomic.Pointer[[]*tcpRoute]
	// doors has a listener for each address as it is written. Only the Gateway's methods use it, one at a time.
	doors map[string]*door
	// open counts the doors and their connections.
	open sync.WaitGroup

	// sessions has the open calls of PostgreSQL's clients, by the keys that their servers gave them.
	sessions sync.Map
}

func newTCPServer(o *observer, places *places) *tcpServer {
	return &tcpServer{
		proxy: o.proxy, observer: o, places: places, complaints: rate.NewLimiter(1, 30),
		serving: make(chan struct{}), ctx: o.proxy.serving, doors: map[string]*door{},
	}
}

// door is the listener of one address.
type door struct {
	socket net.Listener
	ctx    context.Context
	cancel context.CancelFunc
}

func (d *door) close() {
	d.cancel()
	_ = d.socket.Close()
}

// tcpPlan is a set of tcp blocks that is ready to be put in force.
type tcpPlan struct {
	routes []*tcpRoute
	// added has the listeners that the blocks in force do not have.
	added map[string]*door
}

func (p *tcpPlan) abandon() {
	for _, d := range p.added {
		d.close()
	}
}

// prepare does all that can fail, and changes nothing.
func (s *tcpServer) prepare(blocks []*service.TCP) (*tcpPlan, error) {
	plan := &tcpPlan{added: map[string]*door{}}
	for _, block := range blocks {
		r := &tcpRoute{TCP: block, creations: s.allowance(block)}
		if block.EndsTLS() {
			certificate, err := tls.LoadX509KeyPair(block.TLSCert, block.TLSKey)
			if err != nil {
				return nil, refuse.With(ipc.KindInvalid, "cannot use tls_cert and tls_key of tcp %q: %v", block.Service, err)
			}
			r.certificate = &certificate
		}
		plan.routes = append(plan.routes, r)
	}
	for _, block := range blocks {
		if s.doors[block.Listen] != nil || plan.added[block.Listen] != nil {
			continue
		}
		socket, err := net.Listen("tcp", block.Listen)
		if err != nil {
			plan.abandon()
			return nil, fmt.Errorf("cannot serve tcp %q: %w: free the address, or change its listen", block.Service, err)
		}
		d := &door{socket: socket}
		d.ctx, d.cancel = context.WithCancel(s.ctx)
		plan.added[block.Listen] = d
	}
	return plan, nil
}

// allowance keeps what a block has spent on new instances through a reload.
func (s *tcpServer) allowance(block *service.TCP) *rate.Limiter {
	var before settings
	for _, old := range s.inForce() {
		if old.Listen == block.Listen {
			before.routes = append(before.routes, route{Route: &old.Route, creations: old.creations})
		}
	}
	return allowance(&block.Route, &before)
}

func (s *tcpServer) inForce() []*tcpRoute {
	if routes := s.routes.Load(); routes != nil {
		return *routes
	}
	return nil
}

// at returns the blocks of one address, in the order written.
func (s *tcpServer) at(address string) []*tcpRoute {
	return slices.DeleteFunc(slices.Clone(s.inForce()), func(r *tcpRoute) bool { return r.Listen != address })
}

// adopt puts a plan in force. The connections of a block that has gone are left to finish.
func (s *tcpServer) adopt(plan *tcpPlan) {
	s.routes.Store(&plan.routes)
	for address, d := range s.doors {
		if len(s.at(address)) == 0 {
			d.close()
			delete(s.doors, address)
		}
	}
	for address, d := range plan.added {
		s.doors[address] = d
		s.open.Go(func() { s.accept(address, d) })
	}
}

func (s *tcpServer) stopListening() {
	for _, d := range s.doors {
		d.close()
	}
}

func (s *tcpServer) accept(address string, d *door) {
	select {
	case <-s.serving:
	case <-d.ctx.Done():
	}
	for d.ctx.Err() == nil {
		conn, err := d.socket.Accept()
		if err != nil {
			// Most likely the descriptors have run out, which passes as connections end.
			if sleep.For(d.ctx, 100*time.Millisecond) == nil {
				s.complain("cannot accept on %s: %v", address, err)
			}
			continue
		}
		if !s.places.take(d.ctx.Done()) {
			_ = conn.Close()
			return
		}
		s.open.Go(func() {
			defer s.places.free()
			s.serve(conn, s.at(address))
		})
	}
}

func (s *tcpServer) complain(format string, args ...any) {
	if s.complaints.Allow() {
		s.proxy.log.Printf(format, args...)
	}
}
