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
	figuresLayout = "  %-*s %9s %7s %6s %8s %9s"
	// figuresWidth leaves out the state.
	figuresWidth  = 46
	minStateWidth = 11
	minIDWidth    = 12
	// maxAlignedID is the longest ID that the other rows make room for, where none may be shortened.
	maxAlignedID = 48
)

// Table returns a heading and a line for each row. IDs are shortened to fit in columns, unless that is 0.
func Table(rows []Row, now time.Time, columns int) []string {
	idWidth, stateWidth := len("ID"), minStateWidth
	for _, row := range rows {
		if own := cells(shell.Printable(row.ID)); columns > 0 || own <= maxAlignedID {
			idWidth = max(idWidth, own)
		}
		stateWidth = max(stateWidth, len(stateText(row)))
	}
	if columns > 0 {
		idWidth = min(idWidth, max(columns-stateWidth-figuresWidth, minIDWidth))
	}
	lines := []string{fitID("ID", idWidth) + fmt.Sprintf(figuresLayout, stateWidth, "STATE", "MEMORY", "CPU", "CONNS", "RESTARTS", "LAST USE")}
	for _, row := range rows {
		id := shell.Printable(row.ID)
		if columns > 0 || cells(id) <= idWidth {
			id = fitID(id, idWidth)
		}
		lines = append(lines, id+fmt.Sprintf(figuresLayout, stateWidth, stateText(row),
			figureText(row, row.MemoryBytes, memoryText),
			figureText(row, row.CPUPercent, func(percent float64) string { return fmt.Sprintf("%.1f%%", percent) }),
			figureText(row, row.Connections, strconv.Itoa),
			strconv.FormatUint(row.Restarts, 10),
			figureText(row, row.LastUsed, func(at time.Time) string { return agoText(now.Sub(at)) })))
	}
	return lines
}

func stateText(row Row) string {
	if row.Mark == "" {
		return string(row.State)
	}
	return fmt.Sprintf("%s (%s)", row.State, row.Mark)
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
