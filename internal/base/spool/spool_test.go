package spool

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// disk takes bytes while it has room.
type disk struct {
	strings.Builder
	room int
}

func (d *disk) Write(data []byte) (int, error) {
	n, _ := d.Builder.Write(data[:min(len(data), d.room)])
	d.room -= n
	if n < len(data) {
		return n, errors.New("full")
	}
	return n, nil
}

func TestAFullDiskLeavesOnlyWholeLines(t *testing.T) {
	out, lost := &disk{room: 6}, 0
	w := New(out, func(lines int, _ error) { lost += lines })
	write := func(line string) {
		_, err := w.Write([]byte(line + "\n"))
		check.NoError(t, err)
		w.Flush(time.Hour)
	}
	write("one")
	write("torn")
	write("lost")
	out.room = 100
	write("two")
	check.Same(t, "the log", out.String(), "one\ntorn\ntwo\n")
	check.Same(t, "the lines lost", lost, 1)
}

// pipe takes nothing until it is opened.
type pipe struct {
	blocked, opened chan struct{}
	taken           int
}

func (p *pipe) Write(data []byte) (int, error) {
	if p.taken == 0 {
		close(p.blocked)
	}
	<-p.opened
	p.taken += len(data)
	return len(data), nil
}

func TestOnlySoMuchWaitsForASlowReader(t *testing.T) {
	out, lost := &pipe{blocked: make(chan struct{}), opened: make(chan struct{})}, 0
	w := New(out, func(lines int, _ error) { lost += lines })
	line := []byte(strings.Repeat("x", limit/4-1) + "\n")
	for i := range 8 {
		_, err := w.Write(line)
		check.NoError(t, err)
		if i == 0 {
			<-out.blocked
		}
	}
	w.Flush(time.Millisecond)
	close(out.opened)
	w.Flush(time.Hour)
	check.Same(t, "the lines written and lost", [2]int{out.taken / len(line), lost}, [2]int{5, 3})
}
