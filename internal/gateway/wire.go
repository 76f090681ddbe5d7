package gateway

import (
	"bytes"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/internal/gateway/splice"
	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// lastWordsTime is how long a process that has stopped reading has for its answer.
const lastWordsTime = 5 * time.Second

// maxHeard is how much of each answer is kept, which covers any usual head.
const maxHeard = 4 << 10

// wire is the connection under a link, or to another gateway.
type wire struct {
	net.Conn
	// toPeer says that the other end is a gateway, which reads on after an early answer.
	toPeer bool
	// underTLS says that the other end may have finished without a FIN, which would set sawEnd.
	underTLS        bool
	writing, sawEnd atomic.Bool
	// writes counts those that may have reached the other end, and reads those that brought anything.
	writes, reads atomic.Int64
	// pastHead is true if the last read did not stop at the end of a head.
	pastHead atomic.Bool
	// body is that of the latest request.
	body atomic.Pointer[requestBody]

	// heard has the first bytes that came after the latest request began.
	hearing sync.Mutex
	heard   []byte

	closed *flag
}

func newWire(conn net.Conn) *wire { return &wire{Conn: conn, closed: newFlag()} }

func (w *wire) Read(data []byte) (int, error) {
	n, err := w.Conn.Read(data)
	if errors.Is(err, io.EOF) {
		w.sawEnd.Store(true)
	}
	if n > 0 {
		w.reads.Add(1)
		w.pastHead.Store(!mayEndHead(data[:n]))
		w.hearing.Lock()
		w.heard = append(w.heard, data[:min(n, cap(w.heard)-len(w.heard))]...)
		w.hearing.Unlock()
	}
	return n, err
}

// begin is called before each request of a link.
func (w *wire) begin(body *requestBody) {
	w.body.Store(body)
	w.hearing.Lock()
	defer w.hearing.Unlock()
	w.heard = slices.Grow(w.heard[:0], maxHeard)
}

// connectionHeader recovers the final answer's Connection header. The transport
// deletes one that says "close", and with it the names of other headers of this hop.
func (w *wire) connectionHeader() (values []string) {
	w.hearing.Lock()
	defer w.hearing.Unlock()
	const statusAt = len("HTTP/1.1 ")
	var inHead, interim bool
	for line := range bytes.Lines(w.heard) {
		line = bytes.TrimSpace(line)
		name, value, _ := bytes.Cut(line, []byte(":"))
		switch {
		case !inHead:
			inHead = true
			interim = len(line) > statusAt && line[statusAt] == '1'
		case len(line) == 0 && !interim:
			return values
		case len(line) == 0:
			inHead = false
		case !interim && bytes.EqualFold(name, []byte("Connection")):
			values = append(values, string(value))
		}
	}
	return values
}

// hasBody reports, of an answer whose head has been read, whether some of its body has come too.
func (w *wire) hasBody() bool { return w.pastHead.Load() || hangup.Readable(w.Conn) }

// Write keeps a failure to itself until the reader is done. A process that refuses
// an upload answers and hangs up, and the transport would drop that answer unread.
func (w *wire) Write(data []byte) (int, error) {
	w.writes.Add(1)
	w.writing.Store(true)
	n, err := w.Conn.Write(data)
	w.writing.Store(false)
	if n == 0 {
		w.writes.Add(-1)
	}
	if err != nil && !w.toPeer {
		select {
		case <-w.closed.raised:
		case <-time.After(lastWordsTime):
		}
	}
	return n, err
}

func (w *wire) NetConn() net.Conn { return w.Conn }

// Close also interrupts a wait for the client's body, or the transport would report nothing until more of it came.
func (w *wire) Close() error {
	w.closed.raise()
	if body := w.body.Load(); body != nil && body.begun.Load() {
		body.stop()
	}
	// A FIN would be stuck behind what the other end does not read, and it would never learn that we have gone.
	if cutShort := w.writing.Load() || !w.underTLS && !w.sawEnd.Load(); cutShort && hangup.Stalled(w.Conn) {
		splice.ResetOnClose(w.Conn)
	}
	return w.Conn.Close()
}
