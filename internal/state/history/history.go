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

// Read calls each with the events about id, oldest first; a run's ID also
// matches, and "" matches all. With follow it goes on until ctx ends.
func Read(ctx context.Context, path, id string, follow bool, each func(ipc.Event) error) error {
	r := &reader{id: id, each: each}
	defer r.close()
	for {
		// Open the newer first: whichever way a rotation falls, the older
		// is then its predecessor or the same file.
		newer, err := openIfExists(path)
		if err != nil {
			return err
		}
		older, err := openIfExists(path + olderSuffix)
		if err = errors.Join(err, r.advance(older), r.advance(newer)); err != nil || !follow {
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
	id    string
	each  func(ipc.Event) error
	files []*cursor
}

type cursor struct {
	file   *os.File
	info   fs.FileInfo
	offset int64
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
		if r.id == "" || stored.ID == r.id || stored.Run == r.id {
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
