package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/ipc"
)

// link is a connection that is known to reach one life of an ID. It is an
// http.ClientConn because a Transport would send a GET again by itself.
type link struct {
	backend *backend
	life    ipc.Result
	held    *held
	wire    *wire
	client  *http.ClientConn
	expiry  *time.Timer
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

func (b *backend) newLink(conn *held, life ipc.Result) (*link, error) {
	w := newWire(conn.Conn)
	client, err := b.pool.transport.NewClientConn(context.WithValue(context.Background(), wireKey{}, w), "http", "backend:80")
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &link{backend: b, life: life, held: conn, wire: w, client: client}, nil
}

func (l *link) close() {
	_ = l.client.Close()
	_ = l.held.Close()
}

// dialer gets a new link to a backend.
type dialer func(context.Context, *backend) (*link, error)

// dial is the plain dialer, given its limits.
func (b *backend) dial(ctx context.Context, timeout time.Duration, maxWaiting int) (*link, error) {
	conn, life, err := b.connect(ctx, timeout, maxWaiting, nil)
	if err != nil {
		return nil, err
	}
	return b.newLink(conn, life)
}

// roundTrip sends a request to the target's process. It tries another connection
// only if not a byte was written to the last, and none of the body was read; or,
// with retryReads, once for a read that a kept connection has left unanswered.
func (p *pool) roundTrip(t target, r *http.Request, body *requestBody, dial dialer, retryReads bool) (*http.Response, error) {
	b := p.use(t)
	defer b.leave()
	const maxDials = 3
	again := false
	for dials := 0; ; {
		var l *link
		if !again { // the other kept connections are likely to be closing too
			l = b.take()
		}
		kept := l != nil
		if !kept {
			var err error
			if l, err = dial(r.Context(), b); err != nil {
				return nil, err
			}
			dials++
		}
		before, heard := l.wire.writes.Load(), l.wire.reads.Load()
		response, err := l.send(r, body)
		switch {
		case err == nil:
			return response, nil
		case body.broken.Load():
			return nil, fmt.Errorf("%w: %w", wake.BadRequest, err)
		case r.Context().Err() != nil:
		case kept && isRead(r) && l.wire.writes.Load() != before && l.wire.reads.Load() == heard:
			if !retryReads {
				return nil, unretried(err)
			}
			again = true
			continue
		case l.wire.writes.Load() != before || body.begun.Load() || dials == maxDials:
		default:
			continue
		}
		return nil, fmt.Errorf("%w: %w", wake.NoAnswer, err)
	}
}

// isRead is true of the requests that retry_reads is about.
func isRead(r *http.Request) bool {
	return r.Body == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == http.MethodOptions)
}

func unretried(err error) error {
	return fmt.Errorf("%w: a kept connection closed before any answer (%w); with retry_reads = true in its route, such a request is sent once more", wake.NoAnswer, err)
}

// send gives the link to the response, or else closes it.
func (l *link) send(r *http.Request, body *requestBody) (*http.Response, error) {
	// The transport would send even a request that has been cancelled.
	if err := r.Context().Err(); err != nil {
		l.close()
		return nil, err
	}
	l.wire.begin(body)
	l.held.finishes.Store(true)
	response, err := l.client.RoundTrip(r)
	l.held.finishes.Store(err == nil && response.ContentLength >= 0 && response.StatusCode != http.StatusSwitchingProtocols)
	switch {
	case err != nil:
		l.close()
	case response.StatusCode == http.StatusSwitchingProtocols:
		// The http.ClientConn has let go of the connection, which lasts as long as the request.
		context.AfterFunc(r.Context(), func() {
			_ = l.wire.Close()
			l.close()
		})
		response.Body = &switched{response.Body, l.held.Conn}
	default:
		if response.Close && response.Header["Connection"] == nil {
			response.Header["Connection"] = l.wire.connectionHeader()
		}
		response.Body = &responseBody{response.Body, l}
	}
	return response, err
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
