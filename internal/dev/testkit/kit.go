package testkit

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Nobody is the uid and gid of an unprivileged user that every system has.
const Nobody = 65534

// Kit is one test's holdfast. Its fields may be changed before the first command.
type Kit struct {
	T testing.TB
	// Scratch is the working directory of commands, and holds the other two.
	Scratch string
	Dir     places.Dir
	Config  string
	Env     []string
	// User, if set, is who runs the commands.
	User *syscall.Credential

	// holdfast, if set, is run in place of the binary under test.
	holdfast string
	// cgroup, if set, is where commands start.
	cgroup *os.File
	shared *shared
}

// shared is common to a Kit and the copies that As makes.
type shared struct {
	// ctx ends with the test, and kills the commands that still run.
	ctx     context.Context
	running sync.WaitGroup
}

// New returns a Kit. When the test ends it fails it for any overlap that a test
// child noted, and for a panic or data race in the daemon.
func New(t testing.TB) *Kit {
	t.Helper()
	// Not t.TempDir, whose name is long and whose parent others cannot enter.
	scratch, err := os.MkdirTemp("", "hf-")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	k := &Kit{T: t, Scratch: scratch, shared: &shared{ctx: ctx}}
	k.Dir, k.Config = places.Dir(k.Path("state")), k.Path("config")
	k.Env = []string{
		"PATH=" + bin + ":" + os.Getenv("PATH") + ":/usr/sbin", "HOME=" + scratch, "LANG=C.UTF-8", "GORACE=atexit_sleep_ms=0",
		"HOLDFAST_TRACKING=" + os.Getenv("HOLDFAST_TRACKING"), "HOLDFAST_USERS_DIR=" + k.Path("host-users"),
	}
	t.Cleanup(func() {
		cancel()
		k.shared.running.Wait()
		k.clearAway()
	})
	k.must(os.Chmod(scratch, 0o755))
	k.must(os.Mkdir(k.Config, 0o755))
	k.must(os.Mkdir(k.Path("evidence"), 0o777))
	k.must(os.Chmod(k.Path("evidence"), 0o777))
	return k
}

// EachTracking runs test in parallel under cgroup tracking and under process tracking.
func EachTracking(t *testing.T, test func(*testing.T, *Kit)) {
	t.Parallel()
	for _, mode := range []string{host.TrackCgroup, host.TrackProcess} {
		t.Run(mode, func(t *testing.T) {
			t.Parallel()
			test(t, New(t).Tracking(mode))
		})
	}
}

// Tracking forces a tracking mode, or skips the test.
func (k *Kit) Tracking(mode string) *Kit {
	if mode == host.TrackCgroup {
		own, err := proc.OwnCgroup()
		if err == nil {
			err = proc.CheckCgroup(own, false)
		}
		if err != nil {
			Skip(k.T, "no cgroup tracking here: "+err.Error())
		}
	}
	k.Env = append(k.Env, "HOLDFAST_TRACKING="+mode)
	return k
}

// Unprivileged makes the scratch directory and every command an ordinary user's.
func (k *Kit) Unprivileged() *Kit {
	if os.Geteuid() == 0 {
		k.must(os.Chown(k.Scratch, Nobody, Nobody))
		k.User = &syscall.Credential{Uid: Nobody, Gid: Nobody}
	}
	return k
}

// Delegate starts every command in a new cgroup that belongs to the Kit's user,
// as systemd would, and returns its directory. It needs root.
func (k *Kit) Delegate() string {
	own, err := proc.OwnCgroup()
	k.must(err)
	dir := filepath.Join(own, "holdfast-test-"+rand.Text())
	k.must(proc.MakeCgroup(dir))
	k.cgroup, err = os.Open(dir)
	k.must(err)
	if k.User != nil {
		for _, name := range []string{".", "cgroup.procs", "cgroup.threads", "cgroup.subtree_control"} {
			k.must(os.Chown(filepath.Join(dir, name), int(k.User.Uid), int(k.User.Gid)))
		}
	}
	return dir
}

// As returns a view of the Kit whose commands another user runs. It needs root.
func (k *Kit) As(uid, gid uint32, groups ...uint32) *Kit {
	other := *k
	other.User = &syscall.Credential{Uid: uid, Gid: gid, Groups: groups}
	return &other
}

func (k *Kit) must(err error) {
	k.T.Helper()
	if err != nil {
		k.T.Fatal(err)
	}
}

// Path returns a path in the scratch directory.
func (k *Kit) Path(names ...string) string {
	return filepath.Join(append([]string{k.Scratch}, names...)...)
}

// Write writes a file in the scratch directory, executable if it begins with #!.
func (k *Kit) Write(name, content string) string {
	k.T.Helper()
	mode, path := os.FileMode(0o644), k.Path(name)
	if strings.HasPrefix(content, "#!") {
		mode = 0o755
	}
	k.must(os.MkdirAll(filepath.Dir(path), 0o755))
	// A fork in another test could otherwise keep the script open for writing.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	k.must(os.WriteFile(path, []byte(content), mode))
	return path
}

