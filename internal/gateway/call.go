package gateway

import (
	"context"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/gateway/pgwire"
	"github.com/holdfast/holdfast/internal/gateway/splice"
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
	// onward leads to the process, and held is its place in the pool if that is on this host.
	onward net.Conn
	held   *held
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
	socket := splice.Socket(c.client)
	stopCutting := context.AfterFunc(c.ctx, func() { splice.Close(socket, true) })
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

// join splices the client to the ID's process. Nothing of the client's is passed on before that has been reached.
func (c *call) join() error {
	err := c.await(func(ctx context.Context) error {
		if c.dialect != hop {
			return c.proxy.peers.follow(ctx, c, c.target, c.settings.WakeTimeout)
		}
		return c.proxy.untilHandBack(ctx, func(ctx context.Context) error { return c.tryHere(ctx, c.target, c.settings.WakeTimeout) })
	})
	if err != nil {
		return err
	}
	if c.held != nil {
		defer c.held.Close()
	}
	c.relay(c.onward)
	return nil
}

func (c *call) tryHere(ctx context.Context, t target, limit time.Duration) error {
	b := c.proxy.pool.use(t)
	defer b.leave()
	socket := splice.Socket(c.client)
	// A client that has finished sending may have left, or may want an answer, and cannot be probed.
	program, _, err := b.connect(ctx, limit, c.settings.MaxWaiting, func() bool { return hangup.Finished(socket) })
	if err == nil {
		c.held, c.onward = program, program.Conn
	}
	return err
}

// await runs connect with a context that ends if the client is seen to leave.
func (c *call) await(connect func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	go watchCaller(ctx, c.client, cancel)

	began := time.Now()
	err := connect(ctx)
	c.record.waking += time.Since(began)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// watchCaller ends the wait of a client that has surely gone, and has left nothing to deliver.
// Only a bare socket shows that, since any other connection may have read ahead.
func watchCaller(ctx context.Context, client net.Conn, cancel context.CancelCauseFunc) {
	socket := splice.Socket(client)
	for pause := glance; sleep.For(ctx, pause) == nil; pause = min(2*pause, time.Second) {
		if hangup.Broken(socket) || socket == client && hangup.Finished(socket) && hangup.Drained(socket) && hangup.ByClient(socket) {
			cancel(clientLeft)
		}
	}
}

// relay returns when the connection is over.
func (c *call) relay(program net.Conn) {
	switch c.dialect {
	case opaque:
	case postgres:
		var key string
		program = pgwire.FindKey(program, func(found string) {
			key = found
			c.sessions.LoadOrStore(key, c)
		})
		defer func() { c.sessions.CompareAndDelete(key, c) }()
	case hop:
		_, _ = io.WriteString(c.client, hopAccepted) // The splice will meet any error too.
	}
	c.record.received, c.record.sent = splice.Join(c.ctx, c.client, program, splice.Opaque)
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
	if c.dialect != hop || !isRoutine(err) {
		c.complain("%q: refused a connection from %s: %q", c.target.id, c.record.client, err)
	}
	switch c.dialect {
	case opaque:
		_ = c.client.Close() // Under TLS, this tells the client that the end is meant.
	case postgres:
		sayLast(c.client, pgwire.Refusal(err))
	case hop:
		sayLast(c.client, hopRefusal(reason, markFor(err)))
	}
}

// sayLast reads on for a moment, since closing over unread bytes sends a reset, which may overtake the words.
func sayLast(conn net.Conn, words []byte) {
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if _, err := conn.Write(words); err == nil {
		splice.FinishWriting(conn)
		_, _ = io.Copy(io.Discard, conn)
	}
}
