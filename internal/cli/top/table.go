package top

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/width"

	"github.com/holdfast/holdfast/internal/base/duration"
	"github.com/holdfast/holdfast/internal/base/shell"
)

const (
	figuresLayout = "  %-11s %9s %7s %6s %8s %9s"
	figuresWidth  = 57
	minIDWidth    = 12
)

// Table returns a heading and a line for each row. IDs are shortened to fit in columns, unless that is 0.
func Table(rows []Row, now time.Time, columns int) []string {
	idWidth := len("ID")
	for _, row := range rows {
		idWidth = max(idWidth, cells(shell.Printable(row.ID)))
	}
	if columns > 0 {
		idWidth = min(idWidth, max(columns-figuresWidth, minIDWidth))
	}
	lines := []string{fitID("ID", idWidth) + fmt.Sprintf(figuresLayout, "STATE", "MEMORY", "CPU", "CONNS", "RESTARTS", "LAST USE")}
	for _, row := range rows {
		lines = append(lines, fitID(shell.Printable(row.ID), idWidth)+fmt.Sprintf(figuresLayout, row.State,
			figureText(row, row.MemoryBytes, memoryText),
			figureText(row, row.CPUPercent, func(percent float64) string { return fmt.Sprintf("%.1f%%", percent) }),
			figureText(row, row.Connections, strconv.Itoa),
			strconv.FormatUint(row.Restarts, 10),
			figureText(row, row.LastUsed, func(at time.Time) string { return agoText(now.Sub(at)) })))
	}
	return lines
}

func figureText[T any](row Row, figure *T, text func(T) string) string {
	switch {
	case figure != nil:
		return text(*figure)
	case row.live():
		return "?"
	}
	return "-"
}

func memoryText(bytes int64) string {
	if bytes >= 1<<30 {
		return fmt.Sprintf("%.1fGiB", float64(bytes)/(1<<30))
	}
	return fmt.Sprintf("%.1fMiB", float64(bytes)/(1<<20))
}

func agoText(ago time.Duration) string {
	if ago < time.Second {
		return "now"
	}
	return duration.Rough(ago)
}

// fitID pads an ID to a width, or takes out its middle, since the end is what tells instances apart.
func fitID(id string, room int) string {
	if cells(id) > room {
		head := clip(id, room/3) + "…"
		tail := []rune(id)
		for over := cells(head) + cells(id) - room; over > 0; tail = tail[1:] {
			over -= runeCells(tail[0])
		}
		id = head + string(tail)
	}
	return id + strings.Repeat(" ", room-cells(id))
}

// clip returns as much of the beginning of text as fits.
func clip(text string, room int) string {
	for at, r := range text {
		room -= runeCells(r)
		if room < 0 {
			return text[:at]
		}
	}
	return text
}

// cells is how wide text is on a terminal.
func cells(text string) (count int) {
	for _, r := range text {
		count += runeCells(r)
	}
	return count
}

func runeCells(r rune) int {
	if r <= unicode.MaxASCII {
		return 1
	}
	if unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf) {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}
