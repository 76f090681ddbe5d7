package proc

import (
	"encoding/binary"
	"io"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fork"
)

// pidRoom is enough for any pid, and the NUL that ends it.
const pidRoom = 16

// forkInSteps is syscall.ForkExec with a pause after the fork, in which prepare is
// called with the child's pid. It costs a copy of our page tables, which ForkExec
// does not. It needs p.forking held, so that nothing else reaps a child that fails.
func forkInSteps(command Command, attr *syscall.ProcAttr, prepare func(pid int)) (pid int, err error) {
	var spare descriptors
	defer spare.close()
	gate, opener, err := spare.pipe()
	if err != nil {
		return 0, err
	}
	failures, report, err := spare.pipe()
	if err != nil {
		return 0, err
	}

	plan := &fork.Plan{Report: new(int(report.Fd()))}
	if attr.Sys.UseCgroupFD {
		plan.Cgroup = &attr.Sys.CgroupFD
	}
	// The child reads its pid from the gate, straight into its variable. If we die
	// first, it reads nothing and exits.
	variable := append([]byte(command.PIDVariable+"="), make([]byte, pidRoom)...)
	plan.Must(unix.SYS_SETSID)
	plan.Must(unix.SYS_CLOSE, opener.Fd())
	plan.Expect(pidRoom, unix.SYS_READ, gate.Fd(), fork.Address(plan, &variable[len(variable)-pidRoom]), pidRoom)
	for target, fd := range attr.Files {
		source, err := spare.copyOf(fd)
		if err != nil {
			return 0, err
		}
		plan.Must(unix.SYS_DUP3, source.Fd(), uintptr(target))
	}
	if err := planExec(plan, command, variable); err != nil {
		return 0, err
	}
	if pid, err = plan.Start(); err != nil {
		return 0, err
	}

	_ = report.Close()
	prepare(pid)
	digits := make([]byte, pidRoom)
	copy(digits, strconv.Itoa(pid))
	_, _ = opener.Write(digits) // or else the child reports that it read nothing
	_ = opener.Close()
	// The exec closes the child's end. If that cannot be read, there may well be a
	// child, and an error would say that there is none.
	var errno [4]byte
	if _, err := io.ReadFull(failures, errno[:]); err != nil {
		return pid, nil
	}
	for {
		if _, err := unix.Wait4(pid, nil, 0, nil); err != unix.EINTR { //nolint:errorlint // it is returned bare
			return 0, syscall.Errno(binary.NativeEndian.Uint32(errno[:]))
		}
	}
}

// planExec adds the child's last calls, in the order that syscall.ForkExec has them.
func planExec(plan *fork.Plan, command Command, pidVariable []byte) error {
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
		env = append(env[:len(env)-1], &pidVariable[0], nil)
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
// own, so that putting those in place overwrites none of them.
type descriptors []*os.File

func (d *descriptors) copyOf(fd uintptr) (*os.File, error) {
	const aboveWitness = 4
	copied, err := unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, aboveWitness)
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
