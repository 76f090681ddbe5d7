package gateway

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// lastWordsTime is how long a process that has stopped reading has for its answer.
const lastWordsTime = 5 * time.Second

// wire is the connection under a link, or to another gateway.
type wire struct {
	net.Conn
	// toPeer says that the other end is a gateway, which reads on after an early answer.
	toPeer  bool
	writing atomic.Bool
	// writes counts those that may have reached the other end, and reads those that brought anything.
	writes, reads atomic.Int64
	// pastHead is true if the last read did not stop at the end of a head.
	pastHead atomic.Bool
	// body is that of the latest request.
	body atomic.Pointer[requestBody]

	making sync.Once
	end    *flag
}

func (w *wire) closed() *flag {
	w.making.Do(func() { w.end = newFlag() })
	return w.end
}

func (w *wire) Read(data []byte) (int, error) {
	n, err := w.Conn.Read(data)
	if n > 0 {
		w.reads.Add(1)
		w.pastHead.Store(!mayEndHead(data[:n]))
	}
	return n, err
}

// hasBody reports, of an answer whose head has been read, whether some of its body has come too.
func (w *wire) hasBody() bool { return w.pastHead.Load() || eventsOf(w.Conn)&unix.POLLIN != 0 }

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
		case <-w.closed().raised:
		case <-time.After(lastWordsTime):
		}
	}
	return n, err
}

// CloseWrite passes on the half-close of an upgraded connection.
func (w *wire) CloseWrite() error { return closeWrite(w.Conn) }

// Close also interrupts a wait for the client's body, or the transport would report nothing until more of it came.
func (w *wire) Close() error {
	w.closed().raise()
	if body := w.body.Load(); body != nil && body.begun.Load() {
		body.stop()
	}
	// A FIN would be stuck behind what the other end does not read, and it would never learn that we have gone.
	if w.writing.Load() {
		resetOnClose(w.Conn)
	}
	return w.Conn.Close()
}
