package proc

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// run returns what a command prints, and its pid.
func (r *rig) run(tree Tree, command Command) (string, int) {
	r.t.Helper()
	_ = os.Remove(tree.Output)
	child, err := r.parent.Spawn(command, tree)
	check.NoError(r.t, err)
	status, err := r.parent.Await(r.t.Context(), child)
	check.NoError(r.t, err)
	output, err := os.ReadFile(tree.Output)
	check.NoError(r.t, err)
	check.Same(r.t, "the status, after "+string(output), status, Status{Known: true})
	return string(output), child.PID
}

func TestAChildThatIsStartedInStepsBeginsLikeAnyOther(t *testing.T) {
	// The confined run inherits a limit on open files that leaves Go room to raise it.
	if os.Getpid() != 1 {
		var files unix.Rlimit
		check.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &files))
		check.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 777, Max: files.Max}))
	} else {
		signal.Ignore(unix.SIGUSR2)
	}
	r := newRig(t, "docker+ptrace", "")
	if r == nil {
		return
	}
	tree := r.tree("a")
	command := r.command(tree, `echo "files $(ulimit -n)"; cat /proc/$$/limits /proc/$$/cgroup; ls /proc/$$/fd; pwd; umask; id; echo "$0 $KEPT"
		test "$(cut -d' ' -f6 /proc/$$/stat)" = $$ && exec grep -E '^(Sig[BI]|Cap|Uid|Gid|Groups)' /proc/self/status`)
	command.Credential = &syscall.Credential{Uid: 70000, Gid: 70001, Groups: []uint32{5, 70002}}
	command.Umask = 0o027
	command.Env = append(command.Env, "KEPT=é \n")
	want, _ := r.run(tree, command)
	check.Mentions(t, want, "files 777", "uid=70000", "70002", fmt.Sprint(tree.Tag), "SigIgn:\t0000000000000000")
	command.PIDVariable = "OWN"
	got, _ := r.run(tree, command)
	check.Same(t, "what it began with", got, want)

	var files unix.Rlimit
	check.NoError(t, unix.Getrlimit(unix.RLIMIT_NOFILE, &files))
	check.Same(t, "our own limit on open files", files.Cur, files.Max-1)
}

func TestAChildIsToldItsPidInItsCgroup(t *testing.T) {
	r := newRig(t, "", "")
	if r == nil {
		return
	}
	tree := r.tree("a")
	if own, err := OwnCgroup(); err == nil && CheckCgroup(own, false) == nil {
		tree.Cgroup = filepath.Join(own, filepath.Base(r.dir))
		defer func() { check.NoError(t, RemoveCgroup(tree.Cgroup)) }()
	}
	defer unix.Umask(unix.Umask(0o077)) // as in the daemon
	command := r.command(tree, `echo "<$OWN>"; cat /proc/$$/cgroup`)
	command.PIDVariable = "OWN"
	got, pid := r.run(tree, command)
	check.Mentions(t, got, fmt.Sprintf("<%d>", pid), strings.TrimPrefix(filepath.Base(tree.Cgroup), "."))
	if tree.Cgroup != "" {
		info, err := os.Stat(tree.Cgroup)
		check.NoError(t, err)
		check.Same(t, "the mode of the cgroup", info.Mode().Perm(), 0o755)
	}
}

