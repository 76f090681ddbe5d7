package gateway

import (
	"context"
	"errors"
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

// join splices the client to the ID's process, here or one hop away. It follows an
// ID that moves meanwhile, since nothing of the client's has been passed on by then.
func (c *call) join() error {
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
	return errDisagreement
}

func (c *call) joinHere() error {
	b := c.proxy.pool.use(c.target)
	defer b.leave()
	socket := splice.Socket(c.client)
	var program *held
	err := c.await(func(ctx context.Context) (err error) {
		// A client that has finished sending may have left, or may want an answer, and cannot be probed.
		program, _, err = b.connect(ctx, c.settings.WakeTimeout, c.settings.MaxWaiting, func() bool { return hangup.Finished(socket) })
		return err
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
	c.complain("%q: refused a connection from %s: %q", c.target.id, c.record.client, err)
	switch c.dialect {
	case opaque:
		_ = c.client.Close() // Under TLS, this tells the client that the end is meant.
	case postgres:
		sayLast(c.client, pgwire.Refusal(err))
	case hop:
		sayLast(c.client, hopRefusal(reason))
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
