package gateway

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// switched is the body of a 101, with the connection that it reads from.
type switched struct {
	io.ReadCloser
	conn net.Conn
}

// upgrade passes on a 101, and then the bytes of the new protocol. After an error, nothing has been answered.
func (x *exchange) upgrade(ctx context.Context, response *http.Response) error {
	defer response.Body.Close()
	body := response.Body.(*switched)
	_, agreed := body.ReadCloser.(io.Writer) // Otherwise the transport has kept the connection.
	offer, chosen := upgradeOffer(x.in), response.Header["Upgrade"]
	for protocol := range tokens(chosen) {
		agreed = agreed && hasToken(offer, protocol)
	}
	if !agreed || offer == nil {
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
	x.upgraded = true
	if buffered.Flush() == nil {
		protocol := splice.Opaque
		if hasToken(chosen, "websocket") {
			protocol = splice.WebSocket
		}
		x.spliced.received, x.spliced.sent = splice.Join(x.serving, withBuffered(conn, buffered.Reader), splice.ReadThrough(body.conn, body), protocol)
	}
	return nil
}

// withBuffered returns conn with the bytes put back that reader has taken from it.
func withBuffered(conn net.Conn, reader *bufio.Reader) net.Conn {
	ahead, _ := reader.Peek(reader.Buffered()) // That many are there.
	return splice.Unread(conn, bytes.Clone(ahead))
}
