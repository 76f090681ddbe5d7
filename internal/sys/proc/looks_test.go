package proc

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// As under sudo, the survivor is another user's and has no tag, so only its output shows it.
func TestAnUntaggedSurvivorIsNeverTakenForGone(t *testing.T) {
	for name, test := range map[string]struct {
		profile, program string
		// givenAway hands the log to the child's user, as earlier releases did and nginx does.
		givenAway, locked bool
		// want is "" for its pid.
		want string
	}{
		"with every right":                  {"", plain, true, false, ""},
		"in a container":                    {"docker", plain, false, false, ""},
		"in a container with its own log":   {"docker", plain, true, false, ""},
		"the lease shows one that hides":    {"docker", secretive, false, false, unseen},
		"so does a lease taken as its user": {"docker", secretive, true, false, unseen},
		"the lease alone is left":           {"docker+setfsuid", plain, false, false, unseen},
		"nothing is left":                   {"docker+setfsuid", plain, true, false, cannotTell},
		"no leases":                         {"docker+leases", plain, false, false, ""},
		"no leases and it hides":            {"docker+leases", secretive, false, false, cannotTell},
		"the flock alone is left":           {"docker+leases", secretive, false, true, unseen},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, test.profile, "")
			if r == nil {
				return
			}
			tree := r.tree("a")
			tree.OutputLocked = test.locked
			pid := r.leave(tree, asNobody(), untagged+test.program)
			if test.givenAway {
				check.NoError(t, os.Chown(tree.Output, nobody, -1))
			}
			check.Same(t, "the look while it lives", r.look(tree), cmp.Or(test.want, fmt.Sprint(pid)))
			if test.want == unseen {
				_, err := OpenOutput(tree.Output, test.locked)
				check.Same(t, "whether a second spawn is refused", errors.Is(err, ErrSurvivor), true)
			}
			r.kill(pid)
			check.Same(t, "the look after its end", r.look(tree), gone)
		})
	}
}

func TestWithoutLeasesAHiddenProcessMattersOnlyIfItCouldBeAMember(t *testing.T) {
	r := newRig(t, "docker+leases", "")
	if r == nil {
		return
	}
	reaper, err := Identify(r.leave(Tree{}, nil, plain))
	check.NoError(t, err)
	r.leave(Tree{}, asNobody(), secretive)
	tree := r.tree("a")
	r.kill(r.leave(tree, nil, plain))
	check.Same(t, "beside an older one", r.look(tree), gone)
	r.leave(r.tree("b"), asNobody(), secretive)
	check.Same(t, "beside another ID's", r.look(tree), gone)

	r.leave(Tree{}, asNobody(), secretive)
	check.Same(t, "beside an orphan that could be anyone's", r.look(tree), cannotTell)
	locked := tree
	locked.OutputLocked = true
	check.Same(t, "with a free flock", r.look(locked), gone)
	tree.Reaper = reaper
	check.Same(t, "if it does not descend from the live reaper", r.look(tree), gone)
	r.kill(reaper.PID)
	check.Same(t, "once that has ended, and it may have been adopted", r.look(tree), cannotTell)
}

func TestAfterTheReaperHasEndedAnAncestorCanRuleAProcessOut(t *testing.T) {
	r := newRig(t, "", "")
	if r == nil {
		return
	}
	reaper := r.tree("before").Since
	r.tree("a tick later")
	check.NoError(t, unix.Mkfifo(r.path("gate"), 0o600))
	login, err := r.parent.Spawn(r.command(Tree{}, "read _ <gate; sleep 1000; exit"), Tree{})
	check.NoError(t, err)
	tree := r.tree("a")
	check.NoError(t, os.WriteFile(r.path("gate"), []byte("\n"), 0))
	var children []int
	r.await("it has a child", func() bool { children, _ = childrenOf(login.PID); return len(children) > 0 })
	child, err := Identify(children[0])
	check.NoError(t, err)

	tree.Reaper = Identity{PID: 1 << 22, Start: reaper}
	check.Same(t, "with a parent younger than the reaper", tree.hasStrangeAncestor(child), true)
	tree.Reaper.Start = login.Start
	check.Same(t, "with one that could have adopted it", tree.hasStrangeAncestor(child), false)
}

