package output

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// A child writes to its file directly, so no line comes with a time. Instead,
// each look notes in a second file how far the first had got at its last write.

// TimesOf is the path of the times of the output at path.
func TimesOf(path string) string { return strings.TrimSuffix(path, ".log") + ".times" }

// mark says that all before Offset had been written by Nanos.
type mark struct{ Offset, Nanos int64 }

const (
	markSize = 16
	maxMarks = 16 << 10
)

func readMarks(path string) ([]mark, error) {
	data, err := os.ReadFile(TimesOf(path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	marks := make([]mark, len(data)/markSize)
	_, _ = binary.Decode(data, binary.LittleEndian, marks)
	// The file was emptied wherever the offsets do not rise.
	for i := len(marks) - 1; i > 0; i-- {
		if marks[i].Offset < marks[i-1].Offset {
			return marks[i:], err
		}
	}
	return marks, err
}

func addMark(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	file, err := atomicfile.Open(TimesOf(path), unix.O_WRONLY|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer file.Close()
	end := Size(TimesOf(path)) / markSize // past any torn mark
	data, _ := binary.Append(nil, binary.LittleEndian, mark{info.Size(), info.ModTime().UnixNano()})
	if _, err := file.WriteAt(data, end*markSize); err != nil || end < maxMarks {
		return err
	}
	marks, err := readMarks(path)
	if err != nil {
		return err
	}
	// Drop those of trimmed output, and every other one of the older half.
	var kept []mark
	for i, m := range marks {
		if m.Offset > info.Size()-Limit && (i%2 == 1 || i >= len(marks)/2) {
			kept = append(kept, m)
		}
	}
	data, _ = binary.Append(nil, binary.LittleEndian, kept)
	return atomicfile.Write(TimesOf(path), data)
}

// CopyTimed is Copy for the lines that were not written before since, each after
// its time if stamped. A time is never early. It is late by up to half a second,
// or by as long as no daemon ran.
func CopyTimed(ctx context.Context, w io.Writer, path string, lines int, follow bool, since time.Time, stamped bool) error {
	if since.IsZero() && !stamped {
		return Copy(ctx, w, path, lines, follow)
	}
	midLine := false
	return copyPieces(ctx, path, lines, follow, func(piece io.Reader, offset int64, written time.Time) error {
		marks, err := readMarks(path)
		out := bufio.NewWriter(w)
		for in := bufio.NewReader(piece); err == nil; {
			var line []byte
			if line, err = in.ReadSlice('\n'); errors.Is(err, bufio.ErrBufferFull) {
				err = nil
			}
			offset += int64(len(line))
			for len(marks) > 0 && marks[0].Offset < offset {
				marks = marks[1:]
			}
			at := written
			if len(marks) > 0 {
				at = time.Unix(0, marks[0].Nanos)
			}
			if len(line) > 0 && (midLine || !at.Before(since)) {
				if stamped && !midLine {
					_, _ = out.WriteString(at.Format(StampLayout) + " ")
				}
				_, _ = out.Write(line) // Flush has any error
				midLine = line[len(line)-1] != '\n'
			}
		}
		if errors.Is(err, io.EOF) {
			return out.Flush()
		}
		return err
	})
}

// StampLayout is the form of the times that CopyTimed writes.
const StampLayout = "2006-01-02T15:04:05.000Z07:00"
