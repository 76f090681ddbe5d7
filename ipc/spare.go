package ipc

import (
	"bufio"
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

// turnAway cannot wait for the caller to hang up, as a refusal does: the next
// caller needs this descriptor.
func turnAway(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	sent := &io.LimitedReader{R: conn, N: memberRequestBytes}
	if request, err := http.ReadRequest(bufio.NewReader(sent)); err == nil {
		sent.N = httpjson.MaxBody
		_ = request.Body.Close() // drops the rest, so that the caller is listening
	}
	writeRefusal(conn, &Error{KindUnavailable,
		"the daemon has too many open files, so nothing was started: try again, or raise its limit on open files"})
}