func TestAProcessThatProcHidesIsNotGone(t *testing.T) {
	r := newRig(t, "docker", "hidepid=ptraceable")
	if r == nil {
		return
	}
	pid := r.leave(Tree{}, asNobody(), plain)
	_, identifyErr := Identify(pid)
	_, aliveErr := Identity{pid, 1}.Alive()
	_, tagErr := TagOf(pid)
	_, cgroupErr := CgroupsOf(pid)
	_, managerErr := Identity{pid, 1}.IsManager()
	_, ownsErr := Tree{}.Owns(Identity{pid, 1})
	_, socketErr := Identity{pid, 1}.holdsSocket(1)
	for i, err := range []error{identifyErr, aliveErr, tagErr, cgroupErr, managerErr, ownsErr, socketErr, Identity{pid, 1}.Signal(0)} {
		if !errors.Is(err, ErrHidden) || errors.Is(err, ErrGone) {
			t.Errorf("look %d gave %v", i, err)
		}
	}
	check.Same(t, "a tree that names its pid", r.look(Tree{Root: Identity{pid, 1}}), cannotTell)
	check.Same(t, "whether it runs", Runs(pid), true)
	r.kill(pid)
	_, err := Identify(pid)
	check.Same(t, "the error after its end", err, ErrGone)
}

func TestUnderHidepidATagIsStillFound(t *testing.T) {
	r := newRig(t, "capabilities", "hidepid=ptraceable")
	if r == nil {
		return
	}
	tree := Tree{Tag: TagFor("a")}
	pid := r.leave(tree, nil, secretive)
	r.UseParent(nil) // A later daemon is not its parent.
	check.Same(t, "the look", r.look(tree), unseen)
	check.Same(t, "the look at another tree", r.look(Tree{Tag: TagFor("b")}), gone)
	tree.Cgroup = "/no/longer/mounted"
	check.Same(t, "the look without its cgroup", r.look(tree), unseen)
	ever, err := r.EverTagged(tree.Tag)
	check.NoError(t, err)
	check.Same(t, "whether the tag was in use", ever, true)
	r.kill(pid)
	check.Same(t, "the look after its end", r.look(tree), gone)
}

func TestUnderHidepidAnotherUsersChildHoldsTheTreesThatItCouldBelongTo(t *testing.T) {
	r := newRig(t, "docker", "hidepid=ptraceable")
	if r == nil {
		return
	}
	first, second, later := Tree{Tag: TagFor("a")}, Tree{Tag: TagFor("b")}, Tree{Tag: TagFor("c")}
	r.kill(r.leave(second, nil, plain))
	command := r.command(first, "exec "+plain)
	command.Credential = asNobody()
	child, err := r.parent.Spawn(command, first)
	check.NoError(t, err)
	check.Same(t, "the tree that it was spawned in", r.look(first), unseen)
	first.Root = child
	check.Same(t, "that tree once it names the child", r.look(first), fmt.Sprint(child.PID))
	check.Same(t, "another", r.look(second), gone)

	orphan := r.leave(second, asNobody(), plain)
	r.kill(r.leave(later, nil, plain))
	check.Same(t, "a tree that could have left an orphan", r.look(second), cannotTell)
	check.Same(t, "one that began after it", r.look(later), gone)
	r.kill(orphan)
	check.Same(t, "once it has ended", r.look(second), gone)

	check.NoError(t, r.Signal(first, unix.SIGTERM))
	status, err := r.parent.Await(t.Context(), child)
	check.NoError(t, err)
	check.Same(t, "how the first child ended", status.Signal(), unix.SIGTERM)
	_, known := originOf(child.PID)
	check.Same(t, "whether its pid is still trusted", known, false)
}

func TestAFilterThatAnswersLikeAnEndedProcessIsNotBelieved(t *testing.T) {
	r := newRig(t, "pidfd", "")
	if r == nil {
		return
	}
	id, err := Identify(r.leave(Tree{}, nil, plain))
	check.NoError(t, err)
	check.Mentions(t, r.look(Tree{Root: id}), "cannot open pid")
	check.Same(t, "an earlier process with its pid", r.look(Tree{Root: Identity{id.PID, id.Start - 1}}), gone)
	check.Same(t, "whether the trial fails", TryPidfd() != nil, true)
}

func TestARefusedSignalIsAnError(t *testing.T) {
	r := newRig(t, "kill", "")
	if r == nil {
		return
	}
	tree := r.tree("a")
	pid := r.leave(tree, asNobody(), plain)
	check.Mentions(t, fmt.Sprint(r.Signal(tree, unix.SIGKILL)), "CAP_KILL")
	check.Same(t, "the look", r.look(tree), fmt.Sprint(pid))
}

