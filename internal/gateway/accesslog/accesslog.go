// Package accesslog appends a line of JSON for each request or connection to a file that may be rotated.
package accesslog

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/base/spool"
)

// flushTime is how long a log that is being closed may take over its last lines.
const flushTime = time.Second

// Line is one line, as docs/monitoring.md describes it.
type Line struct {
	Time          string  `json:"time"`
	Protocol      string  `json:"protocol"`
	Client        string  `json:"client"`
	ForwardedFor  string  `json:"forwarded_for,omitempty"`
	Service       string  `json:"service"`
	ID            string  `json:"id"`
	Host          string  `json:"host,omitempty"`
	Method        string  `json:"method,omitempty"`
	Path          string  `json:"path,omitempty"`
	Status        int     `json:"status,omitempty"`
	Reason        string  `json:"reason,omitempty"`
	Bytes         int64   `json:"bytes"`
	BytesReceived int64   `json:"bytes_received"`
	Duration      float64 `json:"duration_seconds"`
	Wake          float64 `json:"wake_seconds"`
}

// Log drops the lines that it cannot write, since serving matters more.
type Log struct {
	stdout     io.Writer
	log        *log.Logger
	complaints rate.Sometimes
	dropped    atomic.Uint64

	// mu keeps a line from going to a file that has been given up.
	mu sync.RWMutex
	// file is nil while the log is off.
	file *File
}

// New returns a log that is off. It tells logger of its own troubles.
func New(stdout io.Writer, logger *log.Logger) *Log {
	return &Log{stdout: stdout, log: logger, complaints: rate.Sometimes{Interval: time.Minute}}
}

// File is a place for lines, which must be given to Use or to Release.
type File struct {
	path  string
	lines *spool.Writer
	// opened is nil for stdout.
	opened *os.File
}

// Write never waits for the file. It calls line only if the log is on.
func (a *Log) Write(line func() Line) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	if a.file == nil {
		return
	}
	encoder := json.NewEncoder(a.file.lines)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(line()) // Every field can be encoded, and a spool takes every line.
}

// Dropped counts the lines that have been lost.
func (a *Log) Dropped() uint64 { return a.dropped.Load() }

// Open returns the file at path, for Use: nil if path is empty, and the one in use if it is still there.
func (a *Log) Open(path string) (*File, error) {
	switch current := a.current(); {
	case path == "":
		return nil, nil //nolint:nilnil // No file is what was asked for.
	case current != nil && current.isAt(path):
		return current, nil
	case path == "-":
		return &File{path: path, lines: spool.New(a.stdout, a.lost)}, nil
	}
	// A named pipe that has no reader yet must not hold the gateway up, and Linux opens one at once for both reading and writing.
	const flags = os.O_APPEND | os.O_CREATE | unix.O_NONBLOCK | unix.O_NOCTTY
	opened, err := os.OpenFile(path, os.O_WRONLY|flags, 0o640)
	if errors.Is(err, unix.ENXIO) {
		opened, err = os.OpenFile(path, os.O_RDWR|flags, 0o640)
	}
	if err != nil {
		return nil, fmt.Errorf(`cannot use access_log: %w: name a file that this user may write, or "-" for stdout`, err)
	}
	return &File{path: path, lines: spool.New(opened, a.lost), opened: opened}, nil
}

func (f *File) isAt(path string) bool {
	if f.path != path || f.opened == nil {
		return f.path == path
	}
	ours, ourErr := f.opened.Stat()
	there, err := os.Stat(path)
	return ourErr == nil && err == nil && os.SameFile(ours, there)
}

func (a *Log) current() *File {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.file
}

// Use sends later lines to a file from Open, and closes the last one once it has all of its own.
func (a *Log) Use(next *File) {
	a.mu.Lock()
	last := a.file
	a.file = next
	a.mu.Unlock()
	a.Release(last)
}

// Release closes a file from Open, unless it is in use.
func (a *Log) Release(f *File) {
	if f == nil || f == a.current() {
		return
	}
	f.lines.Flush(flushTime)
	if f.opened == nil {
		return
	}
	if err := f.opened.Close(); err != nil {
		a.log.Printf("the access log may lack its last lines: %v", err)
	}
}

// Reopen follows a rotation. After an error, lines go on to the old file.
func (a *Log) Reopen() error {
	current := a.current()
	if current == nil {
		return nil
	}
	next, err := a.Open(current.path)
	if err == nil {
		a.Use(next)
	}
	return err
}

func (a *Log) lost(lines int, why error) {
	total := a.dropped.Add(uint64(lines))
	a.complaints.Do(func() { a.log.Printf("the access log is losing lines, %d so far: %v", total, why) })
}
