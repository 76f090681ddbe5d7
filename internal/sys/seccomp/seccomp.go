// Package seccomp tells whether a system call can be made without being killed for it.
//
// A filter such as systemd's SystemCallFilter= kills the caller rather than returning
// an error, and a process cannot read its own filter. So under a filter, each call that
// holdfast can do without is first tried in a throwaway child.
package seccomp

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fork"
)

// Call is a system call, or one use of it, that a filter may forbid.
type Call string

// The calls that are tried before they are made.
const (
	Chown       Call = "chown"
	Clone3      Call = "clone3"
	IOPriority  Call = "ioprio_set"
	Lease       Call = "fcntl(F_SETLEASE)"
	Netlink     Call = "socket(AF_NETLINK)"
	PidfdGetfd  Call = "pidfd_getfd"
	Pidfd       Call = "pidfd_open or pidfd_send_signal"
	SetAffinity Call = "sched_setaffinity"
	SetFileUser Call = "setfsuid"
	SetPolicy   Call = "sched_setattr"
	SetPriority Call = "setpriority"
	SetUser     Call = "setuid"
)

// trials lists what is tried for a call. The arguments are invalid, so nothing comes of it.
func (c Call) trials() [][]uintptr {
	const invalid = ^uintptr(0)
	return map[Call][][]uintptr{
		Chown:       {{unix.SYS_FCHOWN, invalid}, {unix.SYS_FCHOWNAT, invalid}},
		Clone3:      {{unix.SYS_CLONE3}},
		IOPriority:  {{unix.SYS_IOPRIO_SET, invalid}},
		Lease:       {{unix.SYS_FCNTL, invalid, unix.F_SETLEASE}},
		Netlink:     {{unix.SYS_SOCKET, unix.AF_NETLINK, invalid, unix.NETLINK_SOCK_DIAG}},
		PidfdGetfd:  {{unix.SYS_PIDFD_GETFD, invalid}},
		Pidfd:       {{unix.SYS_PIDFD_OPEN, invalid}, {unix.SYS_PIDFD_SEND_SIGNAL, invalid}},
		SetAffinity: {{unix.SYS_SCHED_SETAFFINITY, invalid}},
		SetFileUser: {{fork.SysSetfsgid, invalid}, {fork.SysSetfsuid, invalid}},
		SetPolicy:   {{unix.SYS_SCHED_SETATTR, invalid}},
		SetPriority: {{unix.SYS_SETPRIORITY, invalid}},
		SetUser:     {{fork.SysSetgroups, invalid}, {fork.SysSetgid, invalid}, {fork.SysSetuid, invalid}},
	}[c]
}

// ErrForbidden says that the filter kills whoever makes a call.
var ErrForbidden = errors.New("a seccomp filter forbids it")

// verdicts holds the error, or nil, of each Call that has been decided. A filter belongs
// to the whole process and cannot be taken off, and holdfast puts none on.
var verdicts sync.Map

// deciding lets callers that ask at once share one trial.
var deciding sync.Mutex

// Check returns nil if the call is safe to make. It may still fail.
func (c Call) Check() error {
	if verdict, decided := verdicts.Load(c); decided {
		err, _ := verdict.(error)
		return err
	}
	return c.decide()
}

// decide stores the verdict, unless it cannot tell.
func (c Call) decide() error {
	deciding.Lock()
	defer deciding.Unlock()
	if _, decided := verdicts.Load(c); decided {
		return c.Check()
	}
	if mode, err := unix.PrctlRetInt(unix.PR_GET_SECCOMP, 0, 0, 0, 0); err == nil && mode == unix.SECCOMP_MODE_DISABLED {
		verdicts.Store(c, nil)
		return nil
	}
	status, err := c.try()
	switch {
	case err != nil:
		return fmt.Errorf("cannot tell whether the seccomp filter allows %s: %w", c, err)
	case status.Signaled() && status.Signal() == unix.SIGSYS:
		err = fmt.Errorf("%s: %w", c, ErrForbidden)
	case status.Signaled():
		return fmt.Errorf("cannot tell whether the seccomp filter allows %s: the trial was %v", c, status.Signal())
	}
	verdicts.Store(c, err)
	return err
}

func (c Call) try() (status unix.WaitStatus, err error) {
	// The child shares our descriptors, since copies would hold their locks. It is
	// quiet, so that the daemon's reaper does not take its status.
	plan := fork.Plan{Flags: unix.CLONE_FILES, Quiet: true}
	plan.Try(unix.SYS_PRCTL, unix.PR_SET_DUMPABLE, 0) // so that it leaves no core
	for _, trial := range c.trials() {
		plan.Try(trial[0], trial[1:]...)
	}
	pid, err := plan.Start()
	if err != nil {
		return 0, err
	}
	for {
		if _, err := unix.Wait4(pid, &status, unix.WALL, nil); !errors.Is(err, unix.EINTR) {
			return status, err
		}
	}
}
