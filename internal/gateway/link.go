package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// link is a connection that is known to reach one life of an ID. It is an
// http.ClientConn because a Transport would send a GET again by itself.
type link struct {
	backend *backend
	life    ipc.Result
	wire    *wire
	client  *http.ClientConn
	expiry  *time.Timer
}

// wire counts the writes that may have reached the other end.
type wire struct {
	net.Conn
	writes atomic.Int64
}

func (w *wire) Write(data []byte) (int, error) {
	w.writes.Add(1)
	n, err := w.Conn.Write(data)
	if n == 0 {
		w.writes.Add(-1)
	}
	return n, err
}

// CloseWrite passes on the half-close of an upgraded connection.
func (w *wire) CloseWrite() error { return closeWrite(w.Conn) }

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

type wireKey struct{}

// newTransport speaks HTTP on the wire that its context brings.
func newTransport() *http.Transport {
	return &http.Transport{
		DisableCompression:     true,
		MaxResponseHeaderBytes: 1 << 20,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return ctx.Value(wireKey{}).(*wire), nil
		},
	}
}

func (b *backend) newLink(conn net.Conn, life ipc.Result) (*link, error) {
	w := &wire{Conn: conn}
	client, err := b.pool.transport.NewClientConn(context.WithValue(context.Background(), wireKey{}, w), "http", "backend:80")
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &link{backend: b.pool.use(b.target), life: life, wire: w, client: client}, nil
}

func (l *link) close() {
	_ = l.client.Close()
	l.backend.leave()
}

// roundTrip sends a request to the target's process. It tries another connection
// only if not a byte was written to the last, and none of the body was read.
func (p *pool) roundTrip(t target, r *http.Request, body *requestBody, timeout time.Duration, maxWaiting int) (*http.Response, error) {
	b := p.use(t)
	defer b.leave()
	const maxDials = 3
	for dials := 0; ; {
		l := b.take()
		if l == nil {
			began := time.Now()
			conn, life, err := b.connect(r.Context(), timeout, maxWaiting)
			visitOf(r.Context()).waitedSince(began)
			if err == nil {
				l, err = b.newLink(conn, life)
			}
			if dials++; err != nil {
				return nil, err
			}
		}
		before := l.wire.writes.Load()
		response, err := l.client.RoundTrip(r)
		switch {
		case err == nil && response.StatusCode == http.StatusSwitchingProtocols:
			// The http.ClientConn has let go of the connection, which lasts as long as the request.
			context.AfterFunc(r.Context(), func() {
				_ = l.wire.Close()
				l.close()
			})
			return response, nil
		case err == nil:
			response.Body = &responseBody{response.Body, l}
			return response, nil
		}
		l.close()
		if body.broken.Load() {
			return nil, fmt.Errorf("%w: %w", wake.BadRequest, err)
		}
		if l.wire.writes.Load() != before || body.begun.Load() || dials == maxDials || r.Context().Err() != nil {
			return nil, fmt.Errorf("%w: %w", wake.NoAnswer, err)
		}
	}
}

// responseBody gives its link back when it is closed.
type responseBody struct {
	io.ReadCloser
	link *link
}

func (b *responseBody) Close() error {
	err := b.ReadCloser.Close()
	switch l := b.link; {
	case l == nil:
	case l.client.Available() > 0:
		l.backend.rest(l)
	default:
		l.close()
	}
	b.link = nil
	return err
}

// requestBody notes how far a client's body has been read. Closing it does
// nothing, so that it outlasts a connection that turns out to be dead.
type requestBody struct {
	source               io.Reader
	begun, ended, broken atomic.Bool
}

func (b *requestBody) Read(data []byte) (int, error) {
	if b.ended.Load() {
		return 0, io.EOF // by now the server may have closed the source
	}
	b.begun.Store(true)
	n, err := b.source.Read(data)
	if errors.Is(err, io.EOF) {
		b.ended.Store(true)
	} else if err != nil {
		b.broken.Store(true)
	}
	return n, err
}

func (b *requestBody) Close() error { return nil }

// pending reports whether there is a body, of which some has still to be read.
func (b *requestBody) pending() bool { return b.source != nil && !b.ended.Load() }
