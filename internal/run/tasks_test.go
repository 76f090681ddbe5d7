package run

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

func TestValuesStayText(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	const text = `$(touch ran) "; touch ran; {socket} *`
	b.write("value", asJSON(map[string]string{"text": text}))
	request := b.request(`
		task "a"    { command = "cat value; echo aside >&2" }
		task "arg"  { command = ["printf", "%s", task.a.result.text] }
		task "env"  {{ command = ["printenv", "odd.name", "PLAIN", "FROZEN"] ;; env = { "odd.name" = task.a.result.text, PLAIN = "plain" } }}
		task "mask" { command = "umask" }`)
	request.Environ, request.Umask = []byte("PATH="+os.Getenv("PATH")+"\x00FROZEN=frozen\x00"), "002"
	id := b.start(request)
	detail := b.reach(id, ledger.RunCompleted)
	for name, want := range map[string]string{"arg": text, "env": text + "\nplain\nfrozen\n", "mask": "0002\n"} {
		if got := stepOf(detail, name).Stdout; got != want {
			t.Errorf("%s printed %q; want %q", name, got, want)
		}
	}
	if _, err := os.Stat(b.path("ran")); err == nil {
		t.Error("a value was run as code")
	}
	if logs, err := b.Logs(t.Context(), id, "a", 0); err != nil || logs.Stderr != "aside\n" || strings.Contains(logs.Stdout, "aside") {
		t.Errorf("the logs are %+v, %v", logs, err)
	}
	if events := b.eventsJSON(); strings.Contains(events, "touch") || strings.Contains(events, "frozen") {
		t.Errorf("events show values: %s", events)
	}
	b.must(filepath.Walk(b.outputDir(id), func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.write("plain", "")
	detail := b.reach(b.run(`
		task "code"    { command = "echo out; echo err >&2; exit 137" }
		task "signal"  { command = "kill -KILL $$" }
		task "parent"  { command = "kill -KILL $PPID; sleep 600" }
		task "absent"  { command = ["no-such-program"] }
		task "builtin" { command = ["exit", "0"] }
		task "mode"    { command = ["./plain"] }
		task "cwd"     {{ command = ["true"] ;; cwd = "nowhere" }}
		task "service" { ensure = "undeclared" }
		task "text"    { command = ["echo", "not JSON"] }
		task "field"   { command = ["echo", task.text.result.field] }
		task "big"     { command = "head -c 1048577 /dev/zero" }
		task "after"   { command = ["echo", task.big.stdout] }`), ledger.RunFailed)
	b.wantFailure(stepOf(detail, "code"), ledger.Exited, "status 137", "out\nerr")
	b.wantFailure(stepOf(detail, "signal"), ledger.Exited, "signal KILL")
	b.wantFailure(stepOf(detail, "parent"), ledger.Exited, "signal KILL")
	b.wantFailure(stepOf(detail, "absent"), ledger.Exited, "not found", "no-such-program")
	b.wantFailure(stepOf(detail, "builtin"), ledger.Exited, "not found")
	b.wantFailure(stepOf(detail, "mode"), ledger.Exited, "not executable")
	b.wantFailure(stepOf(detail, "cwd"), ledger.StartFailed, "nowhere")
	b.wantFailure(stepOf(detail, "service"), ledger.StartFailed, "undeclared")
	b.wantFailure(stepOf(detail, "field"), ledger.BadExpression, "flow.hcl")
	b.wantFailure(stepOf(detail, "big"), ledger.TooLarge, "1 MiB")
	if after := stepOf(detail, "after"); after.State != ledger.Skipped || !strings.Contains(after.Detail, "f::big") {
		t.Errorf("the dependent is %s", asJSON(after))
	}
}

func TestOutputIsBounded(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	id := b.run(`task "loud" { command = "yes 'many words' | head -c 30000000; echo newest" }`)
	b.reach(id, ledger.RunCompleted)
	var info unix.Stat_t
	b.must(unix.Stat(b.files(id, "f::loud", 1).Stdout(), &info))
	logs, err := b.Logs(t.Context(), id, "f::loud", 0)
	if info.Blocks*512 > output.Limit || !strings.HasSuffix(logs.Stdout, "newest\n") {
		t.Errorf("%d bytes on disk, %d in the logs, %v", info.Blocks*512, len(logs.Stdout), err)
	}
}

func TestARetryFollowsTheExitOfTheWholeTree(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.write("attempt", `
		test $HOLDFAST_ATTEMPT = 1 || exec flock -n lock echo alone
		exec 9>lock; flock 9; sleep 600 &
		echo first; exit 1`)
	id := b.run(`task "a" {{ command = ["sh", "attempt"] ;; retries = 3 }}`)
	if step := stepOf(b.reach(id, ledger.RunCompleted), "a"); step.Attempts != 2 || step.Stdout != "alone\n" {
		t.Errorf("the step is %s", asJSON(step))
	}
	if logs, err := b.Logs(t.Context(), id, "a", 1); logs.Stdout != "first\n" {
		t.Errorf("the first attempt's logs are %+v, %v", logs, err)
	}
}

func TestATimeoutKills(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	step := stepOf(b.reach(b.run(`task "a" {{ command = ["sleep", "600"] ;; timeout = "200ms" ;; retries = 1 }}`), ledger.RunFailed), "a")
	if b.wantFailure(step, ledger.TimedOut, "timed out after 200ms"); step.Attempts != 2 {
		t.Errorf("it made %d attempts", step.Attempts)
	}
}

func (b *bench) wantGone(pid string) {
	b.t.Helper()
	number, err := strconv.Atoi(pid)
	b.must(err)
	if stat, err := os.ReadFile("/proc/" + strconv.Itoa(number) + "/stat"); err == nil && !strings.Contains(string(stat), ") Z ") {
		b.t.Errorf("process %d lives: %s", number, stat)
	}
}

func TestCancelEndsEverything(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.fifos("pid")
	id := b.run(`
		task "a" { command = "echo $$ >pid; exec sleep 600" }
		task "b" { command = ["touch", "ran", task.a.stdout] }
		wait "w" {{ target = service["never"] ;; until = service["never"].state == "ready" }}`)
	pid := b.read("pid")[0]
	_, err := b.Cancel(id, false)
	b.must(err)
	for _, step := range b.reach(id, ledger.RunCancelled).Steps {
		if step.State != ledger.Cancelled {
			t.Errorf("%s is %s", step.Name, step.State)
		}
	}
	b.wantGone(pid)
}

// unkillable reports a task as retained from the order to stop it until released
// is closed, as the supervisor does one that is stuck in the kernel.
type unkillable struct {
	task.Supervisor
	stopped, released chan struct{}
}

func (u unkillable) Stop(ctx context.Context, id string) (ipc.Result, error) {
	select {
	case <-u.released:
		return u.Supervisor.Stop(ctx, id)
	case u.stopped <- struct{}{}:
		return ipc.Result{Outcome: ipc.OutcomeRetained}, nil
	}
}

func (u unkillable) Await(ctx context.Context, id string, until func(ipc.Entry) bool) (ipc.Entry, error) {
	select {
	case <-u.released:
	default:
		<-u.stopped
		if until(ipc.Entry{State: ipc.StateRetained}) {
			return ipc.Entry{}, errors.New("a retained lock was taken for an exit")
		}
		<-u.released
		if _, err := u.Supervisor.Stop(ctx, id); err != nil {
			return ipc.Entry{}, err
		}
	}
	return u.Supervisor.Await(ctx, id, until)
}

func TestARetainedTaskIsNotRetriedUntilItsExitIsSeen(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	stuck := unkillable{sharedRunner.Supervisor, make(chan struct{}), make(chan struct{})}
	b.options.Runner.Supervisor = stuck
	b.restart()
	id := b.run(`task "a" {{ command = ["sleep", "600"] ;; timeout = "50ms" ;; retries = 1 }}`)
	step := stepOf(b.until(id, func(detail Detail) bool { return detail.Steps[0].Retained }), "a")
	if step.State != ledger.Running || step.Attempts != 1 || !strings.Contains(step.Detail, "status --retained") {
		t.Errorf("the step is %s", asJSON(step))
	}
	close(stuck.released)
	if step := stepOf(b.reach(id, ledger.RunFailed), "a"); step.Attempts != 2 {
		t.Errorf("after the exit the step is %s", asJSON(step))
	}
}

func TestRetryReusesWhatSucceeded(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	first := b.run(`
		task "a" { command = "echo a >>ran; printf value" }
		task "b" {{ command = "echo $FROM_A >>ran; test -e fixed" ;; env = { FROM_A = task.a.stdout } }}`)
	b.reach(first, ledger.RunFailed)
	b.write("fixed", "")
	b.write("flow.hcl", "edited")
	second, err := b.Retry(first, RetryRequest{}, "")
	b.must(err)
	if detail := b.reach(second.Run, ledger.RunCompleted); detail.RetryOf != first || stepOf(detail, "a").ReusedFrom != first {
		t.Errorf("the retry is %s", asJSON(detail))
	}
	b.wantFile("ran", "a", "value", "value")
	_, err = b.Retry(second.Run, RetryRequest{}, "")
	b.wantRefusal(err, ipc.KindConflict)
}
