package gateway

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/base/spool"
	"github.com/holdfast/holdfast/internal/gateway/wake"
)

// flushTime is how long a log that is being closed may take over its last lines.
const flushTime = time.Second

// accessLine is one line of the access log, as docs/monitoring.md describes it.
type accessLine struct {
	Time          string      `json:"time"`
	Protocol      string      `json:"protocol"`
	Client        string      `json:"client"`
	ForwardedFor  string      `json:"forwarded_for,omitempty"`
	Service       string      `json:"service"`
	ID            string      `json:"id"`
	Host          string      `json:"host,omitempty"`
	Method        string      `json:"method,omitempty"`
	Path          string      `json:"path,omitempty"`
	Status        int         `json:"status,omitempty"`
	Reason        wake.Reason `json:"reason,omitempty"`
	Bytes         int64       `json:"bytes"`
	BytesReceived int64       `json:"bytes_received"`
	Duration      float64     `json:"duration_seconds"`
	Wake          float64     `json:"wake_seconds"`
}

// accessLog drops the lines that it cannot write, since serving matters more.
type accessLog struct {
	stdout     io.Writer
	log        *log.Logger
	complaints rate.Sometimes
	dropped    atomic.Uint64

	// mu keeps a line from going to a file that has been given up.
	mu sync.RWMutex
	// file is nil while the log is off.
	file *logFile
}

type logFile struct {
	path  string
	lines *spool.Writer
	// opened is nil for stdout.
	opened *os.File
}

func (a *accessLog) write(r *record, took time.Duration) {
	a.mu.RLock()
	defer a.mu.RUnlock()
	if a.file == nil {
		return
	}
	encoder := json.NewEncoder(a.file.lines)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(accessLine{ // Every field can be encoded, and a spool takes every line.
		Time: r.began.Add(took).UTC().Format("2006-01-02T15:04:05.000Z"), Protocol: r.protocol,
		Client: addressOnly(r.client), ForwardedFor: r.forwardedFor, Service: r.route.service, ID: r.id,
		Host: r.host, Method: r.method, Path: r.path, Status: r.status, Reason: r.reason,
		Bytes: r.sent, BytesReceived: r.received, Duration: seconds(took), Wake: seconds(r.waking),
	})
}

func addressOnly(withPort string) string {
	address, _, _ := net.SplitHostPort(withPort)
	return cmp.Or(address, withPort)
}

func seconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1e6 }

// open returns the file at path, for use: nil if path is empty, and the one in use if it is still there.
func (a *accessLog) open(path string) (*logFile, error) {
	switch current := a.current(); {
	case path == "":
		return nil, nil //nolint:nilnil // No file is what was asked for.
	case current != nil && current.isAt(path):
		return current, nil
	case path == "-":
		return &logFile{path: path, lines: spool.New(a.stdout, a.lost)}, nil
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
	return &logFile{path: path, lines: spool.New(opened, a.lost), opened: opened}, nil
}

func (f *logFile) isAt(path string) bool {
	if f.path != path || f.opened == nil {
		return f.path == path
	}
	ours, ourErr := f.opened.Stat()
	there, err := os.Stat(path)
	return ourErr == nil && err == nil && os.SameFile(ours, there)
}

func (a *accessLog) current() *logFile {
	a.mu.RLock()
	defer a.mu.RUnlock()
	return a.file
}

// use sends later lines to a file from open, and closes the last one once it has all of its own.
func (a *accessLog) use(next *logFile) {
	a.mu.Lock()
	last := a.file
	a.file = next
	a.mu.Unlock()
	a.release(last)
}

// release closes a file from open, unless it is in use.
func (a *accessLog) release(f *logFile) {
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

// reopen follows a rotation. After an error, lines go on to the old file.
func (a *accessLog) reopen() error {
	current := a.current()
	if current == nil {
		return nil
	}
	next, err := a.open(current.path)
	if err == nil {
		a.use(next)
	}
	return err
}

func (a *accessLog) lost(lines int, why error) {
	total := a.dropped.Add(uint64(lines))
	a.complaints.Do(func() { a.log.Printf("the access log is losing lines, %d so far: %v", total, why) })
}
