package proc

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/confine"
)

// rig is a Parent and a Tracker in a confined run of a test. That is pid 1 of its
// namespace, so every process that it starts ends with it.
type rig struct {
	Tracker
	t   *testing.T
	dir string
}

// newRig is nil in the run that only starts the confined one.
func newRig(t *testing.T, profile, procOptions string) *rig {
	if !confine.Test(t, profile, procOptions) {
		return nil
	}
	dir, err := os.MkdirTemp("", "hf-proc-")
	check.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	check.NoError(t, os.Chmod(dir, 0o777))
	parent, err := NewParent()
	check.NoError(t, err)
	r := &rig{t: t, dir: dir}
	r.UseParent(parent)

	// The kernel hides a process whose program it may run but not read.
	path, err := exec.LookPath("sleep")
	check.NoError(t, err)
	program, err := os.ReadFile(path)
	check.NoError(t, err)
	check.NoError(t, os.Mkdir(r.path("secret"), 0o755))
	check.NoError(t, os.WriteFile(r.path("secret/sleep"), program, 0o111))
	return r
}

const nobody = 65534

func asNobody() *syscall.Credential { return &syscall.Credential{Uid: nobody, Gid: nobody} }

// The programs that a test leaves running.
const (
	plain     = "sleep 1000"
	secretive = "secret/sleep 1000"
	untagged  = "prlimit --locks=unlimited "
)

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

// tree begins an attempt in a tick of its own, so all that came before is older.
func (r *rig) tree(name string) Tree {
	for before := Now(); Now() == before; {
		time.Sleep(time.Millisecond)
	}
	self, err := Identify(os.Getpid())
	check.NoError(r.t, err)
	return Tree{Tag: TagFor(name), Since: Now(), Reaper: self, Output: r.path(name + ".log")}
}

// command runs a script with the tree's output, if it has one.
func (r *rig) command(tree Tree, script string) Command {
	command := Command{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Env: []string{"PATH=/usr/bin:/bin"}, Dir: r.dir}
	if tree.Output != "" {
		command.Open = func() (files Files, err error) {
			files.Output, err = OpenOutput(tree.Output, tree.OutputLocked)
			return files, err
		}
	}
	return command
}

// leave has the tree's first process start a program and exit. It returns the pid of
// that orphan once it is the program.
func (r *rig) leave(tree Tree, user *syscall.Credential, program string) int {
	r.t.Helper()
	command := r.command(tree, program+" & echo $! >pid")
	command.Credential = user
	_ = os.Remove(r.path("pid"))
	before := r.children()
	_, err := r.parent.Spawn(command, tree)
	check.NoError(r.t, err)
	var pid int
	r.await("the orphan is the only new child, and has started", func() bool {
		text, _ := os.ReadFile(r.path("pid"))
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		if children := r.children(); len(children) != len(before)+1 || !slices.Contains(children, pid) {
			return false
		}
		info, err := readStat(pid)
		return errors.Is(err, ErrHidden) || info.name == "sleep"
	})
	return pid
}

func (r *rig) children() []int {
	children, err := ownChildren()
	check.NoError(r.t, err)
	return children
}

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (r *rig) kill(pid int) {
	r.t.Helper()
	check.NoError(r.t, unix.Kill(pid, unix.SIGKILL))
	r.await("it has been reaped", func() bool { return !exists(pid) })
}

// The answers of a look, besides a pid.
const (
	gone       = "gone"
	unseen     = "alive, but unseen"
	cannotTell = "cannot tell"
)

func (r *rig) look(tree Tree) (answer string) {
	r.t.Helper()
	r.await("a look settles", func() bool {
		switch survivor, alive, err := r.Survivor(tree); {
		case errors.Is(err, ErrUnsettled):
		case errors.Is(err, ErrHidden):
			answer = cannotTell
		case err != nil:
			answer = err.Error()
		case !alive:
			answer = gone
		case survivor == Identity{}:
			answer = unseen
		default:
			answer = fmt.Sprint(survivor.PID)
		}
		return answer != ""
	})
	return answer
}
