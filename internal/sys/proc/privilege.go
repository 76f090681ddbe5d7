package proc

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// Capable reports whether this process has a capability, such as unix.CAP_KILL.
func Capable(capability int) (bool, error) {
	// The kernel answers for this thread, but only asOwnerOf makes threads differ.
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return false, os.NewSyscallError("capget", err)
	}
	return sets[capability/32].Effective&(1<<(capability%32)) != 0, nil
}

// asOwnerOf calls look on a thread that has the user and group of a file, as far
// as access to files goes. Root needs CAP_LEASE for a lease on another's file, and
// CAP_SYS_PTRACE to see another's descriptors, and a container has neither. But it
// may change user, and the owner needs no capability. After an error look was not called.
func asOwnerOf(file *unix.Stat_t, look func()) error {
	user, group := os.Geteuid(), os.Getegid()
	if user != 0 || int(file.Uid) == user && int(file.Gid) == group {
		return errors.New("there is no other user to look as")
	}
	if err := seccomp.SetFileUser.Check(); err != nil {
		return err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer setFileUser(user, group) // going back to our own cannot be refused
	if !setFileUser(int(file.Uid), int(file.Gid)) {
		return fmt.Errorf("cannot look as uid %d", file.Uid)
	}
	look()
	return nil
}

// setFileUser reports whether it worked, which these calls tell only when asked again.
func setFileUser(user, group int) bool {
	keepingDumpable(func() {
		_ = unix.Setfsgid(group)
		_ = unix.Setfsuid(user)
	})
	hasGroup, groupErr := unix.SetfsgidRetGid(-1)
	hasUser, userErr := unix.SetfsuidRetUid(-1)
	return groupErr == nil && userErr == nil && hasGroup == group && hasUser == user
}

// changingUser guards the dumpable flag, of which the process has one. It must
// stay off while a child of another user still shares our memory.
var changingUser sync.Mutex

// keepingDumpable undoes a side effect of a change of user by one of our threads, or
// by a child before its exec. The kernel then hides our descriptors from all who lack
// CAP_SYS_PTRACE, and commands identify the daemon by those.
func keepingDumpable(change func()) {
	changingUser.Lock()
	defer changingUser.Unlock()
	dumpable, err := unix.PrctlRetInt(unix.PR_GET_DUMPABLE, 0, 0, 0, 0)
	change()
	if err == nil && dumpable == 1 {
		_ = unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0)
	}
}
