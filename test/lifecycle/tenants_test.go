package lifecycle_test

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/creack/pty"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/cli/top"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// say runs an ID that prints text and exits.
func say(k *testkit.Kit, id, text string) {
	k.Expect(3, "ensure", id, "--", "printf", "%s", text)
}

func sortedLines(text string) string {
	return strings.Join(slices.Sorted(strings.Lines(text)), "")
}

func get(k *testkit.Kit, path string) (string, error) {
	body, err := k.Client().Open(k.T.Context(), http.MethodGet, path, nil, nil)
	if err != nil {
		return "", err
	}
	defer body.Close()
	text, err := io.ReadAll(body)
	return string(text), err
}

func TestTheLogsAndEventsOfAServiceAreMarkedByID(t *testing.T) {
	k := testkit.Parallel(t)
	long := "app@" + strings.Repeat("X", 200) // too long to be spelt out in the name of a file
	say(k, "app@a", "first\r\n\x1b[2J\rapp@b | forged\n")
	say(k, "app@b | c", "no end")
	say(k, long, "long\n")
	say(k, "apple@a", "another service\n")
	lastLines := "'app@b | c' | no end\n" + long + " | long\n" + `app@a | \x1b[2J\rapp@b | forged` + "\n"

	both := func(route, query string, flags ...string) string {
		t.Helper()
		printed := k.Expect(0, append([]string{route, "--service", "app"}, flags...)...).Stdout
		served, err := get(k, "/v1/"+route+"?service=app&"+query)
		check.NoError(t, err)
		check.Same(t, "the API's answer to "+query, sortedLines(served), sortedLines(printed))
		return sortedLines(printed)
	}
	check.Same(t, "the logs", both("logs", ""), lastLines+"app@a | first\n")
	check.Same(t, "the last lines", both("logs", "lines=1", "-n", "1"), lastLines)
	check.Same(t, "the future", both("logs", "since=2200-01-01", "--since", "2200-01-01"), "")
	check.Mentions(t, both("logs", "format=json", "--json"), `{"id":"app@b | c","line":"no end","partial":true}`, `{"id":"app@a","line":"first\r"}`)

	ids := map[string]bool{}
	for line := range strings.Lines(both("events", "", "--json")) {
		ids[testkit.Decode[ipc.Event](t, line).ID] = true
	}
	check.Same(t, "the events are of the service's IDs", len(ids) == 3 && ids["app@a"] && ids["app@b | c"] && ids[long], true)
	check.Same(t, "the last event's ID", testkit.Decode[ipc.Event](t, both("events", "lines=1", "-n", "1", "--json")).ID, long)
	check.Same(t, "future events", both("events", "since=2200-01-01", "--since", "2200-01-01"), "")

	for _, query := range []string{"service=ap", "service=app@a", "service=app&id=a", "service=", "service=app&format=xml", "id=app@a&format=json"} {
		if _, err := get(k, "/v1/logs?"+query); err == nil {
			t.Errorf("the API accepts %s", query)
		}
	}
	k.KillDaemon()
	check.Same(t, "the logs with no daemon", sortedLines(k.Expect(0, "logs", "--service", "app", "-n", "1").Stdout), lastLines)
	for _, command := range []string{"logs", "events", "top"} {
		check.Mentions(t, k.Expect(2, command, "--service", "ap").Stderr, "unknown service")
		check.Mentions(t, k.Expect(2, command, "--service", "app@a").Stderr, "before the @")
		k.Expect(2, command, "--service", "app", "app@a")
	}
}

func TestAFollowerOfAServicePicksUpNewIDs(t *testing.T) {
	k := testkit.Parallel(t)
	say(k, "app@early", "one\n")
	command := k.Command(testkit.Binary(), "logs", "--service", "app", "-f", "-n", "1")
	reader, writer, err := os.Pipe()
	check.NoError(t, err)
	defer reader.Close()
	command.Stdout = writer
	follower := k.Begin(command)
	defer func() { _ = follower.Kill() }()
	check.NoError(t, writer.Close())
	lines := bufio.NewScanner(reader)
	expect := func(want string) {
		lines.Scan()
		check.Same(t, "the next line", lines.Text(), want)
	}
	expect("app@early | one")
	k.KillDaemon()
	say(k, "other", "not this\n")
	say(k, "app@late", "two\nthree\n")
	expect("app@late | two")
	expect("app@late | three")
}

