package output

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// AllLines asks Copy for everything that is kept.
const AllLines = -1

// followPause is how often a follower looks. It polls because it may be one of
// many, and inotify instances are few.
const followPause = 50 * time.Millisecond

// Copy writes the last lines of the file to w. With follow it goes on until ctx
// ends, through restarts of the child and through the file's removal.
func Copy(ctx context.Context, w io.Writer, path string, lines int, follow bool) error {
	return copyPieces(ctx, path, lines, follow, func(piece io.Reader, _ int64, _ time.Time) error {
		_, err := io.Copy(w, piece)
		return err
	})
}

// copyPieces calls each with what is new in the file, where that begins, and when it was last written.
func copyPieces(ctx context.Context, path string, lines int, follow bool, each func(piece io.Reader, offset int64, written time.Time) error) error {
	var reading fs.FileInfo
	var offset int64
	for {
		file, err := os.Open(path)
		if err == nil {
			var info fs.FileInfo
			if info, err = file.Stat(); err == nil {
				if reading == nil || !os.SameFile(reading, info) || info.Size() < offset {
					reading, offset = info, lastLines(file, 0, info.Size(), lines)
				}
				if offset = max(offset, firstLine(file, offset)); offset < info.Size() {
					err = each(io.NewSectionReader(file, offset, info.Size()-offset), offset, info.ModTime())
					offset = info.Size()
				}
			}
			_ = file.Close()
		} else if follow && errors.Is(err, fs.ErrNotExist) {
			reading, err = nil, nil
		}
		if err != nil || !follow {
			return err
		}
		lines = AllLines
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(followPause):
		}
	}
}

// Tail returns the last few lines written at or after offset from.
func Tail(path string, from int64) []string {
	const maxLines, maxBytes = 20, 16 << 10
	lines := []string{}
	file, err := os.Open(path)
	if err != nil {
		return lines
	}
	defer file.Close()
	end := Size(path)
	if end < from {
		from = 0 // a write to /dev/stderr reopens the file, and truncates it
	}
	start := lastLines(file, max(from, end-maxBytes), end, maxLines)
	text, _ := io.ReadAll(io.NewSectionReader(file, start, max(end-start, 0)))
	for line := range strings.Lines(strings.ToValidUTF8(string(text), "\ufffd")) {
		lines = append(lines, strings.TrimRight(line, "\r\n"))
	}
	return lines
}

// firstLine returns offset, unless that has been trimmed away; then it returns
// the start of the first whole line that is left.
func firstLine(file *os.File, offset int64) int64 {
	data, err := unix.Seek(int(file.Fd()), offset, unix.SEEK_DATA)
	if err != nil || data == offset {
		return offset
	}
	head := make([]byte, 64<<10)
	n, _ := file.ReadAt(head, data)
	return data + int64(bytes.IndexByte(head[:n], '\n')) + 1
}

// lastLines returns where the last count lines between start and end begin.
func lastLines(file *os.File, start, end int64, count int) int64 {
	if count == 0 {
		return end
	}
	start = firstLine(file, start)
	if count == AllLines {
		return start
	}
	chunk := make([]byte, 32<<10)
	// The final byte ends the last line or is part of it.
	for end--; end > start; {
		size := min(int64(len(chunk)), end-start)
		end -= size
		n, _ := file.ReadAt(chunk[:size], end)
		for n = bytes.LastIndexByte(chunk[:n], '\n'); n >= 0; n = bytes.LastIndexByte(chunk[:n], '\n') {
			if count--; count == 0 {
				return end + int64(n) + 1
			}
		}
	}
	return start
}