func TestAFileThatMayNotBeReadIsNotFree(t *testing.T) {
	r := newRig(t, "capabilities", "")
	if r == nil {
		return
	}
	closed := r.path("closed")
	check.NoError(t, os.Mkdir(closed, 0))
	for _, tree := range []Tree{
		{Cgroup: closed}, {Locked: []string{closed + "/witness"}}, {Output: closed + "/log"}, {Output: closed + "/log", OutputLocked: true},
		{Namespace: &Namespace{Kept: true}},
	} {
		r.Keepers = closed
		check.Mentions(t, r.look(tree), "permission denied")
	}
}

func TestAHiddenListenerIsNotCalledAStranger(t *testing.T) {
	r := newRig(t, "docker", "")
	if r == nil {
		return
	}
	tree := r.tree("a")
	id, err := Identify(r.leave(tree, asNobody(), untagged+secretive))
	check.NoError(t, err)
	_, err = tree.Owns(id)
	check.Same(t, "whether it cannot tell", errors.Is(err, ErrHidden), true)
	check.Same(t, "whether it hides its descriptors", id.HidesDescriptors(), true)
	_, err = id.HasConnection([]string{"sock"}, func(uint64) bool { return false })
	check.Same(t, "whether it cannot tell of its connections", errors.Is(err, ErrHidden), true)
	owned, err := r.tree("later").Owns(id)
	check.NoError(t, err)
	check.Same(t, "whether a later tree owns it", owned, false)
}

func TestASocketIsNotBorrowedWhereThatKills(t *testing.T) {
	r := newRig(t, "ptrace", "")
	if r == nil {
		return
	}
	_, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check.NoError(t, err)
	_, err = r.tree("a").Reaper.HasConnection([]string{"sock"}, func(uint64) bool { return false })
	check.Same(t, "whether it cannot tell", errors.Is(err, ErrHidden), true)
	check.Mentions(t, err.Error(), "pidfd_getfd", "seccomp")
}

// A process whose first thread has ended shows no descriptors under its own pid.
func TestDescriptorsAreFoundThroughAnotherThread(t *testing.T) {
	r := newRig(t, "leases", "")
	if r == nil {
		return
	}
	tree := r.tree("a")
	script := fmt.Sprintf(`exec %s perl -Mthreads -e 'threads->create(sub { sleep 1000 }); syscall(%d, 0)'`, untagged, unix.SYS_EXIT)
	id, err := r.parent.Spawn(r.command(tree, script), tree)
	check.NoError(t, err)
	r.await("its first thread has ended", func() bool {
		info, err := readStat(id.PID)
		check.NoError(t, err)
		return info.zombie
	})
	check.Same(t, "the look", r.look(tree), fmt.Sprint(id.PID))
}

func TestLookingAsAnotherUserLeavesNoTrace(t *testing.T) {
	r := newRig(t, "docker", "")
	if r == nil {
		return
	}
	before, err := os.ReadFile("/proc/thread-self/status")
	check.NoError(t, err)
	r.leave(Tree{}, asNobody(), plain)
	check.NoError(t, asOwnerOf(&unix.Stat_t{Uid: nobody, Gid: nobody}, func() { err = os.WriteFile(r.path("made"), nil, 0o600) }))
	var made unix.Stat_t
	check.NoError(t, errors.Join(err, unix.Stat(r.path("made"), &made)))
	check.Same(t, "who looked", made.Uid, nobody)

	threads, err := dirNames("/proc/self/task")
	check.NoError(t, err)
	for _, thread := range threads {
		after, err := os.ReadFile("/proc/self/task/" + thread + "/status")
		check.NoError(t, err)
		for line := range strings.Lines(string(before)) {
			if strings.HasPrefix(line, "Uid") || strings.HasPrefix(line, "Gid") || strings.HasPrefix(line, "Cap") {
				check.Mentions(t, string(after), line)
			}
		}
	}
	dumpable, err := unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0)
	check.NoError(t, err)
	check.Same(t, "the dumpable flag", dumpable, 1)
}

func TestLeasesAreTriedForReal(t *testing.T) {
	for name, profile := range map[string]string{"allowed": "docker", "denied": "leases"} {
		t.Run(name, func(t *testing.T) {
			if r := newRig(t, profile, ""); r != nil {
				check.Same(t, "whether they work", TryLeases(r.path("secret")) == nil, name == "allowed")
				left, err := dirNames(r.path("secret"))
				check.NoError(t, err)
				check.Same(t, "what is left", fmt.Sprint(left), "[sleep]")
			}
		})
	}
}
