package task

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/flow"
)

// TestShim tries each shell here that may be a system's /bin/sh.
func TestShim(t *testing.T) {
	for _, shell := range [][]string{{"/bin/sh"}, {"dash"}, {"bash", "--posix"}, {"busybox", "sh"}} {
		if _, err := exec.LookPath(shell[0]); err != nil {
			continue
		}
		for script, want := range map[string]string{
			"exit 0":                  "exited with status 0",
			"exit 143":                "exited with status 143",
			"kill -TERM $$":           "was killed by signal TERM",
			"kill -KILL $$":           "was killed by signal KILL",
			"kill -TERM $PPID; false": "exited with status 1",
		} {
			dir := t.TempDir()
			job := Job{Files: Files(filepath.Join(dir, "a b")), Launch: flow.Launch{Command: []string{"sh", "-c", "echo once >>ran; echo one; echo two >/dev/stdout; " + script}}}
			pipes, err := (&Pipes{Dir: dir}).borrow() // with no daemon at the other end
			check.NoError(t, err)
			for range 2 {
				command := exec.Command(shell[0], append(shell[1:], shimmed(job, pipes, "")[1:]...)...)
				command.Dir = dir
				_, _ = command.CombinedOutput() // which waits for the cats; the files are what counts
			}
			ending, err := readStatus(job.Files)
			stdout, _ := job.Files.ReadStdout()
			ran, _ := os.ReadFile(filepath.Join(dir, "ran"))
			if err != nil || ending.String() != want || string(stdout) != "one\ntwo\n" || string(ran) != "once\n" {
				t.Errorf("%s, %s: it %s, printed %q and ran %q; %v", shell[0], script, ending, stdout, ran, err)
			}
		}
	}
}

func TestStdoutThatCannotBeStoredIsNoSuccess(t *testing.T) {
	dir := t.TempDir()
	job := Job{Files: Files(filepath.Join(dir, "a")), Pipes: &Pipes{Dir: dir}, Launch: flow.Launch{Command: []string{"echo", "value"}}}
	check.NoError(t, os.Symlink("/dev/full", job.Files.Stdout()))
	relay, err := openRelay(job, job.Files.Stderr())
	check.NoError(t, err)
	defer relay.Close()
	words := shimmed(job, relay.set, "")
	if exec.Command(words[0], words[1:]...).Run() == nil {
		t.Error("the shim exited 0")
	}
	ending, err := readStatus(job.Files)
	if check.NoError(t, err); ending.Succeeded() || !ending.Lost {
		t.Errorf("the command %s", ending)
	}
}

func TestATornStatusIsUnknown(t *testing.T) {
	for _, text := range []string{"", "exit 1", "exit \n", "exit 256\n", "exit -1\n", "Killed\n", "\x00\x00\x00", "pipes .A\n", "pipes .A\nended\n", "dropped\n"} {
		if ending := parseStatus(text, ""); !ending.Started || ending.Code != nil || ending.Signal != "" {
			t.Errorf("status %q says that the command %s", text, ending)
		}
	}
}

// delayed returns the shim's command line with a line added after the text at.
func delayed(t *testing.T, words []string, at, line string) *exec.Cmd {
	t.Helper()
	before, after, found := strings.Cut(words[2], at)
	if !found {
		t.Fatalf("the shim lacks %q", at)
	}
	words[2] = before + at + line + "\n" + after
	return exec.Command(words[0], words[1:]...)
}

// On a busy machine a command can fail, and have its leftovers stopped, before the reserve has run at all.
func TestAReserveThatIsLateKeepsTheOutput(t *testing.T) {
	dir := t.TempDir()
	job := Job{Files: Files(filepath.Join(dir, "a")), Launch: flow.Launch{Command: []string{"sh", "-c", "echo printed; exit 7"}}}
	pipes, err := (&Pipes{Dir: dir}).borrow()
	check.NoError(t, err)
	gate, opener, err := os.Pipe()
	check.NoError(t, err)
	defer gate.Close()
	command := delayed(t, shimmed(job, pipes, ""), "\n(\n", "read -r _ <&3")
	command.ExtraFiles = []*os.File{gate}
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	tree, err := command.StdoutPipe()
	check.NoError(t, err)
	check.NoError(t, command.Start())
	// The shim is left unreaped, so that its pid still names the group.
	check.NoError(t, unix.Waitid(unix.P_PID, command.Process.Pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil))
	check.NoError(t, unix.Kill(-command.Process.Pid, unix.SIGTERM))
	check.NoError(t, opener.Close())
	_, _ = io.ReadAll(tree) // It ends with the last process.
	_ = command.Wait()
	if stdout, err := job.Files.ReadStdout(); err != nil || string(stdout) != "printed\n" {
		t.Errorf("the stdout is %q; %v", stdout, err)
	}
}

func TestAStopIsNotLostWhileTheReserveIsMade(t *testing.T) {
	dir := t.TempDir()
	job := Job{Files: Files(filepath.Join(dir, "a")), Launch: flow.Launch{Command: []string{"touch", "ran"}}}
	pipes, err := (&Pipes{Dir: dir}).borrow()
	check.NoError(t, err)
	command := delayed(t, shimmed(job, pipes, "stopped"), "\n) &\n", ": >stopped; kill $$")
	command.Dir = dir
	_, _ = command.CombinedOutput() // The files are what counts.
	ending, err := readStatus(job.Files)
	check.NoError(t, err)
	if ran, _ := exists(filepath.Join(dir, "ran")); ran || ending.Succeeded() {
		t.Errorf("the command was started, and %s", ending)
	}
}
