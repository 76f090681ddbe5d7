package proc

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// Each function here tries one facility of the kernel, and says why it is missing.

// TryPidfd tries what every process is watched and signalled with.
func TryPidfd() error {
	if err := seccomp.Pidfd.Check(); err != nil {
		return err
	}
	pidfd, err := unix.PidfdOpen(os.Getpid(), 0)
	if err != nil {
		return err
	}
	defer unix.Close(pidfd)
	return unix.PidfdSendSignal(pidfd, 0, nil, 0)
}

// TryClone3 tries what starts a child in its cgroup.
func TryClone3() error {
	if err := seccomp.Clone3.Check(); err != nil {
		return err
	}
	// Empty arguments are invalid only to a kernel that gets to read them.
	if _, _, errno := unix.RawSyscall(unix.SYS_CLONE3, 0, 0, 0); errno != unix.EINVAL {
		return errno
	}
	return nil
}

// TryLeases tries whether a lease shows who writes to a file in dir.
func TryLeases(dir string) error {
	writer, err := os.CreateTemp(dir, ".holdfast-lease-")
	if err != nil {
		return err
	}
	defer writer.Close()
	reader, err := os.Open(writer.Name())
	_ = os.Remove(writer.Name())
	if err != nil {
		return err
	}
	defer reader.Close()
	written, err := isWritten(reader)
	if err == nil && !written {
		return errors.New("a lease is granted even on a file that is being written")
	}
	return err
}

// TryLookingAsAnother tries what root does in place of CAP_SYS_PTRACE and CAP_LEASE.
func TryLookingAsAnother() error {
	const nobody = 65534
	return asOwnerOf(&unix.Stat_t{Uid: nobody, Gid: nobody}, func() {})
}

// TryBorrowing tries what takes a copy of a process's socket.
func TryBorrowing() error {
	self, err := Identify(os.Getpid())
	if err != nil {
		return err
	}
	null, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	defer null.Close()
	copied, err := self.borrow(int(null.Fd()))
	if err != nil {
		return err
	}
	return unix.Close(copied)
}

// TryPriorities sets this thread's priorities to what they are.
func TryPriorities() error {
	for _, call := range []seccomp.Call{seccomp.SetPriority, seccomp.SetAffinity, seccomp.SetPolicy, seccomp.IOPriority} {
		if err := call.Check(); err != nil {
			return err
		}
	}
	thread := unix.Gettid()
	own, err := TraitsOf(thread)
	if err != nil {
		return err
	}
	return unix.Setpriority(unix.PRIO_PROCESS, thread, own.Nice)
}
