package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// brief is how long a request may wait to have a new connection confirmed before
// it counts as waiting. A burst for a live process is no queue.
const brief = 250 * time.Millisecond

// round is one ensure, shared by the requests that wait for it. A backend has one
// in flight at a time, so a crowd costs the daemon no more than one caller does.
type round struct {
	ctx     context.Context
	cancel  context.CancelFunc
	waiters int
	// stale is true if a drain has begun since it was sent.
	stale bool

	done chan struct{}
	life ipc.Result
	err  error
}

// waiter is a request that needs a new connection.
type waiter struct {
	*backend
	ctx        context.Context
	maxWaiting int
	// doubtful, unless nil, reports whether its client may have left. It then gives up its place to one that needs it.
	doubtful func() bool
	giveUp   context.CancelCauseFunc
	// endTry cuts the present try short. pool.mu guards it.
	endTry context.CancelCauseFunc
}

// connect wakes the ID if need be, and returns a connection to its process.
func (b *backend) connect(ctx context.Context, timeout time.Duration, maxWaiting int, doubtful func() bool) (*held, ipc.Result, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	w := &waiter{backend: b, maxWaiting: maxWaiting, doubtful: doubtful}
	w.ctx, w.giveUp = context.WithCancelCause(ctx)
	defer w.giveUp(nil)
	defer w.unseat()
	conn, life, err := w.keepTrying()
	if cause := context.Cause(w.ctx); err != nil && errors.Is(cause, wake.Overloaded) {
		err = cause
	}
	return conn, life, err
}

func (w *waiter) keepTrying() (*held, ipc.Result, error) {
	var backoff wake.Backoff
	var setback error
	for {
		began := time.Now()
		conn, life, err := w.try()
		// A daemon that has kept the request waiting was there, so its loss is a new one.
		if errors.Is(err, errDraining) || errors.Is(err, wake.Unavailable) && time.Since(began) > brief {
			backoff, setback = wake.Backoff{}, nil
		}
		switch {
		case errors.Is(err, errDraining):
			continue
		case w.ctx.Err() != nil && err != nil && setback != nil:
			return nil, life, setback
		case err == nil || !mayPass(err) || backoff.Spent() > wake.Patience:
			return conn, life, err
		}
		setback = err
		if !backoff.Wait(w.ctx) {
			return nil, life, err
		}
	}
}

// mayPass is true while the daemon restarts, or a process has a full accept queue.
func mayPass(err error) bool {
	if refusal, ok := errors.AsType[*ipc.Error](err); ok && refusal.Kind == ipc.KindDenied {
		return false
	}
	return errors.Is(err, wake.Unavailable) || errors.Is(err, wake.Unreachable)
}

// try connects once, unless a drain of the ID begins meanwhile.
func (w *waiter) try() (*held, ipc.Result, error) {
	ctx, end := context.WithCancelCause(w.ctx)
	defer end(nil)
	w.pool.mu.Lock()
	known := w.life
	w.endTry = end
	w.trying[w] = struct{}{}
	w.pool.mu.Unlock()
	conn, life, err := w.reach(ctx, known)

	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	delete(w.trying, w)
	if errors.Is(context.Cause(ctx), errDraining) {
		if err == nil {
			_ = conn.Close()
		}
		return nil, life, errDraining
	}
	if err != nil {
		return nil, life, err
	}
	return w.hold(conn, life), life, nil
}

func (w *waiter) reach(ctx context.Context, life ipc.Result) (_ net.Conn, _ ipc.Result, err error) {
	if life.ID == "" {
		if err = w.seat(); err == nil {
			life, err = w.ask(ctx, false)
		}
		if err != nil {
			return nil, life, err
		}
	}
	confirmations := 0
	return wake.Reach(ctx, life, func() (ipc.Result, error) {
		if confirmations++; confirmations > 1 {
			if err := w.seat(); err != nil {
				return ipc.Result{}, err
			}
		}
		return w.ask(ctx, true)
	})
}

// seat takes one of the places for waiting requests, of which one ID may have half. If
// there is none, it takes that of the oldest doubtful waiter, unless it is doubtful itself.
func (w *waiter) seat() error {
	for {
		rivals, err := w.takeFreeSeat()
		if err == nil || w.isDoubtful() {
			return err
		}
		at := slices.IndexFunc(rivals, (*waiter).isDoubtful)
		if at < 0 {
			return err
		}
		rivals[at].giveUp(fmt.Errorf("%w: it had finished sending, and another client needed its place; see max_waiting", wake.Overloaded))
		rivals[at].unseat()
	}
}

