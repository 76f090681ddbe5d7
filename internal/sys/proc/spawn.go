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
	// PIDVariable, if set, names a variable that is given the child's own pid.
	PIDVariable string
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
	p.noteOrphans(tag)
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
		child, err = p.forkExec(command, attr, tag)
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

// forkExec starts the child and identifies it.
func (p *Parent) forkExec(command Command, attr *syscall.ProcAttr, tag uint64) (child Identity, err error) {
	if command.Credential == nil {
		child, err = p.start(command, attr)
	} else {
		// A vfork returns a moment before the child lets go of our memory, so this must cover the wait for its exec too.
		keepingDumpable(func() { child, err = p.start(command, attr) })
	}
	if err != nil {
		return Identity{}, err
	}
	if child.Start != 0 {
		origins.Store(child.PID, origin{spawned: child, tag: tag})
	}
	child, err = Identify(child.PID)
	if err != nil {
		return Identity{}, nil
	}
	p.exits.expect(child)
	return child, nil
}

// start takes Go's own way unless the child needs something between its fork and its
// exec. The child's Start is 0 unless it has told it.
func (p *Parent) start(command Command, attr *syscall.ProcAttr) (Identity, error) {
	needs := steps{identify: p.lineage != nil}
	if command.Traits != nil {
		if inherited, same := p.passesOn(*command.Traits); !same {
			needs.traits = command.Traits
			needs.inherited = inherited
		}
	}
	if needs.traits == nil && !needs.identify && command.PIDVariable == "" {
		pid, err := syscall.ForkExec(command.Path, command.Args, attr)
		return Identity{PID: pid}, err
	}
	var own unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &own); err != nil {
		return Identity{}, err
	}
	needs.openFiles = p.childsOpenFiles(own)
	return needs.forkExec(command, attr)
}

// passesOn returns the traits that a child would inherit from this thread, and whether they are those wanted.
func (p *Parent) passesOn(wanted Traits) (own Traits, same bool) {
	own, err := TraitsOf(unix.Gettid())
	own = p.HandsDown(own)
	own.NoNewPrivs = wanted.NoNewPrivs
	own.Mounts = wanted.Mounts
	return own, err == nil && own == wanted
}

// HandsDown returns what a child inherits of our own traits.
func (p *Parent) HandsDown(own Traits) Traits {
	own.Limits[unix.RLIMIT_NOFILE] = p.childsOpenFiles(own.Limits[unix.RLIMIT_NOFILE])
	return own
}

// childsOpenFiles is the limit that Go gives a child. Go has raised its own to one
// below the hard limit, and takes that back unless someone has changed it since.
func (p *Parent) childsOpenFiles(own unix.Rlimit) unix.Rlimit {
	if own.Max == p.openFiles.Max && own.Cur == own.Max-1 {
		return p.openFiles
	}
	return own
}

// originalOpenFiles is the limit that this process was started with. Go does not
// tell it, but gives it to each child, so this asks one whose exec is bound to fail.
func originalOpenFiles() (limit unix.Rlimit, err error) {
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil || limit.Cur != limit.Max-1 {
		return limit, err
	}
	runtime.LockOSThread() // so that the wait finds no other child
	defer runtime.UnlockOSThread()
	// ForkExec cannot reap a child that ends with another signal than SIGCHLD. The bits
	// of this one include those of SIGCHLD, which ForkExec adds, and Go ignores it.
	attr := &syscall.ProcAttr{Sys: &syscall.SysProcAttr{Cloneflags: uintptr(unix.SIGURG)}}
	if _, err := syscall.ForkExec(noProgram, nil, attr); !errors.Is(err, unix.ENOTDIR) {
		return limit, err
	}
	const onlyClones = -1 << 31 // __WCLONE, in a form that fits a 32-bit int
	var info unix.Siginfo
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOWAIT|onlyClones|unix.WNOTHREAD, nil)
	}
	if err != nil {
		return limit, err
	}
	defer func() { _, _ = unix.Wait4(pidIn(&info), nil, unix.WALL|unix.WNOHANG, nil) }()
	err = unix.Prlimit(pidIn(&info), unix.RLIMIT_NOFILE, nil, &limit)
	return limit, err
}

// noProgram is a path whose exec fails with ENOTDIR.
const noProgram = "/dev/null/none"
