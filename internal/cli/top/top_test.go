package top

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

func sample() (rows []Row, at time.Time) {
	at = time.Unix(1000, 0)
	ready := func(id string, generation uint64, usage *ipc.Usage) ipc.Entry {
		return ipc.Entry{ID: id, State: ipc.StateReady, PID: 1, Generation: generation, Usage: usage}
	}
	before := Reading{At: at.Add(-2 * time.Second)}
	before.IDs = []ipc.Entry{ready("busy", 1, &ipc.Usage{CPUSeconds: 1}), ready("quiet", 1, &ipc.Usage{}), ready("reborn", 2, &ipc.Usage{}), ready("shrunk", 1, &ipc.Usage{CPUSeconds: 9})}
	now := Reading{At: at}
	now.IDs = []ipc.Entry{
		{ID: "asleep", State: ipc.StateDormant, Generation: 8},
		ready("busy", 1, &ipc.Usage{MemoryBytes: 1 << 20, CPUSeconds: 4, Connections: new(2)}),
		ready("hidden", 1, nil),
		ready("quiet", 1, &ipc.Usage{MemoryBytes: 3 << 30, Connections: new(0)}),
		ready("reborn", 3, &ipc.Usage{MemoryBytes: 2 << 20, CPUSeconds: 1}),
		ready("shrunk", 1, &ipc.Usage{MemoryBytes: 2 << 20, CPUSeconds: 1}),
	}
	now.IDs[3].LastUsed = at.Add(-5 * time.Second)
	return Rows(before, now, func(ipc.Entry) string { return "" }), at
}

func TestWhatCannotBeToldIsNotZero(t *testing.T) {
	rows, at := sample()
	check.Same(t, "the table", "\n"+strings.Join(Table(rows, at, 0), "\n"), `
ID      STATE          MEMORY     CPU  CONNS RESTARTS  LAST USE
asleep  dormant             -       -      -        7         -
busy    ready          1.0MiB  150.0%      2        0       now
hidden  ready               ?       ?      ?        0         ?
quiet   ready          3.0GiB    0.0%      0        0        5s
reborn  ready          2.0MiB       ?      ?        2         ?
shrunk  ready          2.0MiB       ?      ?        0         ?`)
}

func TestKeysSortAndScroll(t *testing.T) {
	for typed, want := range map[string]string{
		"":           "busy quiet hidden",
		"c":          "quiet busy hidden",
		"m":          "quiet reborn shrunk",
		"mm":         "busy reborn shrunk",
		"n":          "busy quiet hidden",
		"r":          "asleep reborn busy",
		"uu":         "quiet busy hidden",
		"i":          "asleep busy hidden",
		"i\x1b[B":    "busy hidden quiet",
		"i   ":       "quiet reborn shrunk",
		"ik":         "asleep busy hidden",
		"i\x1b[?1;c": "asleep busy hidden",
	} {
		view := View{Order: ByCPU}
		view.Rows, view.At = sample()
		view.Lines(80, 6)
		check.Same(t, "it quits", view.Press(typed), false)
		var ids []string
		for _, line := range view.Lines(80, 6)[2:5] {
			ids = append(ids, strings.Fields(line)[0])
		}
		check.Same(t, fmt.Sprintf("the rows after %q", typed), strings.Join(ids, " "), want)
	}
}

func TestTheViewFitsAnyScreen(t *testing.T) {
	view := View{Order: ByID, Rows: []Row{{ID: "app@" + strings.Repeat("日本", 40) + "end"}, {ID: "app@\u202eevil"}}}
	for _, size := range [][2]int{{1, 1}, {20, 3}, {80, 24}, {81, 24}, {400, 5}} {
		lines := view.Lines(size[0], size[1])
		check.Same(t, "the number of lines", len(lines), size[1])
		for _, line := range lines {
			if cells(line) > size[0] || strings.Contains(line, "\u202e") {
				t.Errorf("a screen of %v has the line %q", size, line)
			}
		}
	}
	check.Mentions(t, strings.Join(view.Lines(80, 24), "\n"), "app@日…", "日本end")
}

func TestAMarkIsShownAndALongIDWidensOnlyItsRow(t *testing.T) {
	long := strings.Repeat("x", 200)
	var now Reading
	now.IDs = []ipc.Entry{{ID: "off", State: ipc.StateDormant}, {ID: long, State: ipc.StateDormant}}
	rows := Rows(Reading{}, now, func(entry ipc.Entry) string { return map[string]string{"off": "disabled"}[entry.ID] })
	check.Same(t, "the table", "\n"+strings.Join(Table(rows, now.At, 0), "\n"), `
ID   STATE                 MEMORY     CPU  CONNS RESTARTS  LAST USE
off  dormant (disabled)         -       -      -        0         -
`+long+`  dormant                    -       -      -        0         -`)
	for _, line := range Table(rows, now.At, 80) {
		check.Same(t, "the width on a terminal", cells(line), 80)
	}
}