func TestAFailureInAnyStepIsAFailedSpawn(t *testing.T) {
	r := newRig(t, "capabilities", "")
	if r == nil {
		return
	}
	check.NoError(t, os.WriteFile(r.path("text"), []byte("no program"), 0o755))
	before, err := dirNames("/proc/self/fd")
	check.NoError(t, err)
	for want, command := range map[error]Command{
		unix.ENOEXEC: {Path: r.path("text")},
		unix.ENOENT:  {Path: r.path("missing")},
		unix.ENOTDIR: {Path: "/bin/sh", Dir: r.path("text")},
		unix.EPERM:   {Path: "/bin/sh", Credential: asNobody()},
		unix.E2BIG:   {Path: "/bin/sh", Env: []string{strings.Repeat("x", 1<<20)}},
		unix.EINVAL:  {Path: "/bin/sh", Env: []string{"NUL=\x00"}},
	} {
		command.Args = []string{"name"}
		command.PIDVariable = "OWN"
		if _, err := r.parent.Spawn(command, Tree{}); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
		check.Same(t, "the number of children", len(r.children()), 0)
	}
	after, err := dirNames("/proc/self/fd")
	check.NoError(t, err)
	check.Same(t, "the number of descriptors", len(after), len(before))
}

func TestTraitsComeBeforeTheExecAsFarAsTheFilterAllows(t *testing.T) {
	for _, profile := range []string{"docker+ptrace", "docker+priorities"} {
		t.Run(strings.TrimPrefix(profile, "docker+"), func(t *testing.T) {
			r := newRig(t, profile, "")
			if r == nil {
				return
			}
			own, err := TraitsOf(os.Getpid())
			check.NoError(t, err)
			asked := own
			asked.Nice = min(own.Nice+1, 19)
			asked.CPUs, _, _ = strings.Cut(strings.ReplaceAll(own.CPUs, ",", "-"), "-")
			asked.Policy = unix.SCHED_BATCH
			asked.IOPriority = 2<<13 | 7
			asked.OOMScore = 777
			asked.Limits[unix.RLIMIT_CPU] = unix.Rlimit{Cur: 500, Max: 600}
			// Without CAP_SYS_RESOURCE only the soft one of these can be had.
			asked.Limits[unix.RLIMIT_NOFILE] = unix.Rlimit{Cur: 50, Max: own.Limits[unix.RLIMIT_NOFILE].Max + 1}
			want := asked
			want.Limits[unix.RLIMIT_NOFILE].Max--
			if profile == "docker+priorities" {
				want.Nice, want.CPUs, want.Policy, want.IOPriority = own.Nice, own.CPUs, own.Policy, own.IOPriority
			}

			command := r.command(Tree{}, "exec "+plain)
			command.Traits = &asked
			child, err := r.parent.Spawn(command, Tree{})
			check.NoError(t, err)
			got, err := TraitsOf(child.PID)
			check.NoError(t, err)
			check.Same(t, "its traits", got, want)
			after, err := TraitsOf(os.Getpid())
			check.NoError(t, err)
			check.Same(t, "our own", after, own)
		})
	}
}

// The child borrows the stack of a goroutine, which the collector scans and moves.
func TestStepsAreTakenWhileTheCollectorRuns(t *testing.T) {
	r := newRig(t, "", "")
	if r == nil {
		return
	}
	var crowd sync.WaitGroup
	for range 4 {
		crowd.Go(func() {
			for range 25 {
				go runtime.GC()
				command := r.command(Tree{}, `test "$OWN" = $$`)
				command.PIDVariable = "OWN"
				child, spawnErr := r.parent.Spawn(command, Tree{})
				if status, err := r.parent.Await(t.Context(), child); spawnErr != nil || status != (Status{Known: true}) {
					t.Errorf("the status is %v, with %v and %v", status, spawnErr, err)
				}
			}
		})
	}
	crowd.Wait()
}

func TestACallerLikeTheDaemonNeedsNoStep(t *testing.T) {
	r := newRig(t, "", "")
	if r == nil {
		return
	}
	// A child that was started plainly has just what the daemon passes on.
	traits, err := TraitsOf(r.leave(Tree{}, nil, plain))
	check.NoError(t, err)
	_, same := r.parent.passesOn(traits)
	check.Same(t, "whether they are passed on", same, true)
	traits.Limits[unix.RLIMIT_NOFILE].Cur--
	_, same = r.parent.passesOn(traits)
	check.Same(t, "whether another limit is", same, false)
}
