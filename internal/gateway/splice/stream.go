package splice

import (
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/hangup"
)

// stream is one direction of a splice.
type stream struct {
	to    net.Conn
	bytes atomic.Int64
	// slow fires during a write that is held up.
	slow *time.Timer
	// writing is held during each write, and guards writeErr.
	writing  sync.Mutex
	writeErr error
	// deaf is closed if its receiver takes no more.
	deaf chan struct{}
	// done is closed when its sender has finished, or with err has broken off.
	done chan struct{}
	err  error
}

func newStream(to net.Conn) *stream {
	s := &stream{to: to, slow: time.NewTimer(firstLook), deaf: make(chan struct{}), done: make(chan struct{})}
	s.slow.Stop()
	return s
}

// run does not use splice(2), which would hold two more descriptors for each quiet direction.
func (s *stream) run(opposite *stream) {
	defer close(s.done)
	from := opposite.to
	for buffer := make([]byte, 32<<10); s.err == nil; {
		var n int
		n, s.err = from.Read(buffer)
		// What nobody takes is still read, or a sender might never get as far as reading its answer.
		if n > 0 && !isClosed(s.deaf) {
			s.write(buffer[:n])
		}
	}
	if errors.Is(s.err, io.EOF) {
		s.err = opposite.resetMet()
	}
	if s.err == nil {
		FinishWriting(s.to)
	}
}

func (s *stream) write(data []byte) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.slow.Reset(firstLook)
	defer s.slow.Stop()
	written, err := s.to.Write(data)
	s.bytes.Add(int64(written))
	if err != nil {
		s.writeErr = err
		close(s.deaf)
	}
}

// resetMet returns the error of a write that has met a reset. The kernel reports
// that only once, and then shows a reader what looks like an orderly end.
func (s *stream) resetMet() error {
	if !hangup.Over(Socket(s.to)) {
		return nil
	}
	s.writing.Lock() // No write to such a socket waits.
	defer s.writing.Unlock()
	if errors.Is(s.writeErr, unix.ECONNRESET) {
		return s.writeErr
	}
	return nil
}

func (s *stream) isWriting() bool {
	if !s.writing.TryLock() {
		return true
	}
	s.writing.Unlock()
	return false
}

// whole reports whether the sender has finished in good order.
func (s *stream) whole() bool { return isClosed(s.done) && s.err == nil }

// awaitBriefly lets what a sender left behind be passed on, if the receiver takes it.
func (s *stream) awaitBriefly() {
	select {
	case <-s.done:
	case <-time.After(time.Second):
	}
}

func isClosed(signal chan struct{}) bool {
	select {
	case <-signal:
		return true
	default:
		return false
	}
}
