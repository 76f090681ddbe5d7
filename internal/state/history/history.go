// Package history is the bounded record on disk of what was observed and decided.
// It is two files of JSON lines; when the newer fills, it replaces the older.
package history

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/ipc"
)

// FileLimit is the size of each of the two files.
const FileLimit = 4 << 20

const (
	lineVersion = 1
	olderSuffix = ".1"
	followPause = 50 * time.Millisecond
)

type line struct {
	Version int `json:"version"`
	ipc.Event
}

// Writer appends events. It is safe for concurrent use.
type Writer struct {
	path  string
	limit int64

	mu   sync.Mutex
	file *os.File
	size int64
}

// NewWriter returns the one writer of the history at path.
func NewWriter(path string, fileLimit int64) *Writer { return &Writer{path: path, limit: fileLimit} }

// Append adds an event. After an error the next call starts afresh.
func (w *Writer) Append(event ipc.Event) error {
	data, err := json.Marshal(line{lineVersion, event})
	if err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.file == nil || w.size >= w.limit {
		if err := w.reopen(); err != nil {
			return err
		}
	}
	n, err := w.file.Write(append(data, '\n'))
	if w.size += int64(n); err != nil {
		w.close()
	}
	return err
}

func (w *Writer) reopen() (err error) {
	w.close()
	if info, err := os.Stat(w.path); err == nil && info.Size() >= w.limit {
		if err := os.Rename(w.path, w.path+olderSuffix); err != nil {
			return err
		}
	}
	if w.file, err = atomicfile.Open(w.path, unix.O_RDWR|unix.O_APPEND|unix.O_CREAT); err != nil {
		return err
	}
	w.size, err = w.file.Seek(0, io.SeekEnd)
	// End a line that a crash or a full disk cut short, or it would spoil the next.
	last := []byte{'\n'}
	if _, _ = w.file.ReadAt(last, w.size-1); err == nil && last[0] != '\n' {
		_, err = w.file.WriteString("\n")
	}
	if err != nil {
		w.close()
	}
	return err
}

// Close closes the file.
func (w *Writer) Close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.close()
}

func (w *Writer) close() {
	if w.file != nil {
		_ = w.file.Close()
		w.file = nil
	}
}

// Query says which events to read. The zero Query is for all that are kept.
type Query struct {
	// ID may also be a run's. Service is the part of an ID before any @.
	ID, Service string
	Since       time.Time
	// Last, if it is set, is how many of the events so far to begin with.
	Last *int
	// Follow goes on with new events until the context ends.
	Follow bool
}

func (q Query) matches(event ipc.Event) bool {
	service, _, _ := strings.Cut(event.ID, "@")
	return (q.ID == "" || event.ID == q.ID || event.Run == q.ID) && (q.Service == "" || service == q.Service) && !event.Time.Before(q.Since)
}

// Read calls each with the events that match, oldest first.
func Read(ctx context.Context, path string, query Query, each func(ipc.Event) error) error {
	r := &reader{query: query, each: each}
	defer r.close()
	if query.Last != nil {
		if err := r.readLast(path, *query.Last); err != nil || !query.Follow {
			return err
		}
	}
	for {
		if err := r.readNew(path); err != nil || !query.Follow {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(followPause):
		}
	}
}

func openIfExists(path string) (*os.File, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return file, err
}

// reader remembers how far it has read in the last two files. It keeps them
// open so that their inodes cannot be reused.
type reader struct {
	query Query
	each  func(ipc.Event) error
	files []*cursor
}

type cursor struct {
	file   *os.File
	info   fs.FileInfo
	offset int64
}

func (r *reader) readNew(path string) error {
	// Open the newer first: whichever way a rotation falls, the older
	// is then its predecessor or the same file.
	newer, err := openIfExists(path)
	if err != nil {
		return err
	}
	older, err := openIfExists(path + olderSuffix)
	return errors.Join(err, r.advance(older), r.advance(newer))
}

// readLast is readNew for only the last few events.
func (r *reader) readLast(path string, count int) error {
	each := r.each
	defer func() { r.each = each }()
	var last []ipc.Event
	r.each = func(event ipc.Event) error {
		last = append(last, event)
		last = last[max(len(last)-count, 0):]
		return nil
	}
	if err := r.readNew(path); err != nil {
		return err
	}
	for _, event := range last {
		if err := each(event); err != nil {
			return err
		}
	}
	return nil
}

// advance reads what is new in file, which it takes over.
func (r *reader) advance(file *os.File) error {
	if file == nil {
		return nil
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	for _, known := range r.files {
		if os.SameFile(known.info, info) {
			return errors.Join(file.Close(), r.drain(known))
		}
	}
	if len(r.files) == 2 {
		_ = r.files[0].file.Close()
		r.files = r.files[1:]
	}
	fresh := &cursor{file: file, info: info}
	r.files = append(r.files, fresh)
	return r.drain(fresh)
}

func (r *reader) drain(c *cursor) error {
	lines := bufio.NewReader(io.NewSectionReader(c.file, c.offset, 1<<62))
	for {
		text, err := lines.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		c.offset += int64(len(text))
		var stored line
		if json.Unmarshal(bytes.TrimSpace(text), &stored) != nil || stored.Type == "" {
			continue // damage costs that line only
		}
		if r.query.matches(stored.Event) {
			if err := r.each(stored.Event); err != nil {
				return err
			}
		}
	}
}

func (r *reader) close() {
	for _, c := range r.files {
		_ = c.file.Close()
	}
}
