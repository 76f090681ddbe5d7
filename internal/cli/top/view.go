package top

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
)

// View is the table on a screen, and what the keys have made of it.
type View struct {
	Rows []Row
	// At is when the rows were read.
	At time.Time
	// Trouble says why the figures are missing or old.
	Trouble string
	Order   Order
	Reverse bool

	// first is the index of the row at the top, and page how many there was last room for.
	first, page int
}

// Press acts on what was typed, and reports whether that asks to quit.
func (v *View) Press(typed string) (quit bool) {
	orders := map[string]Order{"c": ByCPU, "m": ByMemory, "n": ByConnections, "r": ByRestarts, "u": ByLastUse, "i": ByID}
	steps := map[string]int{
		"j": 1, "\x1b[B": 1, "\x1bOB": 1, " ": v.page, "\x1b[6~": v.page,
		"k": -1, "\x1b[A": -1, "\x1bOA": -1, "b": -v.page, "\x1b[5~": -v.page,
	}
	for typed != "" {
		key := firstKey(typed)
		typed = typed[len(key):]
		if key == "q" {
			return true
		}
		if order, sorts := orders[key]; sorts {
			v.Reverse = order == v.Order && !v.Reverse
			v.Order = order
			v.first = 0
		}
		v.first += steps[key]
	}
	return false
}

// firstKey keeps an escape sequence whole, so that its letters are not taken for keys.
func firstKey(typed string) string {
	if strings.HasPrefix(typed, "\x1b[") || strings.HasPrefix(typed, "\x1bO") {
		if end := strings.IndexFunc(typed[2:], func(r rune) bool { return '@' <= r && r <= '~' }); end >= 0 {
			return typed[:end+3]
		}
	}
	return typed[:1]
}

// Lines returns what a screen of that size shows.
func (v *View) Lines(columns, height int) []string {
	const summaryHeadingAndKeys = 3
	v.page = max(height-summaryHeadingAndKeys, 1)
	v.first = max(min(v.first, len(v.Rows)-v.page), 0)
	last := min(v.first+v.page, len(v.Rows))
	Sort(v.Rows, v.Order, v.Reverse)
	lines := append([]string{cmp.Or(shell.Printable(v.Trouble), v.summary(last))}, Table(v.Rows[v.first:last], v.At, columns)...)
	lines = append(lines, make([]string, v.page-(last-v.first))...)
	lines = append(lines, "c cpu  m memory  n conns  r restarts  u use  i id  j/k scroll  q quit  ? unknown")
	for i, line := range lines {
		lines[i] = clip(line, columns)
	}
	return lines[:min(len(lines), height)]
}

func (v *View) summary(last int) string {
	live := 0
	for _, row := range v.Rows {
		if row.live() {
			live++
		}
	}
	summary := fmt.Sprintf("%s  %d live of %d  by %s", v.At.Format(time.TimeOnly), live, len(v.Rows), v.Order)
	if v.Reverse {
		summary += ", reversed"
	}
	if len(v.Rows) > v.page {
		summary += fmt.Sprintf("  rows %d to %d", v.first+1, last)
	}
	return summary
}