func (w *waiter) isDoubtful() bool { return w.doubtful != nil && w.doubtful() }

// takeFreeSeat returns, with an error, those who have the ID's places.
func (w *waiter) takeFreeSeat() ([]*waiter, error) {
	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	if slices.Contains(w.seated, w) {
		return nil, nil
	}
	if w.pool.waiting >= w.maxWaiting || 2*len(w.seated) >= w.maxWaiting {
		return slices.Clone(w.seated), fmt.Errorf("%w: %d requests are waiting, %d of them for this ID; see max_waiting", wake.Overloaded, w.pool.waiting, len(w.seated))
	}
	w.seated = append(w.seated, w)
	w.pool.waiting++
	return nil, nil
}

func (w *waiter) unseat() {
	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	if at := slices.Index(w.seated, w); at >= 0 {
		w.seated = slices.Delete(w.seated, at, at+1)
		w.pool.waiting--
	}
}

// ask waits for the answer to an ensure; if anew, to one that has not been sent yet.
func (w *waiter) ask(ctx context.Context, anew bool) (ipc.Result, error) {
	r := w.join(anew)
	defer w.quit(r)
	for long := time.After(brief); ; {
		select {
		case <-r.done:
			return r.life, r.err
		case <-long:
			if err := w.seat(); err != nil {
				return ipc.Result{}, err
			}
		case <-ctx.Done():
			return ipc.Result{}, fmt.Errorf("%w: it was not ready within wake_timeout, and its start goes on", wake.SlowStart)
		}
	}
}

func (b *backend) join(anew bool) *round {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	r := b.current
	if r == nil || anew || r.stale || r.waiters == 0 {
		r = b.next
	}
	if r == nil {
		r = &round{done: make(chan struct{})}
		r.ctx, r.cancel = context.WithCancel(context.Background())
		if b.current == nil {
			b.current = r
			go b.run(r)
		} else {
			b.next = r
		}
	}
	r.waiters++
	return r
}

// quit hangs up on the daemon once nobody waits, which does not end the attempt.
func (b *backend) quit(r *round) {
	b.pool.mu.Lock()
	defer b.pool.mu.Unlock()
	if r.waiters--; r.waiters > 0 {
		return
	}
	if r.cancel(); b.next == r {
		b.next = nil
	}
}

// run sends rounds until none is wanted.
func (b *backend) run(r *round) {
	for r != nil {
		r.life, r.err = b.ensure(r.ctx)
		if r.err != nil {
			r.life = ipc.Result{}
		}
		b.pool.mu.Lock()
		close(r.done)
		if !r.stale {
			b.life = r.life
		}
		b.current, b.next = b.next, nil
		r = b.current
		b.pool.mu.Unlock()
	}
}

// predatesAnywhere is true of the refusal of a daemon that has not been restarted since an upgrade.
func predatesAnywhere(err error) bool {
	refusal, refused := errors.AsType[*ipc.Error](err)
	return refused && strings.Contains(refusal.Message, `unknown field "anywhere"`)
}

func (b *backend) ensure(ctx context.Context) (life ipc.Result, err error) {
	// Only the daemon knows which services are the fleet's, and Anywhere means nothing for the others.
	request := ipc.EnsureRequest{ID: b.id, Existing: b.existing, Anywhere: !b.onlyHere}
	send := func() {
		life, err = b.pool.ensure(ctx, request)
		if request.Anywhere && predatesAnywhere(err) {
			request.Anywhere = false
			life, err = b.pool.ensure(ctx, request)
		}
		// A request that has waited for a start goes on to wait for the next, if a stop has ended that one.
		for err == nil && life.Reason == "stopped" {
			life, err = b.pool.ensure(ctx, request)
		}
		err = wake.Judge(life, err)
	}
	if send(); errors.Is(err, wake.UnknownID) && b.creations != nil {
		if !b.creations.Allow() {
			return life, wake.RateLimited
		}
		request.Existing = false
		send()
		if errors.Is(err, wake.Elsewhere) || errors.Is(err, wake.Cordoned) {
			b.creations.AllowN(time.Now(), -1) // Nothing was created here, and the request may ask many times.
		}
	}
	if errors.Is(err, wake.UnknownID) && !request.Existing {
		return life, fmt.Errorf("%w: the daemon has no such service: run `holdfast reload`", wake.StartFailed)
	}
	return life, err
}
