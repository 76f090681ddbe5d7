// Package spool writes lines of a log without ever making their author wait.
package spool

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"time"
)

// limit bounds the bytes that wait behind those that are being written.
const limit = 4 << 20

// ErrBehind is why lines are lost when their reader does not keep up.
var ErrBehind = errors.New("it is not being read fast enough")

// Writer passes lines on in the background, and drops those that it cannot.
type Writer struct {
	out  io.Writer
	lost func(lines int, why error)
	// torn is the rest of a line that was written in part. Only drain uses it.
	torn []byte

	mu      sync.Mutex
	pending []byte
	// drained is nil while nothing is being written, and is closed when that is so again.
	drained chan struct{}
}

// New returns a Writer to out, which tells lost of the lines that it drops.
func New(out io.Writer, lost func(lines int, why error)) *Writer {
	return &Writer{out: out, lost: lost}
}

// Write takes one whole line, and never fails.
func (w *Writer) Write(line []byte) (int, error) {
	if !w.add(line) {
		w.lost(1, ErrBehind)
	}
	return len(line), nil
}

func (w *Writer) add(line []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.pending)+len(line) > limit {
		return false
	}
	w.pending = append(w.pending, line...)
	if w.drained == nil {
		w.drained = make(chan struct{})
		go w.drain()
	}
	return true
}

func (w *Writer) drain() {
	for batch := w.take(); batch != nil; batch = w.take() {
		w.send(batch)
	}
}

func (w *Writer) take() []byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	batch := w.pending
	w.pending = nil
	if batch == nil {
		close(w.drained)
		w.drained = nil
	}
	return batch
}

// send first finishes a line that a full disk has cut, so that each line in the log is whole.
func (w *Writer) send(batch []byte) {
	if len(w.torn) > 0 {
		n, err := w.out.Write(w.torn)
		w.torn = w.torn[n:]
		if err != nil {
			w.lost(bytes.Count(batch, []byte("\n")), err)
			return
		}
	}
	n, err := w.out.Write(batch)
	if err == nil {
		return
	}
	rest := batch[n:]
	if n > 0 && batch[n-1] != '\n' {
		end := bytes.IndexByte(rest, '\n') + 1
		w.torn = bytes.Clone(rest[:end])
		rest = rest[end:]
	}
	w.lost(bytes.Count(rest, []byte("\n")), err)
}

// Flush waits until nothing is left to write, but no longer than patience.
func (w *Writer) Flush(patience time.Duration) {
	w.mu.Lock()
	drained := w.drained
	w.mu.Unlock()
	if drained == nil {
		return
	}
	select {
	case <-drained:
	case <-time.After(patience):
	}
}
