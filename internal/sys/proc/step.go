package proc

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fork"
)

const (
	// pidRoom is enough for any pid, and the NUL that ends it.
	pidRoom = 16
	// statRoom is enough for /proc/PID/stat.
	statRoom = 2048
)

// steps are what a child needs before its exec, and syscall.ForkExec cannot give it.
type steps struct {
	openFiles unix.Rlimit
	// traits is nil if the child inherits the right ones, and otherwise inherited has those that it does.
	traits    *Traits
	inherited Traits
	// identify has the child tell who it is, while /proc cannot yet hide it.
	identify bool
}

// forkExec is syscall.ForkExec with the steps. The child's Start is 0 unless it has told
// it. It needs Parent.forking held, so that nothing else reaps a child that fails.
func (s steps) forkExec(command Command, attr *syscall.ProcAttr) (child Identity, err error) {
	var spare descriptors
	defer spare.close()
	reports, reporter, err := spare.pipe()
	if err != nil {
		return child, err
	}
	plan := &fork.Plan{Borrow: true, Report: new(int(reporter.Fd()))}
	if attr.Sys.UseCgroupFD {
		plan.Cgroup = &attr.Sys.CgroupFD
	}
	plan.Must(unix.SYS_SETSID)
	for target, fd := range attr.Files {
		source, err := spare.copyOf(fd)
		if err != nil {
			return child, err
		}
		plan.Must(unix.SYS_DUP3, source.Fd(), uintptr(target))
	}
	// The child's descriptors are all in use, so this is the one that it opens next.
	next := uintptr(len(attr.Files))
	if s.identify {
		stat := make([]byte, statRoom)
		planFile(plan, next, "/proc/self/stat", unix.O_RDONLY, stat)
		plan.Expect(statRoom, unix.SYS_WRITE, reporter.Fd(), fork.Address(plan, &stat[0]), statRoom)
	}
	if s.traits != nil && s.traits.OOMScore != s.inherited.OOMScore {
		planFile(plan, next, "/proc/self/oom_score_adj", unix.O_WRONLY, []byte(strconv.Itoa(s.traits.OOMScore)))
	}
	plan.Try(unix.SYS_PRLIMIT64, 0, unix.RLIMIT_NOFILE, fork.Address(plan, &s.openFiles))
	if s.traits != nil {
		s.traits.plan(plan, s.inherited)
	}
	if err := planExec(plan, command); err != nil {
		return child, err
	}
	child.PID, err = plan.Start()
	if err != nil {
		return Identity{}, err
	}

	// The exec closes the child's end. If that cannot be read, there may well be a
	// child, and an error would say that there is none.
	_ = reporter.Close()
	report, _ := io.ReadAll(reports)
	// It holds the child's stat, if that was asked for, and then an errno if a step failed.
	const errnoSize = 4
	if len(report)%statRoom == errnoSize {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			_, err = unix.Wait4(child.PID, nil, 0, nil)
		}
		return Identity{}, syscall.Errno(binary.NativeEndian.Uint32(report[len(report)-errnoSize:]))
	}
	if info, err := parseStat(bytes.TrimRight(report, "\x00")); err == nil {
		child.Start = info.start
	}
	return child, nil
}

// planFile has the child try to read or write a file, which opens as fd.
func planFile(plan *fork.Plan, fd uintptr, path string, mode uintptr, data []byte) {
	transfer := uintptr(unix.SYS_READ)
	if mode == unix.O_WRONLY {
		transfer = unix.SYS_WRITE
	}
	plan.Try(unix.SYS_CLOSE, fd)
	plan.Try(unix.SYS_OPENAT, 0, planPath(plan, path), mode|unix.O_CLOEXEC)
	plan.Try(transfer, fd, fork.Address(plan, &data[0]), uintptr(len(data)))
}

// planPath makes an argument of an absolute path, for which the calls ignore their directory.
func planPath(plan *fork.Plan, path string) uintptr {
	return fork.Address(plan, &[]byte(path + "\x00")[0])
}

// planExec adds the child's last calls, in the order that syscall.ForkExec has them.
func planExec(plan *fork.Plan, command Command) error {
	paths, err := syscall.SlicePtrFromStrings([]string{command.Path, command.Dir})
	if err != nil {
		return err
	}
	args, err := syscall.SlicePtrFromStrings(command.Args)
	if err != nil {
		return err
	}
	env, err := syscall.SlicePtrFromStrings(command.Env)
	if err != nil {
		return err
	}
	if command.PIDVariable != "" {
		// The text of this link is the pid of whoever reads it.
		variable := append([]byte(command.PIDVariable+"="), make([]byte, pidRoom)...)
		plan.Must(unix.SYS_READLINKAT, 0, planPath(plan, "/proc/self"), fork.Address(plan, &variable[len(variable)-pidRoom]), pidRoom-1)
		env = append(env[:len(env)-1], &variable[0], nil)
	}
	if command.Credential != nil {
		plan.Become(command.Credential)
	}
	if command.Dir != "" {
		plan.Must(unix.SYS_CHDIR, fork.Address(plan, paths[1]))
	}
	if command.DiesWithUs {
		plan.Must(unix.SYS_PRCTL, unix.PR_SET_PDEATHSIG, uintptr(unix.SIGKILL))
		plan.Expect(os.Getpid(), unix.SYS_GETPPID)
	}
	plan.ResetSignals()
	plan.Must(unix.SYS_EXECVE, fork.Address(plan, paths[0]), fork.Address(plan, &args[0]), fork.Address(plan, &env[0]))
	return nil
}

// descriptors are those that a fork needs for a moment. All lie above the child's
// own and the one that it opens, so that none of them is overwritten.
type descriptors []*os.File

func (d *descriptors) copyOf(fd uintptr) (*os.File, error) {
	const lowest = 5
	copied, err := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, lowest)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(copied), "spawn")
	*d = append(*d, file)
	return file, nil
}

func (d *descriptors) pipe() (reader, writer *os.File, err error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, err
	}
	defer unix.Close(ends[0])
	defer unix.Close(ends[1])
	if reader, err = d.copyOf(uintptr(ends[0])); err != nil {
		return nil, nil, err
	}
	writer, err = d.copyOf(uintptr(ends[1]))
	return reader, writer, err
}

func (d *descriptors) close() {
	for _, file := range *d {
		_ = file.Close()
	}
}
