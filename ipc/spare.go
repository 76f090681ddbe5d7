package ipc

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/httpjson"
)

// spareListener keeps one descriptor back. When the table is full it spends
// that on telling a caller so, who would otherwise hang in the accept queue.
type spareListener struct {
	net.Listener
	mu     sync.Mutex
	spare  *os.File
	closed bool
}

func (l *spareListener) Accept() (net.Conn, error) {
	for {
		l.reserve()
		conn, err := l.Listener.Accept()
		if !errors.Is(err, unix.EMFILE) && !errors.Is(err, unix.ENFILE) {
			return conn, err
		}
		l.spend()
		// This waits for a caller, by when there may be room again.
		if conn, err = l.Listener.Accept(); err != nil || l.reserve() {
			return conn, err
		}
		turnAway(conn)
	}
}

func (l *spareListener) Close() error {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	l.spend()
	return l.Listener.Close()
}

func (l *spareListener) reserve() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.spare == nil && !l.closed {
		l.spare, _ = os.Open(os.DevNull)
	}
	return l.spare != nil
}

func (l *spareListener) spend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.spare != nil {
		_ = l.spare.Close()
		l.spare = nil
	}
}

func turnAway(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	if request, err := http.ReadRequest(bufio.NewReader(io.LimitReader(conn, httpjson.MaxBody))); err == nil {
		_ = request.Body.Close() // reads the rest, so that the caller is listening
	}
	var body bytes.Buffer
	_ = httpjson.Encode(&body, errorBody{&Error{KindUnavailable,
		"the daemon has too many open files, so nothing was started: try again, or raise its limit on open files"}})
	_ = (&http.Response{
		StatusCode: http.StatusServiceUnavailable, ProtoMajor: 1, ProtoMinor: 1, Close: true,
		ContentLength: int64(body.Len()), Body: io.NopCloser(&body),
	}).Write(conn)
}
