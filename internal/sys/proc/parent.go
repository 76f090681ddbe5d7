package proc

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Parent spawns children and is the only reaper of this process: it waits for
// any child, so nothing else here may use os/exec.
type Parent struct {
	sigchld chan os.Signal
	done    chan struct{}

	// forking keeps a new child from being reaped before it is identified, and
	// covers the tag and umask, which a child can only inherit from us.
	forking sync.Mutex

	mu       sync.Mutex
	expected map[int]Identity
	statuses map[Identity]unix.WaitStatus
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
	p := &Parent{
		sigchld:  make(chan os.Signal, 1),
		done:     make(chan struct{}),
		expected: map[int]Identity{},
		statuses: map[Identity]unix.WaitStatus{},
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
	status, _ := readProc(os.Getpid(), "status")
	_, row, _ := strings.Cut(string(status), "SigIgn:\t")
	mask, _, _ := strings.Cut(row, "\n")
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

// Command is a program ready to be spawned.
type Command struct {
	Path       string
	Args, Env  []string
	Dir        string
	Umask      int
	Credential *syscall.Credential
	// Output receives stdout and stderr; nil discards them. Witness, if set,
	// becomes descriptor 3.
	Output, Witness *os.File
	// DiesWithUs is for helpers of the daemon, never for a user's child.
	DiesWithUs bool
}

// Spawn starts command in a session of its own, inside tree. After an error
// there is no child. A child that could not be identified has the zero
// Identity, and can still be found through its tree.
func (p *Parent) Spawn(command Command, tree Tree) (Identity, error) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return Identity{}, err
	}
	defer null.Close()
	attr := &syscall.ProcAttr{
		Dir:   command.Dir,
		Env:   command.Env,
		Files: []uintptr{null.Fd(), null.Fd(), null.Fd()},
		Sys:   &syscall.SysProcAttr{Setsid: true, Credential: command.Credential},
	}
	if command.Output != nil {
		attr.Files[1], attr.Files[2] = command.Output.Fd(), command.Output.Fd()
	}
	if command.Witness != nil {
		attr.Files = append(attr.Files, command.Witness.Fd())
	}
	if command.DiesWithUs {
		attr.Sys.Pdeathsig = unix.SIGKILL
	}
	if tree.Cgroup != "" {
		cgroup, err := openFreshCgroup(tree.Cgroup)
		if err != nil {
			return Identity{}, err
		}
		defer cgroup.Close()
		attr.Sys.UseCgroupFD, attr.Sys.CgroupFD = true, int(cgroup.Fd())
	}
	// Forks take turns, so meet a slow disk or a hung mount before ours comes.
	_ = interpreter(command.Path)
	// A program that was just written may still be open in someone's fork.
	for pause := time.Millisecond; ; pause *= 2 {
		child, err := p.fork(command, attr, tree.Tag)
		if err == nil {
			return child, nil
		}
		if !errors.Is(err, unix.ETXTBSY) || pause > 200*time.Millisecond {
			return Identity{}, explainExec(command.Path, err)
		}
		time.Sleep(pause)
	}
}

func (p *Parent) fork(command Command, attr *syscall.ProcAttr, tag uint64) (Identity, error) {
	p.forking.Lock()
	defer p.forking.Unlock()
	if tag != 0 {
		if err := WearTag(tag); err != nil {
			return Identity{}, err
		}
		defer func() { _ = WearTag(0) }() // raising a soft limit to the hard one cannot fail
	}
	// The owner's bits stay clear so that files we create meanwhile are unharmed.
	defer unix.Umask(unix.Umask(command.Umask & 0o077))
	// The child takes its signal mask from this thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &unix.Sigset_t{}, nil)

	pid, err := syscall.ForkExec(command.Path, command.Args, attr)
	if err != nil {
		return Identity{}, err
	}
	child, err := Identify(pid)
	if err != nil {
		return Identity{}, nil
	}
	p.Expect(child)
	return child, nil
}

// KillGroup kills a helper that Spawn started, and its process group. The
// kernel does not reuse a pid while a group still goes by it, and holding mu
// keeps us from reaping the group's last member, an orphan of ours, meanwhile.
func (p *Parent) KillGroup(leader Identity) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var info unix.Siginfo
	const anyState = unix.WEXITED | unix.WNOHANG | unix.WNOWAIT
	if now, err := Identify(leader.PID); leader.PID > 0 && (err != nil || now == leader) &&
		unix.Waitid(unix.P_PGID, leader.PID, &info, anyState, nil) == nil {
		_ = unix.Kill(-leader.PID, unix.SIGKILL)
	}
}

// Expect asks for the status of a process that may become our child.
func (p *Parent) Expect(id Identity) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, known := p.statuses[id]; !known && p.expected[id.PID].Start <= id.Start {
		p.expected[id.PID] = id
	}
}

// Status returns how an ended process ended, if it was our child.
func (p *Parent) Status(id Identity) (unix.WaitStatus, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if id.PID > 0 && p.expected[id.PID] == id {
		p.reap(id.PID)
	}
	status, known := p.statuses[id]
	return status, known
}

// Forget drops what is kept about a process.
func (p *Parent) Forget(id Identity) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.statuses, id)
	if p.expected[id.PID] == id {
		delete(p.expected, id.PID)
	}
}

func (p *Parent) reapAll() {
	for more := true; more; {
		p.forking.Lock()
		p.mu.Lock()
		more = p.reap(-1)
		p.mu.Unlock()
		p.forking.Unlock()
	}
}

func (p *Parent) reap(which int) bool {
	var status unix.WaitStatus
	pid, _ := unix.Wait4(which, &status, unix.WNOHANG, nil)
	if id, ok := p.expected[pid]; ok && pid > 0 {
		p.statuses[id] = status
		delete(p.expected, pid)
	}
	return pid > 0
}
