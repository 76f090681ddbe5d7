package proc

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Parent spawns children and is the only reaper of this process: it waits for
// any child, so nothing else here may use os/exec.
type Parent struct {
	sigchld chan os.Signal
	done    chan struct{}
	exits   *exits

	// forking keeps a new child from being reaped before it is identified. It
	// also covers all that a child can only inherit from us, and that another
	// must not: the tag, the umask and the witnesses.
	forking sync.Mutex
	// lineage is nil unless /proc hides processes.
	lineage *lineage
	// openFiles is the limit that Go gives back to children.
	openFiles unix.Rlimit
	// restricted runs forks on a thread that has given up gaining privileges.
	restricted chan func()
}

// NewParent makes this process a subreaper, so that it learns the exit status
// of programs that daemonise, and starts reaping.
func NewParent() (*Parent, error) {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, fmt.Errorf("cannot become a subreaper: %w", err)
	}
	// A tagged child may have been the one to start this daemon.
	if err := WearTag(0); err != nil {
		return nil, err
	}
	inherited, err := InheritedDescriptors()
	if err != nil {
		return nil, err
	}
	for _, fd := range inherited {
		unix.CloseOnExec(fd)
	}
	catchIgnoredSignals()
	p := &Parent{sigchld: make(chan os.Signal, 1), done: make(chan struct{})}
	// If this cannot be learnt, a child that is started in steps keeps our higher limit.
	p.openFiles, _ = originalOpenFiles()
	hides, err := HidesProcesses()
	if err != nil {
		return nil, err
	}
	if hides {
		p.lineage = &lineage{lastSpawn: map[uint64]uint64{}}
	}
	if p.exits, err = newExits(); err != nil {
		return nil, err
	}
	signal.Notify(p.sigchld, unix.SIGCHLD)
	go func() {
		defer close(p.done)
		for range p.sigchld {
			p.reapAll()
		}
	}()
	return p, nil
}

// Close stops reaping.
func (p *Parent) Close() {
	signal.Stop(p.sigchld)
	close(p.sigchld)
	<-p.done
	p.exits.close()
	if p.restricted != nil {
		close(p.restricted)
	}
}

// InheritedDescriptors lists those above 2 that a child of ours would inherit.
func InheritedDescriptors() (fds []int, err error) {
	names, err := dirNames("/proc/self/fd")
	for _, name := range names {
		fd, _ := strconv.Atoi(name)
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); fd > 2 && err == nil && flags&unix.FD_CLOEXEC == 0 {
			fds = append(fds, fd)
		}
	}
	return fds, err
}

// catchIgnoredSignals keeps children from inheriting ignored signals: exec
// resets a caught signal to its default, but not an ignored one.
func catchIgnoredSignals() {
	mask, _ := statusRow(os.Getpid(), "SigIgn")
	ignored, _ := strconv.ParseUint(mask, 16, 64)
	for number := 1; number <= 64; number++ {
		switch {
		case ignored&(1<<(number-1)) == 0:
		case 32 <= number && number <= 34:
			// Go will not catch the C library's signals, which posix_spawn
			// leaves ignored. An action of all zeros is the default one.
			var action [4]uint64
			_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(number), uintptr(unsafe.Pointer(&action)), 0, 8, 0, 0)
		default:
			signal.Notify(make(chan os.Signal, 1), unix.Signal(number))
		}
	}
}

// KillGroup kills a helper that Spawn started, and its process group. The
// kernel does not reuse a pid while a group still goes by it, and holding the
// mutex keeps us from reaping the group's last member, an orphan of ours, meanwhile.
func (p *Parent) KillGroup(leader Identity) {
	p.exits.mu.Lock()
	defer p.exits.mu.Unlock()
	if leader.PID <= 0 || p.isAnothers(leader) {
		return
	}
	var info unix.Siginfo
	const anyState = unix.WEXITED | unix.WNOHANG | unix.WNOWAIT
	if unix.Waitid(unix.P_PGID, leader.PID, &info, anyState, nil) == nil {
		_ = unix.Kill(-leader.PID, unix.SIGKILL)
	}
}

// isAnothers reports whether the pid of a child that Spawn started has gone to another process.
func (p *Parent) isAnothers(child Identity) bool {
	now, err := Identify(child.PID)
	if errors.Is(err, ErrHidden) {
		// With a lineage, the child itself is identified even while it is hidden.
		return p.lineage != nil
	}
	return err == nil && now != child
}

func (p *Parent) reapAll() {
	for more := true; more; {
		p.forking.Lock()
		more = p.exits.reapOne()
		p.forking.Unlock()
	}
}
