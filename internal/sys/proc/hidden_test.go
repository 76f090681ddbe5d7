package proc

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/fork"
)

// A look takes several system calls, and a process can hide or show itself between any two.
func TestAProcessThatHidesOnlyAtTimesIsNotGone(t *testing.T) {
	for name, change := range map[string]string{
		"it forbids tracing": fmt.Sprintf("syscall(%d, %d, $_ ? 0 : 1)", unix.SYS_PRCTL, unix.PR_SET_DUMPABLE),
		"it changes user":    fmt.Sprintf("$> = $_ * %d; syscall(%d, %d, 1)", nobody, unix.SYS_PRCTL, unix.PR_SET_DUMPABLE),
	} {
		t.Run(name, func(t *testing.T) {
			// Unless it names a group, this mount exempts root's.
			r := newRig(t, "docker", "hidepid=invisible,gid=4242")
			if r == nil {
				return
			}
			tree := Tree{Tag: TagFor("a")}
			script := `$0 = "sleep"; while (1) { for (0, 1) { ` + change + ` } }`
			pid := r.leave(tree, nil, "perl -e '"+script+"'")
			for range 20000 {
				if _, err := Identify(pid); err != nil && !errors.Is(err, ErrHidden) {
					t.Fatalf("identifying it gave %v", err)
				}
			}
			for range 500 {
				if r.look(tree) == gone {
					t.Fatal("it was taken for gone")
				}
			}
		})
	}
}

func TestAHiddenGroupThatHasTakenAHelpersPidIsNotKilled(t *testing.T) {
	r := newRig(t, "docker", "hidepid=ptraceable")
	if r == nil {
		return
	}
	stranger := r.leave(Tree{}, asNobody(), "setsid "+plain)
	r.await("it leads a group", func() bool { group, _ := unix.Getpgid(stranger); return group == stranger })
	r.parent.forking.Lock() // This keeps it from being reaped, so that its status can be read.
	defer r.parent.forking.Unlock()
	r.parent.KillGroup(Identity{PID: stranger, Start: 1})
	check.NoError(t, unix.Kill(stranger, unix.SIGTERM))
	var status unix.WaitStatus
	r.await("it has ended", func() bool { pid, _ := unix.Wait4(stranger, &status, unix.WNOHANG, nil); return pid == stranger })
	check.Same(t, "what ended it", status.Signal(), unix.SIGTERM)
}

func TestAHiddenHelperIsKilled(t *testing.T) {
	r := newRig(t, "docker", "hidepid=ptraceable")
	if r == nil {
		return
	}
	command := r.command(Tree{}, "exec "+plain)
	command.Credential = asNobody()
	helper, err := r.parent.Spawn(command, Tree{})
	check.NoError(t, err)
	r.parent.KillGroup(helper)
	status, err := r.parent.Await(t.Context(), helper)
	check.NoError(t, err)
	check.Same(t, "what ended it", status.Signal(), unix.SIGKILL)
}

// A seccomp trial is such a child. What stayed on record would be believed of the next orphan with its pid.
func TestNothingStaysOnRecordOfAChildThatIsReapedElsewhere(t *testing.T) {
	r := newRig(t, "docker", "hidepid=ptraceable")
	if r == nil {
		return
	}
	trial, err := (&fork.Plan{Quiet: true}).Start()
	check.NoError(t, err)
	r.leave(Tree{Tag: TagFor("a")}, nil, plain)
	r.await("it is reaped", func() bool { pid, _ := unix.Wait4(trial, nil, unix.WALL|unix.WNOHANG, nil); return pid == trial })
	_, known := originOf(trial)
	check.Same(t, "whether its pid is on record", known, false)
}

// Each end of an ID asks, and a host may have thousands of mounts.
func TestTheMountsAreNotReadByWhoeverPlainlySeesEveryProcess(t *testing.T) {
	var first unix.Stat_t
	seesAnother := unix.Stat("/proc/1/stat", &first) == nil && int(first.Uid) != os.Geteuid()
	mayTrace, err := Capable(unix.CAP_SYS_PTRACE)
	check.NoError(t, err)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before, err := os.ReadFile("/proc/thread-self/io")
	if err != nil || !mayTrace && !seesAnother {
		t.Skip("this test needs I/O accounting, and CAP_SYS_PTRACE or another user's pid 1")
	}
	hides, err := HidesProcesses()
	check.NoError(t, err)
	check.Same(t, "whether any are hidden", hides, false)
	after, err := os.ReadFile("/proc/thread-self/io")
	check.NoError(t, err)
	bytesRead := func(counters []byte) (count int) {
		_, err := fmt.Sscanf(string(counters), "rchar: %d", &count)
		check.NoError(t, err)
		return count
	}
	// The runtime's poller may read a few bytes on this thread, but any table of mounts is longer.
	if extra := bytesRead(after) - bytesRead(before) - len(before); extra > 32 {
		t.Errorf("it read %d bytes", extra)
	}
}

// After a change of user, a process's own files under /proc are root's.
func TestSeeingItselfAsPid1DoesNotShowThatNothingIsHidden(t *testing.T) {
	if r := newRig(t, "docker", "hidepid=ptraceable"); r == nil {
		return
	}
	check.NoError(t, syscall.Seteuid(nobody))
	hides, err := HidesProcesses()
	check.NoError(t, syscall.Seteuid(0))
	check.NoError(t, err)
	check.Same(t, "whether any are hidden", hides, true)
}