// Environ is the whole environment of a command.
func (k *Kit) Environ() []string {
	return append([]string{"HOLDFAST_DIR=" + string(k.Dir), "HOLDFAST_CONFIG=" + k.Config}, k.Env...)
}

// Command prepares a program to run in the Kit; "holdfast" is the one under test.
func (k *Kit) Command(program string, args ...string) *exec.Cmd {
	if program == "holdfast" && k.holdfast != "" {
		program = k.holdfast
	} else if _, err := os.Stat(filepath.Join(bin, program)); err == nil {
		program = filepath.Join(bin, program)
	}
	command := exec.CommandContext(k.shared.ctx, program, args...)
	command.Dir, command.Env, command.WaitDelay = k.Scratch, k.Environ(), 30*time.Second
	command.SysProcAttr = &syscall.SysProcAttr{Credential: k.User}
	if k.cgroup != nil {
		command.SysProcAttr.UseCgroupFD, command.SysProcAttr.CgroupFD = true, int(k.cgroup.Fd())
	}
	return command
}

// Reply is what a command did. Code is -1 if a signal ended it.
type Reply struct {
	Code           int
	Stdout, Stderr string
}

// Pending is a command that has been started.
type Pending struct {
	*os.Process
	done  chan struct{}
	reply Reply
}

// Begin starts a prepared command, and captures the output that is not directed elsewhere.
func (k *Kit) Begin(command *exec.Cmd) *Pending {
	k.T.Helper()
	var stdout, stderr bytes.Buffer
	if command.Stdout == nil {
		command.Stdout = &stdout
	}
	if command.Stderr == nil {
		command.Stderr = &stderr
	}
	k.must(command.Start())
	p := &Pending{Process: command.Process, done: make(chan struct{})}
	k.shared.running.Go(func() {
		defer close(p.done)
		if errors.Is(command.Wait(), exec.ErrWaitDelay) {
			k.T.Errorf("%q exited, but something kept its output open", command.Args)
		}
		p.reply = Reply{command.ProcessState.ExitCode(), stdout.String(), stderr.String()}
		if strings.Contains(p.reply.Stderr, "DATA RACE") {
			k.T.Errorf("%q: %s", command.Args, p.reply.Stderr)
		}
	})
	return p
}

// Done is closed when the command has ended.
func (p *Pending) Done() <-chan struct{} { return p.done }

// Wait returns once the command has ended.
func (p *Pending) Wait() Reply {
	<-p.done
	return p.reply
}

// Start starts holdfast.
func (k *Kit) Start(args ...string) *Pending {
	k.T.Helper()
	return k.Begin(k.Command("holdfast", args...))
}

// Run runs holdfast.
func (k *Kit) Run(args ...string) Reply {
	k.T.Helper()
	return k.Start(args...).Wait()
}

// Expect runs holdfast, and ends the test unless it exits with code.
func (k *Kit) Expect(code int, args ...string) Reply {
	k.T.Helper()
	reply := k.Run(args...)
	if reply.Code != code {
		k.T.Fatalf("holdfast %q exited %d, want %d\nstdout: %s\nstderr: %s", args, reply.Code, code, reply.Stdout, reply.Stderr)
	}
	return reply
}

// Result is Expect with --json.
func (k *Kit) Result(code int, args ...string) ipc.Result {
	k.T.Helper()
	return Decode[ipc.Result](k.T, k.Expect(code, append([]string{"--json"}, args...)...).Stdout)
}

// Decode parses JSON, or ends the test.
func Decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("cannot parse %q: %v", text, err)
	}
	return value
}

// Status is `holdfast status --json`.
func (k *Kit) Status(ids ...string) ipc.Status {
	k.T.Helper()
	return Decode[ipc.Status](k.T, k.Expect(0, append([]string{"status", "--json", "--"}, ids...)...).Stdout)
}

// Entry is the status of one ID.
func (k *Kit) Entry(id string) ipc.Entry {
	k.T.Helper()
	return k.Status(id).IDs[0]
}

// Await waits until the ID is in state.
func (k *Kit) Await(id string, state ipc.State) (entry ipc.Entry) {
	k.T.Helper()
	Eventually(k.T, id+" is "+string(state), func() bool {
		entry = k.Entry(id)
		return entry.State == state
	})
	return entry
}

// Events is the history of an ID, or with "" of everything.
func (k *Kit) Events(id string) (events []ipc.Event) {
	k.T.Helper()
	for line := range strings.Lines(k.Expect(0, slices.DeleteFunc([]string{"events", "--json", id}, func(arg string) bool { return arg == "" })...).Stdout) {
		events = append(events, Decode[ipc.Event](k.T, line))
	}
	return events
}

// Client returns an API client of the Kit's daemon.
func (k *Kit) Client() *ipc.Client {
	client := ipc.NewClient(k.Dir.Control())
	k.T.Cleanup(client.Close)
	return client
}
