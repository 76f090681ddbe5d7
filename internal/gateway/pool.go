package gateway

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/ipc"
)

// maxRest bounds the time for which an unused connection is kept. It is less
// than servers allow by default, since a request that meets the server's close
// halfway cannot be sent again.
const maxRest = time.Second

// ensurer is (*ipc.Client).Ensure, or a test's daemon.
type ensurer func(context.Context, ipc.EnsureRequest) (ipc.Result, error)

// target is an ID, and the terms on which a route may wake it.
type target struct {
	service, id string
	// existing forbids starting an ID that has never run, unless creations allows one.
	existing bool
	// onlyHere keeps a host that is full or cordoned from suggesting another.
	onlyHere  bool
	creations *rate.Limiter
}

// pool holds what the gateway knows of the IDs that are in use, and nothing of the rest.
type pool struct {
	ensure    ensurer
	transport *http.Transport

	// mu also guards every backend.
	mu       sync.Mutex
	backends map[target]*backend
	waiting  int
}

// backend is one target's share of the pool. Connections are never found by
// address, so one that was made for an ID can serve no other.
type backend struct {
	target
	pool *pool
	// users counts its requests and connections. It is forgotten with the last.
	users int
	// seated has the waiters that have a place among max_waiting, the oldest first.
	seated []*waiter
	// life is the last usable answer, or zero.
	life ipc.Result
	// resting has the unused connections, the latest last.
	resting []*link
	// held has all its connections, and trying the waiters that are making one.
	held          map[*held]struct{}
	trying        map[*waiter]struct{}
	current, next *round
}

func newPool(ensure ensurer) *pool {
	return &pool{ensure: ensure, transport: newTransport(), backends: map[target]*backend{}}
}

// use returns the backend of a target, which the caller must leave.
func (p *pool) use(t target) *backend {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := p.backends[t]
	if b == nil {
		b = &backend{target: t, pool: p, held: map[*held]struct{}{}, trying: map[*waiter]struct{}{}}
		p.backends[t] = b
	}
	b.users++
	return b
}

func (b *backend) leave() {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	if b.users--; b.users == 0 {
		delete(b.pool.backends, b.target)
	}
}

// take returns the connection that was used last, so that spare ones run out their time.
func (b *backend) take() *link {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	last := len(b.resting) - 1
	if last < 0 {
		return nil
	}
	l := b.resting[last]
	b.resting = slices.Delete(b.resting, last, last+1)
	l.expiry.Stop()
	return l
}

// rest keeps a connection for a moment. To the daemon it is as good as a busy
// one, so the moment is a small part of the ID's idle timeout.
func (b *backend) rest(l *link) {
	if !b.keep(l) {
		l.close()
	}
}

func (b *backend) keep(l *link) (kept bool) {
	limit := maxRest
	if idle := time.Duration(l.life.IdleTimeout); idle > 0 {
		limit = min(limit, idle/4)
	}
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	if l.held.draining {
		return false
	}
	b.resting = append(b.resting, l)
	if l.expiry == nil {
		l.expiry = time.AfterFunc(limit, func() { b.expire(l) })
	} else {
		l.expiry.Reset(limit)
	}
	return true
}

func (b *backend) expire(l *link) {
	b.pool.mu.Lock()
	at := slices.Index(b.resting, l)
	if at >= 0 {
		b.resting = slices.Delete(b.resting, at, at+1)
	}
	b.pool.mu.Unlock()
	if at >= 0 {
		l.close()
	}
}
