package gateway

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

const (
	// moment is how long a browser waits before it is shown the waiting page.
	moment = time.Second
	// vigilTime is how long a wait is kept up for a waiting page that has not reloaded.
	vigilTime = 5 * time.Second
)

// vigils go on waiting for IDs between the reloads of their waiting pages. That
// keeps an ID's place in the daemon's queue, and lets a page learn of a start that
// failed in between, where it would otherwise begin the next one, for ever.
type vigils struct {
	mu       sync.Mutex
	byTarget map[target]*vigil
}

type vigil struct {
	cancel context.CancelFunc
	expiry *time.Timer
	// failure is kept for the next reload.
	failure error
}

type dialled struct {
	link *link
	err  error
}

// await returns what dial does, or else wake.Waking after a moment.
func (v *vigils) await(ctx context.Context, b *backend, dial dialer) (*link, error) {
	if err := v.takeFailure(b.target); err != nil {
		return nil, err
	}
	lasting, cancel := context.WithCancel(context.Background())
	own := &vigil{cancel: cancel}
	handOver, left := make(chan dialled), make(chan struct{})
	defer close(left)
	b.pool.use(b.target)
	go func() {
		defer b.leave()
		defer cancel()
		l, err := dial(lasting, b)
		select {
		case handOver <- dialled{l, err}:
		case <-left:
			v.conclude(b.target, own, err)
			if err == nil {
				b.rest(l)
			}
		}
	}()
	select {
	case result := <-handOver:
		if !errors.Is(result.err, wake.Overloaded) {
			v.end(b.target, nil)
		}
		return result.link, result.err
	case <-time.After(moment):
		v.keep(b.target, own)
		return nil, wake.Waking
	case <-ctx.Done():
		cancel()
		return nil, ctx.Err()
	}
}

// keep makes a wait the target's vigil, or prolongs the one that it has.
func (v *vigils) keep(t target, own *vigil) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if earlier := v.byTarget[t]; earlier != nil {
		earlier.expiry.Reset(vigilTime)
		own.cancel()
		return
	}
	if v.byTarget == nil {
		v.byTarget = map[target]*vigil{}
	}
	v.byTarget[t] = own
	own.expiry = time.AfterFunc(vigilTime, func() { v.end(t, own) })
}

func (v *vigils) conclude(t target, own *vigil, err error) {
	// Where another host has the ID, the next reload finds that out anew.
	if err == nil || errors.Is(err, wake.Elsewhere) {
		v.end(t, own)
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	own.failure = err
}

func (v *vigils) takeFailure(t target) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	kept := v.byTarget[t]
	if kept == nil || kept.failure == nil {
		return nil
	}
	kept.expiry.Stop()
	delete(v.byTarget, t)
	return kept.failure
}

// end ends the target's vigil; if only is given, only if it is that one.
func (v *vigils) end(t target, only *vigil) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if kept := v.byTarget[t]; kept != nil && (only == nil || kept == only) {
		kept.cancel()
		kept.expiry.Stop()
		delete(v.byTarget, t)
	}
}
