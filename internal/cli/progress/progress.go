// Package progress shows runs to people.
package progress

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

// Terminal describes where a Display can redraw.
type Terminal struct {
	Columns, Rows int
	Colour        bool
}

// Display follows a watch. In a pipe it writes a line for each change. On a
// terminal it writes one for each outcome, above a live list of the steps in hand.
type Display struct {
	out io.Writer
	// terminal is nil for a pipe.
	terminal func() Terminal

	run   run.Summary
	steps map[string]run.Step
	// inHand holds the names of the steps that run or wait.
	inHand map[string]bool
	ended  int
	// ahead is whom the run was last said to wait for.
	ahead string

	lines bytes.Buffer
	// live counts the lines on the screen that the next Flush replaces.
	live int
}

// New returns a display. Terminal is nil for a pipe; it is asked at each redraw.
func New(out io.Writer, terminal func() Terminal) *Display {
	return &Display{out: out, terminal: terminal, steps: map[string]run.Step{}, inHand: map[string]bool{}}
}

// Update takes one line of a watch. It shows only what is new, so a watch may
// start over after a lost connection.
func (d *Display) Update(update run.Update, now time.Time) {
	if update.Step != nil {
		d.step(*update.Step, now)
	}
	if update.Run == nil {
		return
	}
	before := d.run
	if d.run = update.Run.Summary; before.Run == "" {
		fmt.Fprintf(&d.lines, "run %s: %s\n", d.run.Run, oneLine(d.run.Path))
	}
	for _, step := range update.Run.Steps {
		d.step(step, now)
	}
	if d.run.Problem != "" && d.run.Problem != before.Problem {
		fmt.Fprintf(&d.lines, "run %s: %s\n", d.run.Run, oneLine(d.run.Problem))
	}
	if ahead := waitsFor(*update.Run); ahead != "" && ahead != d.ahead {
		d.ahead = ahead
		fmt.Fprintf(&d.lines, "run %s waits for its turn at %s, behind %s\n", d.run.Run, oneLine(d.run.Exclusive), oneLine(ahead))
	}
	switch {
	case d.run.State == before.State && d.run.Queued == before.Queued:
	case d.run.State.Ended() && d.run.Expired:
		fmt.Fprintf(&d.lines, "run %s expired, and was cancelled after %s\n", d.run.Run, span(d.run.Created, d.run.Ended))
	case d.run.State.Ended():
		fmt.Fprintf(&d.lines, "run %s %s after %s\n", d.run.Run, d.run.State, span(d.run.Created, d.run.Ended))
	case d.run.State == ledger.RunWaiting && !d.run.Queued && d.terminal == nil:
		fmt.Fprintf(&d.lines, "run %s is waiting\n", d.run.Run)
	}
}

func (d *Display) step(step run.Step, now time.Time) {
	before := d.steps[step.Name]
	d.steps[step.Name] = step
	if before.State.Ended() {
		d.ended--
	}
	if step.State.Ended() {
		d.ended++
	}
	active := step.State == ledger.Running || step.State == ledger.Waiting
	if d.inHand[step.Name] = true; !active {
		delete(d.inHand, step.Name)
	}

	unchanged := step.State == before.State && step.Attempts == before.Attempts && step.Detail == before.Detail && len(step.Notes) == len(before.Notes)
	if unchanged || step.State == ledger.Pending && step.Detail == "" || active && d.terminal != nil {
		return
	}
	d.lines.WriteString(d.line(step, now, math.MaxInt))
}

// line describes a step in at most width characters.
func (d *Display) line(step run.Step, now time.Time, width int) string {
	const stateWidth = 11
	state := fmt.Sprintf("%-*s", stateWidth, step.State)
	if d.terminal != nil && d.terminal().Colour {
		state = fmt.Sprintf("\x1b[%dm%s\x1b[m", colour(step.State), state)
	}
	text := oneLine(step.Name)
	said := remark(step, now)
	justBegun := step.State == ledger.Running && step.Detail == "" && d.terminal == nil
	if elapsed := took(step, now); elapsed != "-" && !justBegun {
		text += " (" + elapsed + ")"
	}
	if said != "" {
		text += "  " + said
	}
	if room := max(width-stateWidth, 4); utf8.RuneCountInString(text) > room {
		text = string([]rune(text)[:room-3]) + "..."
	}
	return state + text + "\n"
}

func colour(state ledger.State) int {
	const red, green, yellow, cyan, grey = 31, 32, 33, 36, 90
	switch state {
	case ledger.Succeeded:
		return green
	case ledger.Failed:
		return red
	case ledger.Running:
		return cyan
	case ledger.Waiting, ledger.Pending:
		return yellow
	}
	return grey
}

// Flush writes what is new, and on a terminal redraws the steps in hand.
func (d *Display) Flush(now time.Time) error {
	var live []string
	if d.terminal != nil && d.run.Run != "" && !d.run.State.Ended() {
		live = d.liveLines(now)
	}
	return d.write(live)
}

// Close writes what is new and takes the live lines off the screen.
func (d *Display) Close() error { return d.write(nil) }

func (d *Display) write(live []string) error {
	var frame bytes.Buffer
	if d.live > 0 {
		fmt.Fprintf(&frame, "\r\x1b[%dA\x1b[J", d.live)
	}
	_, _ = d.lines.WriteTo(&frame)
	if d.live = len(live); d.live > 0 {
		// With wrapping off a line takes one row, however wide its characters are.
		frame.WriteString("\x1b[?7l" + strings.Join(live, "") + "\x1b[?7h")
	}
	_, err := frame.WriteTo(d.out)
	return err
}

func (d *Display) liveLines(now time.Time) (lines []string) {
	names := slices.Sorted(maps.Keys(d.inHand))
	terminal := d.terminal()
	shown := min(len(names), max(terminal.Rows-3, 0))
	for _, name := range names[:shown] {
		lines = append(lines, d.line(d.steps[name], now, terminal.Columns))
	}
	if shown < len(names) {
		lines = append(lines, fmt.Sprintf("           and %d more\n", len(names)-shown))
	}
	return append(lines, fmt.Sprintf("[%d/%d] %s, %s; Ctrl-C detaches\n", d.ended, len(d.steps), d.run.State, span(d.run.Created, now)))
}
