package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// clientLeft is the reason, in the log and the metrics, for a client that did not wait for its process.
const clientLeft wake.Reason = "client-left"

// call is one connection to a tcp block, from its first byte to its last.
type call struct {
	*tcpServer
	settings *settings
	// client is in the clear, once any handshake is over.
	client  net.Conn
	dialect dialect
	// route is nil until one is known to fit.
	route  *tcpRoute
	target target
	record record
}

// dialect is what the gateway knows of a client's protocol, and so what it can tell it.
type dialect int

const (
	opaque dialect = iota
	postgres
	// hop is another host's gateway, which waits for the answer to its CONNECT.
	hop
)

func (s *tcpServer) newCall(conn net.Conn) *call {
	return &call{
		tcpServer: s, settings: s.proxy.settings.Load(), client: conn,
		record: record{began: time.Now(), protocol: "tcp", client: conn.RemoteAddr().String()},
	}
}

// serve handles a connection to the address of these blocks.
func (s *tcpServer) serve(conn net.Conn, routes []*tcpRoute) {
	c := s.newCall(conn)
	c.run(func() (err error) {
		switch {
		case len(routes) == 0:
			return fmt.Errorf("%w: a reload has removed its tcp block", wake.NoRoute)
		case routes[0].EndsTLS():
			return c.handshake(routes)
		}
		c.route = routes[0]
		c.target, err = c.route.target("")
		return err
	})
}

// run serves the call, once identify has set its route and target.
func (c *call) run(identify func() error) {
	c.observer.open.Add(1)
	defer c.observer.open.Add(-1)
	socket := socketOf(c.client)
	stopCutting := context.AfterFunc(c.ctx, func() { closeSocket(socket, true) })
	defer stopCutting()
	err := identify()
	if err == nil {
		err = c.join()
	}
	if err != nil {
		c.refuse(err)
	}
	_ = socket.Close()
	if c.route != nil {
		c.record.route = c.route.label()
	}
	c.record.id = c.target.id
	c.observer.note(&c.record)
}

// join splices the client to the ID's process, here or one hop away. It follows an
// ID that moves meanwhile, since nothing of the client's has been passed on by then.
func (c *call) join() error {
	const maxMoves = 3
	for range maxMoves {
		err := c.joinHere()
		away, elsewhere := errors.AsType[*wake.Away](err)
		if !elsewhere || c.dialect == hop || away.Gateway == "" {
			return err
		}
		if err := c.joinThrough(away.Gateway); !errors.Is(err, wake.Elsewhere) {
			return err
		}
	}
	return fmt.Errorf("%w: the gateway of the host that holds it says that another does: check gateway in each fleet block", wake.Elsewhere)
}

func (c *call) joinHere() error {
	b := c.proxy.pool.use(c.target)
	defer b.leave()
	var program *held
	err := c.await(func(ctx context.Context) (err error) {
		for {
			program, _, err = b.connect(ctx, c.settings.WakeTimeout, c.settings.MaxWaiting)
			// One that has finished sending takes no other's place, so no two can wait for each other.
			if !errors.Is(err, wake.Overloaded) || hangup.Finished(socketOf(c.client)) || !c.wakers.displace(ctx, c) {
				return err
			}
		}
	})
	if err != nil {
		return err
	}
	defer program.Close()
	c.relay(program.Conn)
	return nil
}

// await runs connect with a context that ends if the client is seen to leave.
func (c *call) await(connect func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	w := &waker{call: c, socket: socketOf(c.client), cancel: cancel, done: make(chan struct{})}
	c.wakers.add(w)
	defer c.wakers.remove(w)
	_, bare := c.client.(*net.TCPConn)
	go w.watch(ctx, bare)

	began := time.Now()
	err := connect(ctx)
	c.record.waking += time.Since(began)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// relay returns when the connection is over.
func (c *call) relay(program net.Conn) {
	switch c.dialect {
	case opaque:
	case postgres:
		keyed := &keyFinder{Conn: program, found: func(key string) { c.cancelKeys.add(key, c) }}
		defer func() { c.cancelKeys.remove(keyed.key, c) }()
		program = keyed
	case hop:
		_, _ = io.WriteString(c.client, hopAccepted) // The splice will meet any error too.
	}
	c.record.received, c.record.sent = splice(c.ctx, c.client, program)
}

// refuse tells the client the reason if its protocol has a way, and the operator the cause.
func (c *call) refuse(err error) {
	reason := wake.ReasonOf(err)
	if c.ctx.Err() != nil {
		reason = wake.Unavailable
	}
	c.record.reason = reason
	if reason == clientLeft || c.ctx.Err() != nil {
		return
	}
	c.complain("%q: refused a connection from %s: %q", c.target.id, c.record.client, err)
	switch c.dialect {
	case opaque:
		_ = c.client.Close() // Under TLS, this tells the client that the end is meant.
	case postgres:
		sayLast(c.client, postgresRefusal(err))
	case hop:
		sayLast(c.client, hopRefusal(reason))
	}
}

// sayLast reads on for a moment, since closing over unread bytes sends a reset, which may overtake the words.
func sayLast(conn net.Conn, words []byte) {
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if _, err := conn.Write(words); err == nil {
		finishWriting(conn)
		_, _ = io.Copy(io.Discard, conn)
	}
}

// waker is a call that waits for its process.
type waker struct {
	call   *call
	socket net.Conn
	cancel context.CancelCauseFunc
	done   chan struct{}
}

// watch ends the wait of a client that has surely gone, and has left nothing to deliver.
// Only a bare socket shows that, since any other connection may have read ahead.
func (w *waker) watch(ctx context.Context, bare bool) {
	for pause := firstLook; sleep.For(ctx, pause) == nil; pause = min(2*pause, time.Second) {
		if hangup.Broken(w.socket) || bare && hangup.Finished(w.socket) && hangup.Drained(w.socket) && hangup.ByClient(w.socket) {
			w.cancel(clientLeft)
		}
	}
}

// wakers has the calls that wait, the oldest first. One whose client has finished
// sending may have left, or may want an answer. So it goes on waiting, but only
// while no other needs its place.
type wakers struct {
	mu  sync.Mutex
	all []*waker
}

func (ws *wakers) add(w *waker) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.all = append(ws.all, w)
}

func (ws *wakers) remove(w *waker) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.all = slices.DeleteFunc(ws.all, func(other *waker) bool { return other == w })
	close(w.done)
}

// displace ends the wait of one other call for the same ID, and reports whether it could.
func (ws *wakers) displace(ctx context.Context, newcomer *call) bool {
	ws.mu.Lock()
	rivals := slices.DeleteFunc(slices.Clone(ws.all), func(w *waker) bool { return w.call == newcomer || w.call.target != newcomer.target })
	ws.mu.Unlock()
	at := slices.IndexFunc(rivals, func(w *waker) bool { return hangup.Finished(w.socket) })
	if at < 0 {
		return false
	}
	rivals[at].cancel(fmt.Errorf("%w: it had finished sending, and another client needed its place; see max_waiting", wake.Overloaded))
	select {
	case <-rivals[at].done:
		return true
	case <-ctx.Done():
		return false
	}
}
