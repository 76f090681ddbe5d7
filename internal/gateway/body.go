package gateway

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

var errUnwanted = errors.New("the connection to the process ended during the upload")

// requestBody notes how far a client's body has been read. Closing it leaves the
// source open, so that it outlasts a connection that turns out to be dead.
type requestBody struct {
	source io.Reader
	// w is the answer to the request, through which a read is interrupted.
	w http.ResponseWriter
	// atFirstRead and atEnd may be nil.
	atFirstRead, atEnd func()
	// wanted ends a wait for the process's 100 Continue, and sent is raised once a transport is done with the body.
	wanted, sent *flag

	received                      atomic.Int64
	begun, ended, broken, stopped atomic.Bool
	reading, stopping             sync.Mutex
}

func (b *requestBody) Read(data []byte) (int, error) {
	b.reading.Lock()
	defer b.reading.Unlock()
	if b.ended.Load() {
		return 0, io.EOF // by now the server may have closed the source
	}
	if !b.begun.Swap(true) && b.atFirstRead != nil && !b.stopped.Load() {
		b.atFirstRead()
	}
	if b.stopped.Load() {
		return 0, errUnwanted
	}
	n, err := b.source.Read(data)
	b.received.Add(int64(n))
	switch {
	case errors.Is(err, io.EOF):
		if b.atEnd != nil {
			b.atEnd()
		}
		b.ended.Store(true)
	case err != nil && b.stopped.Load():
		err = errUnwanted
	case err != nil:
		b.broken.Store(true)
	}
	return n, err
}

func (b *requestBody) Close() error {
	if b.begun.Load() {
		b.sent.raise()
	}
	return nil
}

// pending reports whether there is a body that has not been read to its end.
func (b *requestBody) pending() bool { return b.source != nil && (!b.ended.Load() || b.stopped.Load()) }

// stop fails the read that is under way, and all later ones.
func (b *requestBody) stop() {
	b.stopping.Lock()
	defer b.stopping.Unlock()
	if !b.pending() || b.stopped.Swap(true) {
		return
	}
	b.wanted.raise()
	_ = http.NewResponseController(b.w).SetReadDeadline(time.Unix(1, 0)) // it fails only if the connection is closed
}

// abandon is stop, and waits until the source is the server's again. The server
// would otherwise wait, for as long as it takes, for a body that nobody wants.
func (b *requestBody) abandon() {
	b.stop()
	b.reading.Lock()
	defer b.reading.Unlock()
}

// flag is an event that happens once. Raising a nil one does nothing.
type flag struct {
	raised chan struct{}
	once   sync.Once
}

func newFlag() *flag { return &flag{raised: make(chan struct{})} }

func (f *flag) raise() {
	if f != nil {
		f.once.Do(func() { close(f.raised) })
	}
}
