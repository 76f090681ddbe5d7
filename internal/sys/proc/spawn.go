package proc

import (
	"errors"
	"os"
	"runtime"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Command is a program ready to be spawned.
type Command struct {
	Path       string
	Args, Env  []string
	Dir        string
	Umask      int
	Credential *syscall.Credential
	// Limits are set on the tree's cgroup before the child is in it.
	Limits Limits
	// Traits, if set, replace ours as far as the kernel allows.
	Traits *Traits
	// Open, if set, gives the child's files. It is called while no other fork
	// can inherit them, since whoever has one counts as a member of the tree.
	Open func() (Files, error)
	// DiesWithUs is for helpers of the daemon, never for a user's child.
	DiesWithUs bool
}

// Files are what a child begins with. Nil stands for /dev/null, or for no witness.
type Files struct {
	// Output is stdout and stderr, and Witness descriptor 3.
	Input, Output, Witness *os.File
}

func (f Files) close() {
	for _, file := range []*os.File{f.Input, f.Output, f.Witness} {
		if file != nil {
			_ = file.Close()
		}
	}
}

// Spawn starts command in a session of its own, inside tree. After an error
// there is no child. A child that could not be identified has the zero
// Identity, and can still be found through its tree.
func (p *Parent) Spawn(command Command, tree Tree) (Identity, error) {
	sys := &syscall.SysProcAttr{Setsid: true, Credential: command.Credential}
	if command.DiesWithUs {
		sys.Pdeathsig = unix.SIGKILL
	}
	if tree.Cgroup != "" {
		cgroup, err := openFreshCgroup(tree.Cgroup)
		if err != nil {
			return Identity{}, err
		}
		defer cgroup.Close()
		if err := command.Limits.set(tree.Cgroup); err != nil {
			return Identity{}, err
		}
		sys.UseCgroupFD, sys.CgroupFD = true, int(cgroup.Fd())
	}
	// Forks take turns, so meet a slow disk or a hung mount before ours comes.
	_ = interpreter(command.Path)
	// A program that was just written may still be open in someone's fork.
	for pause := time.Millisecond; ; pause *= 2 {
		child, err := p.fork(command, sys, tree.Tag)
		if !errors.Is(err, unix.ETXTBSY) || pause > 200*time.Millisecond {
			return child, err
		}
		time.Sleep(pause)
	}
}

func (p *Parent) fork(command Command, sys *syscall.SysProcAttr, tag uint64) (child Identity, err error) {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return child, err
	}
	defer null.Close()
	p.forking.Lock()
	defer p.forking.Unlock()
	var files Files
	if command.Open != nil {
		files, err = command.Open()
		defer files.close()
		if err != nil {
			return child, err
		}
	}
	attr := &syscall.ProcAttr{Dir: command.Dir, Env: command.Env, Sys: sys}
	for fd, file := range []*os.File{files.Input, files.Output, files.Output, files.Witness} {
		if file != nil {
			attr.Files = append(attr.Files, file.Fd()) // which also makes a pipe block again
		} else if fd < 3 {
			attr.Files = append(attr.Files, null.Fd())
		}
	}
	if tag != 0 {
		if err := WearTag(tag); err != nil {
			return child, err
		}
		defer func() { _ = WearTag(0) }() // raising a soft limit to the hard one cannot fail
	}
	// The owner's bits stay clear so that files we create meanwhile are unharmed.
	defer unix.Umask(unix.Umask(command.Umask & 0o077))
	p.onThread(command.Traits != nil && command.Traits.NoNewPrivs, func() {
		// The child takes its signal mask from this thread.
		_ = unix.PthreadSigmask(unix.SIG_SETMASK, &unix.Sigset_t{}, nil)
		child, err = p.forkExec(command, attr)
	})
	if err != nil {
		return Identity{}, explainExec(command.Path, err)
	}
	return child, nil
}

// onThread runs do on one thread. It needs p.forking held.
func (p *Parent) onThread(noNewPrivs bool, do func()) {
	if !noNewPrivs {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		do()
		return
	}
	if p.restricted == nil {
		p.restricted = make(chan func())
		go func(jobs <-chan func()) {
			runtime.LockOSThread() // for good, since this cannot be undone
			_ = unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
			for job := range jobs {
				job()
			}
		}(p.restricted)
	}
	done := make(chan struct{})
	p.restricted <- func() { defer close(done); do() }
	<-done
}

// forkExec gives the child its traits, for which Go has no hook between fork and
// exec. Tracing stops it just after, before its first instruction. Where tracing
// is refused or would cost the program its privileges, they come a moment late.
func (p *Parent) forkExec(command Command, attr *syscall.ProcAttr) (Identity, error) {
	differs := command.Traits != nil && !p.passesOn(*command.Traits)
	attr.Sys.Ptrace = differs && !gainsPrivileges(command.Path)
	pid, err := syscall.ForkExec(command.Path, command.Args, attr)
	if attr.Sys.Ptrace && errors.Is(err, os.ErrPermission) {
		attr.Sys.Ptrace = false
		pid, err = syscall.ForkExec(command.Path, command.Args, attr)
	}
	if err != nil {
		return Identity{}, err
	}
	if attr.Sys.Ptrace {
		var info unix.Siginfo
		for errors.Is(unix.Waitid(unix.P_PID, pid, &info, unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
		}
		var files unix.Rlimit
		if unix.Prlimit(pid, unix.RLIMIT_NOFILE, nil, &files) == nil {
			p.openFiles = files.Cur
		}
		defer func() { _ = unix.PtraceDetach(pid) }() // fails only if it has been killed
	}
	if differs {
		command.Traits.apply(pid)
	}
	child, err := Identify(pid)
	if err != nil {
		return Identity{}, nil
	}
	p.exits.expect(child)
	return child, nil
}

// passesOn reports whether a child would inherit the traits from this thread anyway.
func (p *Parent) passesOn(wanted Traits) bool {
	own, err := TraitsOf(unix.Gettid())
	// Go raises its own limit on open files to this, and lowers it again for a child.
	if files := &own.Limits[unix.RLIMIT_NOFILE]; files.Cur == files.Max-1 {
		files.Cur = p.openFiles
	}
	own.NoNewPrivs, own.Mounts = wanted.NoNewPrivs, wanted.Mounts
	return err == nil && own == wanted
}

func gainsPrivileges(program string) bool {
	for _, path := range []string{program, interpreter(program)} {
		var info unix.Stat_t
		size, _ := unix.Getxattr(path, "security.capability", nil)
		if size > 0 || unix.Stat(path, &info) == nil && info.Mode&(unix.S_ISUID|unix.S_ISGID) != 0 {
			return true
		}
	}
	return false
}