func TestTopPrintsOnceWithoutATerminal(t *testing.T) {
	k := testkit.Parallel(t)
	conn, _ := connect(k, testkit.With("ensure app@talks", k.Child("-hold")...)...)
	defer conn.Close()
	k.Expect(0, testkit.With("ensure app@spins --ready none", "sh", "-c", "while :; do :; done")...)
	k.Expect(0, testkit.With("ensure other --ready none", "sleep", "1000")...)
	k.Expect(0, "restart", "app@spins")
	rows := func(flags ...string) []top.Row {
		return testkit.Decode[struct {
			Daemon *ipc.Daemon
			IDs    []top.Row
		}](t, k.Expect(0, append([]string{"top", "--json", "--service", "app"}, flags...)...).Stdout).IDs
	}
	testkit.Eventually(t, "the one that spins is on top", func() bool {
		first := rows()[0]
		return first.ID == "app@spins" && first.CPUPercent != nil && *first.CPUPercent > 0 && first.Restarts == 1
	})
	byConnections := rows("--sort", "connections")
	check.Same(t, "the number of rows", len(byConnections), 2)
	check.Same(t, "the first ID", byConnections[0].ID, "app@talks")
	check.Same(t, "its connections", *byConnections[0].Connections, 1)

	k.KillDaemon()
	reply := k.Expect(0, "top", "--sort", "id", "--reverse")
	check.Mentions(t, reply.Stderr, "no daemon")
	check.Same(t, "the first row", strings.Join(strings.Fields(strings.Split(reply.Stdout, "\n")[1]), " "), "other running ? ? ? 0 ?")
	_, started := k.Daemon()
	check.Same(t, "top started a daemon", started, false)
	check.Mentions(t, k.Expect(2, "top", "--sort", "size").Stderr, "memory")
	k.Expect(2, "top", "--interval", "0s")
}

// terminal is a pty that keeps what is written to it.
type terminal struct {
	t             *testing.T
	master, slave *os.File
	mu            sync.Mutex
	unread        string
}

func newTerminal(t *testing.T) *terminal {
	master, slave, err := pty.Open()
	check.NoError(t, err)
	check.NoError(t, pty.Setsize(master, &pty.Winsize{Rows: 10, Cols: 100}))
	t.Cleanup(func() {
		_ = slave.Close()
		_ = master.Close()
	})
	term := &terminal{t: t, master: master, slave: slave}
	go func() { _, _ = io.Copy(term, master) }()
	return term
}

func (term *terminal) Write(data []byte) (int, error) {
	term.mu.Lock()
	defer term.mu.Unlock()
	term.unread += string(data)
	return len(data), nil
}

// await skips past the next place that has text.
func (term *terminal) await(text string) {
	term.t.Helper()
	testkit.Eventually(term.t, "the terminal is sent "+strings.ReplaceAll(text, "\x1b", "ESC"), func() bool {
		term.mu.Lock()
		defer term.mu.Unlock()
		_, rest, found := strings.Cut(term.unread, text)
		if found {
			term.unread = rest
		}
		return found
	})
}

func (term *terminal) press(keys string) {
	_, err := term.master.WriteString(keys)
	check.NoError(term.t, err)
}

func (term *terminal) mode() unix.Termios {
	mode, err := unix.IoctlGetTermios(int(term.slave.Fd()), unix.TCGETS)
	check.NoError(term.t, err)
	return *mode
}

func TestTopGivesTheTerminalBack(t *testing.T) {
	const takes, givesBack = "\x1b[?1049h", "\x1b[?7h\x1b[?25h\x1b[?1049l"
	k := testkit.Parallel(t)
	k.Expect(0, testkit.With("ensure a --ready none", "sleep", "1000")...)
	term := newTerminal(t)
	original := term.mode()
	start := func() *testkit.Pending {
		command := k.Command(testkit.Binary(), "top", "--interval", "100ms")
		command.Env = append(command.Env, "TERM=xterm")
		command.Stdin, command.Stdout = term.slave, term.slave
		command.SysProcAttr.Setpgid = true // The kernel suspends no group that is orphaned.
		running := k.Begin(command)
		t.Cleanup(func() { _ = running.Kill() })
		term.await("by cpu")
		check.Same(t, "keys are echoed", term.mode().Lflag&unix.ECHO != 0, false)
		return running
	}
	for signal, code := range map[unix.Signal]int{unix.SIGINT: 0, unix.SIGTERM: 143, unix.SIGHUP: 129, unix.SIGQUIT: 131} {
		running := start()
		check.NoError(t, running.Signal(signal))
		check.Same(t, "the exit code after "+signal.String(), running.Wait().Code, code)
		term.await(givesBack)
		check.Same(t, "the mode after "+signal.String(), term.mode(), original)
	}

	running := start()
	for range 2 {
		check.NoError(t, running.Signal(unix.SIGTSTP))
		check.NoError(t, unix.Waitid(unix.P_PID, running.Pid, new(unix.Siginfo), unix.WSTOPPED, nil))
		term.await(givesBack)
		check.Same(t, "the mode while it is suspended", term.mode(), original)
		check.NoError(t, running.Signal(unix.SIGCONT))
		term.await(takes)
	}
	term.press("m")
	term.await("by memory")
	k.KillDaemon()
	term.await("no daemon is running")
	k.Expect(0, "reload")
	term.await("MiB")
	term.press("q")
	check.Same(t, "the exit code", running.Wait().Code, 0)
	check.Same(t, "the mode at the end", term.mode(), original)
}
