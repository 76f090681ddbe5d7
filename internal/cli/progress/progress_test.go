package progress

import (
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
)

func second(n int) time.Time { return time.Unix(1_000_000+int64(n), 0) }

func whole(state ledger.RunState, steps ...run.Step) run.Update {
	return run.Update{Run: &run.Detail{Summary: run.Summary{Run: "r", State: state, Path: "/a.hcl", Created: second(0), Ended: second(9)}, Steps: steps}}
}

func running(name, detail string) run.Step {
	return run.Step{Name: name, State: ledger.Running, Attempts: 1, Started: second(0), Detail: detail}
}

func failedStep() run.Step {
	return run.Step{
		Name: "f::a", Kind: "task", State: ledger.Failed, Attempts: 1, Started: second(0), Ended: second(4),
		Error: &ledger.Failure{Kind: ledger.Exited, Message: "it\nfailed", Output: []string{"\x1b[2Jlast"}},
	}
}

func wantText(t *testing.T, out *strings.Builder, want string) {
	t.Helper()
	if out.String() != want {
		t.Errorf("got\n%q\nwant\n%q", out, want)
	}
	out.Reset()
}

func TestAPipeGetsEachChangeOnce(t *testing.T) {
	var out strings.Builder
	display, pending := New(&out, nil), run.Step{Name: "f::b", State: ledger.Pending}
	for _, update := range []run.Update{
		whole(ledger.RunRunning, running("f::a", ""), pending),
		{Step: new(running("f::a", "last value: 1"))},
		whole(ledger.RunRunning, running("f::a", "last value: 1"), pending), // after a reconnection
		{Step: new(failedStep())},
		whole(ledger.RunFailed, failedStep(), run.Step{Name: "f::b", State: ledger.Skipped, Detail: "it needs f::a"}),
	} {
		display.Update(update, second(2))
	}
	_ = display.Flush(second(2))
	wantText(t, &out, `run r: /a.hcl
running    f::a
running    f::a (2s)  last value: 1
failed     f::a (4s)  it\nfailed
skipped    f::b  it needs f::a
run r failed after 9s
`)
}

func TestATerminalRedrawsWhatFits(t *testing.T) {
	var out strings.Builder
	display := New(&out, func() Terminal { return Terminal{Columns: 30, Rows: 4} })
	display.Update(whole(ledger.RunRunning, running("f::a", ""), running("f::b", "more than fits")), second(0))
	_ = display.Flush(second(3))
	wantText(t, &out, "run r: /a.hcl\n\x1b[?7lrunning    f::a (3s)\n           and 1 more\n[0/2] running, 3s; Ctrl-C detaches\n\x1b[?7h")
	display.Update(run.Update{Step: new(failedStep())}, second(4))
	_ = display.Flush(second(5))
	wantText(t, &out, "\r\x1b[3A\x1b[Jfailed     f::a (4s)  it\\nfailed\n\x1b[?7lrunning    f::b (5s)  more ...\n[1/2] running, 5s; Ctrl-C detaches\n\x1b[?7h")
	_ = display.Close()
	wantText(t, &out, "\r\x1b[2A\x1b[J")
}

func TestFailuresKeepOutputAsText(t *testing.T) {
	var out strings.Builder
	Failures(&out, *whole(ledger.RunFailed, failedStep(), running("f::b", "")).Run)
	wantText(t, &out, "\nf::a failed (exited): it\\nfailed\n  | \\x1b[2Jlast\n")
}
