package output

import (
	"bytes"
	"cmp"
	"container/heap"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"time"
	"unicode/utf8"
)

// Line is one line of one of several files, without its end.
type Line struct {
	Name, Text string
	// Time is as approximate as that of CopyTimed.
	Time time.Time
	// Partial is true if no newline came after it. The name's next Line then continues it.
	Partial bool
}

// Merge reads many files as one. It keeps none open, and little of each in memory.
type Merge struct {
	// List returns the path of each name. A follower calls it again and again.
	List func() (map[string]string, error)
	// Lines is how many last lines of each file to begin with, or AllLines.
	Lines  int
	Since  time.Time
	Follow bool
	// Each is given the lines in the order of their times.
	Each func(Line) error
	// Flush is called when Each has had all that there is for now.
	Flush func() error
}

const (
	// maxLine is the size of the pieces that a longer line comes in.
	maxLine = 1 << 20
	// partialWait is how long a follower waits for the end of a line.
	partialWait = time.Second
	// marksAtOnce bounds the marks of one file that are in memory.
	marksAtOnce = 256
)

// Run returns at the end of the files, or if it follows them, when ctx ends.
func (m Merge) Run(ctx context.Context) error {
	sources := map[string]*source{}
	buffer := make([]byte, maxLine)
	for {
		began := time.Now()
		behind, err := m.survey(sources)
		if err != nil {
			return err
		}
		// Among thousands of files, looking for news must not take all of a CPU.
		pause := min(max(followPause, 20*time.Since(began)), time.Second)
		for heap.Init(&behind); len(behind) > 0 && ctx.Err() == nil; {
			more, err := m.advance(behind[0], buffer)
			if err != nil {
				return err
			}
			if more {
				heap.Fix(&behind, 0)
			} else {
				heap.Pop(&behind)
			}
		}
		if err := m.Flush(); err != nil {
			return err
		}
		if !m.Follow {
			return ctx.Err()
		}
		m.Lines = AllLines
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pause):
		}
	}
}

// source is how far one file has been read.
type source struct {
	name, path string
	// info is the last look at the file. Reading stops at the size that it saw.
	info fs.FileInfo
	// grew is when a look last found the file at another size.
	grew time.Time
	// awaitsNewline is true while a last line that has no end may yet get one.
	awaitsNewline bool
	// offset is where the next line begins.
	offset int64
	// marks has the next few stretches to read.
	marks []mark
}

// survey brings sources up to date, and returns those that have something to read.
func (m Merge) survey(sources map[string]*source) (behind byTime, err error) {
	paths, err := m.List()
	if err != nil {
		return nil, err
	}
	// A list may miss a name for a moment, so only the loss of its file ends a source.
	for name, path := range paths {
		if sources[name] == nil {
			sources[name] = &source{name: name, path: path}
		}
	}
	for name, s := range sources {
		unread, err := m.look(s)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			delete(sources, name)
		case err != nil:
			return nil, err
		case unread:
			behind = append(behind, s)
		}
	}
	return behind, nil
}

func (m Merge) look(s *source) (unread bool, err error) {
	info, err := os.Stat(s.path)
	if err != nil {
		return false, err
	}
	fresh := s.info == nil || !os.SameFile(s.info, info) || info.Size() < s.info.Size()
	grown := fresh || info.Size() > s.info.Size()
	s.info = info
	if grown {
		s.grew = time.Now()
	}
	s.awaitsNewline = m.Follow && (grown || time.Since(s.grew) < partialWait)
	if fresh {
		s.offset, err = m.beginning(s)
	}
	if err != nil || s.offset >= info.Size() || !grown && s.awaitsNewline {
		return false, err
	}
	return true, s.loadMarks(s.offset)
}

// beginning returns the offset of the first line that is wanted.
func (m Merge) beginning(s *source) (int64, error) {
	size := s.info.Size()
	if s.info.ModTime().Before(m.Since) {
		return size, nil
	}
	file, err := os.Open(s.path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	start := lastLines(file, 0, size, m.Lines)
	if m.Since.IsZero() {
		return start, nil
	}
	marks, err := readMarks(s.path)
	for _, old := range slices.Backward(marks) {
		if old.Offset < size && time.Unix(0, old.Nanos).Before(m.Since) {
			return lastLines(file, start, old.Offset+1, 1), err
		}
	}
	return start, err
}

// loadMarks finds the stretches after an offset. The last of all ends where the file does.
func (s *source) loadMarks(after int64) error {
	all, err := readMarks(s.path)
	s.marks = nil
	for _, next := range all {
		switch {
		case next.Offset <= after:
		case next.Offset >= s.info.Size():
			s.marks = append(s.marks, mark{s.info.Size(), min(next.Nanos, s.info.ModTime().UnixNano())})
			return err
		case len(s.marks) == marksAtOnce:
			return err
		default:
			s.marks = append(s.marks, next)
		}
	}
	s.marks = append(s.marks, mark{s.info.Size(), s.info.ModTime().UnixNano()})
	return err
}

// advance reads the next stretch of a source, and reports whether it has another.
func (m Merge) advance(s *source, buffer []byte) (more bool, err error) {
	file, err := os.Open(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !os.SameFile(info, s.info) {
		return false, err // The next look begins the new file.
	}
	stretch := s.marks[0]
	if err := m.readStretch(s, file, stretch, buffer); err != nil || stretch.Offset == s.info.Size() {
		return false, err
	}
	s.marks = s.marks[1:]
	if len(s.marks) == 0 {
		return true, s.loadMarks(stretch.Offset)
	}
	return true, nil
}

// readStretch hands on the lines that end before the mark.
func (m Merge) readStretch(s *source, file *os.File, stretch mark, buffer []byte) error {
	takesRest := stretch.Offset == s.info.Size() && !s.awaitsNewline
	for {
		s.offset = firstLine(file, s.offset)
		if s.offset >= stretch.Offset {
			return nil
		}
		n, err := file.ReadAt(buffer[:min(maxLine, stretch.Offset-s.offset)], s.offset)
		if errors.Is(err, io.EOF) {
			return nil // It was emptied, which the next look finds.
		} else if err != nil {
			return err
		}
		data := buffer[:n]
		switch whole := bytes.LastIndexByte(data, '\n') + 1; {
		case whole > 0:
			data = data[:whole]
		case n == maxLine:
			data = wholeRunes(data)
		case !takesRest:
			return nil
		}
		s.offset += int64(len(data))
		for line := range bytes.Lines(data) {
			text, ended := bytes.CutSuffix(line, []byte("\n"))
			if err := m.Each(Line{Name: s.name, Text: string(text), Time: time.Unix(0, stretch.Nanos), Partial: !ended}); err != nil {
				return err
			}
		}
	}
}

// wholeRunes leaves out a character that is cut short at the end of data.
func wholeRunes(data []byte) []byte {
	for start := len(data) - 1; start > len(data)-utf8.UTFMax; start-- {
		if utf8.RuneStart(data[start]) && !utf8.FullRune(data[start:]) {
			return data[:start]
		}
	}
	return data
}

// byTime is a heap that has the source with the oldest stretch on top.
type byTime []*source

func (h byTime) Len() int      { return len(h) }
func (h byTime) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *byTime) Push(s any)   { *h = append(*h, s.(*source)) }

func (h byTime) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(h[i].marks[0].Nanos, h[j].marks[0].Nanos), cmp.Compare(h[i].name, h[j].name)) < 0
}

func (h *byTime) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
