package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/gateway/wake"
)

const (
	// tunnelGlance is the time between two looks at a tunnel that is half closed or held up.
	tunnelGlance = 250 * time.Millisecond
	// halfClosedSilence ends a WebSocket of which one side has finished. In that
	// protocol a FIN is the end (RFC 6455, section 7.1.1), and only last words may follow.
	halfClosedSilence = 3 * time.Second
)

// upgrade passes on a 101, and then the bytes of the new protocol. After an error, nothing has been answered.
func (x *exchange) upgrade(ctx context.Context, response *http.Response) error {
	defer response.Body.Close()
	process, switched := response.Body.(io.ReadWriteCloser)
	offer, chosen := upgradeOffer(x.in), response.Header["Upgrade"]
	for protocol := range tokens(chosen) {
		switched = switched && hasToken(offer, protocol)
	}
	if !switched || offer == nil {
		return fmt.Errorf("%w: it switched to %q, and the client had offered %q", wake.NoAnswer, chosen, offer)
	}
	if x.body.sent != nil {
		x.body.wanted.raise()
		select {
		case <-x.body.sent.raised:
		case <-ctx.Done():
		}
		if x.body.pending() {
			return fmt.Errorf("%w: the body before the upgrade was cut short", wake.BadRequest)
		}
	}
	x.presence.release()
	conn, buffered, err := http.NewResponseController(x.w).Hijack()
	if err != nil {
		return fmt.Errorf("%w: %w", wake.BadRequest, err)
	}
	defer conn.Close()

	header := http.Header{"Connection": {"Upgrade"}, "Upgrade": chosen}
	copyAnswerFields(header, response.Header)
	delete(header, "Content-Length")
	// The buffer keeps the first error for Flush.
	_, _ = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	_ = header.Write(buffered)
	_, _ = buffered.WriteString("\r\n")
	if buffered.Flush() == nil {
		early, _ := buffered.Peek(buffered.Reader.Buffered()) // which needs no read
		t := tunnel{client: x.presence.client, webSocket: hasToken(chosen, "websocket")}
		t.splice(conn, early, process)
	}
	return nil
}

// tunnel joins a client and a process that have left HTTP.
type tunnel struct {
	client    *client
	webSocket bool
	// moved counts the writes that have ended, in both directions.
	moved atomic.Int64
}

// splice returns when both sides have finished, or the client has gone. Early is what the client has sent already.
func (t *tunnel) splice(conn net.Conn, early []byte, process io.ReadWriteCloser) {
	defer process.Close()
	ticker := time.NewTicker(tunnelGlance)
	ticker.Stop() // so that a sound tunnel costs nothing while it is quiet
	defer ticker.Stop()
	// While the process takes nothing, nobody reads from the client and would see it go.
	heldUp := time.AfterFunc(tunnelGlance, func() { ticker.Reset(tunnelGlance) })
	heldUp.Stop()

	up, down := make(chan error, 1), make(chan error, 1)
	go func() { up <- t.pump(process, io.MultiReader(bytes.NewReader(early), conn), heldUp) }()
	go func() { down <- t.pump(conn, process, nil) }()
	var silence time.Duration
	var moved int64
	for up != nil || down != nil {
		select {
		case err := <-up:
			// A process that no longer reads may still have last words.
			if err != nil && !errors.Is(err, errNotTaken) {
				return
			}
			up = nil
			t.client.lingers.Store(err != nil)
			ticker.Reset(tunnelGlance)
		case err := <-down:
			if err != nil {
				return
			}
			down = nil
			ticker.Reset(tunnelGlance)
		case <-ticker.C:
			// With other protocols, a client that has closed its socket is found out by TCP's keep-alive.
			events := eventsOf(t.client.Conn)
			halfClosed := up == nil || down == nil || events&unix.POLLRDHUP != 0
			_, writing := t.client.written()
			silence += tunnelGlance
			if now := t.moved.Load(); now != moved || writing || !halfClosed {
				moved = now
				silence = 0
			}
			if events&unix.POLLERR != 0 || t.webSocket && silence >= halfClosedSilence {
				return
			}
		}
	}
}

var errNotTaken = errors.New("the other side takes no more")

// pump copies one direction, and passes its end on. It lets heldUp, if any, fire during a slow write.
func (t *tunnel) pump(to io.Writer, from io.Reader, heldUp *time.Timer) error {
	chunk := new(buffer)
	for {
		n, readErr := from.Read(chunk[:])
		if n > 0 {
			if heldUp != nil {
				heldUp.Reset(tunnelGlance)
			}
			_, err := to.Write(chunk[:n])
			if heldUp != nil {
				heldUp.Stop()
			}
			if err != nil {
				return errNotTaken
			}
			t.moved.Add(1)
		}
		if errors.Is(readErr, io.EOF) {
			if closeWrite(to) != nil {
				return errNotTaken
			}
			return nil
		}
		if readErr != nil {
			return readErr
		}
	}
}
