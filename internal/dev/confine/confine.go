// Package confine takes facilities away from a test's processes, as a container or a
// hardened unit does.
package confine

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fork"
)

// rule is what a seccomp filter does with a call, if its argument has a value.
type rule struct {
	number uint32
	// argument counts from 1, and is 0 if the rule is for every use of the call.
	argument, value uint32
	action          uint32
}

const kill = unix.SECCOMP_RET_KILL_PROCESS

func fail(errno unix.Errno) uint32 { return unix.SECCOMP_RET_ERRNO | uint32(errno) }

func each(action uint32, numbers ...uint32) (rules []rule) {
	for _, number := range numbers {
		rules = append(rules, rule{number: number, action: action})
	}
	return rules
}

// filters deny each facility in the way that it usually is: systemd's SystemCallFilter= kills.
func filters() map[string][]rule {
	return map[string][]rule{
		"leases":     {{unix.SYS_FCNTL, 2, unix.F_SETLEASE, fail(unix.EINVAL)}},
		"ptrace":     each(kill, unix.SYS_PTRACE, unix.SYS_PIDFD_GETFD),
		"netlink":    {{unix.SYS_SOCKET, 1, unix.AF_NETLINK, fail(unix.EAFNOSUPPORT)}},
		"inet":       {{unix.SYS_SOCKET, 1, unix.AF_INET, fail(unix.EAFNOSUPPORT)}, {unix.SYS_SOCKET, 1, unix.AF_INET6, fail(unix.EAFNOSUPPORT)}},
		"clone3":     each(fail(unix.ENOSYS), unix.SYS_CLONE3),
		"inotify":    each(fail(unix.ENOSYS), unix.SYS_INOTIFY_INIT1),
		"priorities": each(kill, unix.SYS_SETPRIORITY, unix.SYS_SCHED_SETATTR, unix.SYS_SCHED_SETAFFINITY, unix.SYS_IOPRIO_SET),
		"setfsuid":   each(kill, fork.SysSetfsuid, fork.SysSetfsgid),
		"setuid":     each(kill, fork.SysSetuid, fork.SysSetgid, fork.SysSetgroups),
		"chown":      each(kill, unix.SYS_FCHOWN, unix.SYS_FCHOWNAT),
		"files":      append(each(fail(unix.ENOSYS), unix.SYS_OPENAT2, unix.SYS_FALLOCATE), rule{unix.SYS_RENAMEAT2, 5, unix.RENAME_EXCHANGE, fail(unix.EINVAL)}),
		// This errno is also what the kernel gives for a pid that is no longer a process's.
		"pidfd": each(fail(unix.EINVAL), unix.SYS_PIDFD_OPEN),
	}
}

// capabilities are those that each profile keeps.
func capabilities() map[string][]uintptr {
	docker := []uintptr{unix.CAP_CHOWN, unix.CAP_DAC_OVERRIDE, unix.CAP_FOWNER, unix.CAP_FSETID, unix.CAP_SETGID, unix.CAP_SETUID,
		unix.CAP_SETPCAP, unix.CAP_NET_BIND_SERVICE, unix.CAP_NET_RAW, unix.CAP_SYS_CHROOT, unix.CAP_MKNOD, unix.CAP_AUDIT_WRITE, unix.CAP_SETFCAP}
	return map[string][]uintptr{"docker": slices.Concat(docker, []uintptr{unix.CAP_KILL}), "kill": docker, "capabilities": {}}
}

// Exec replaces this process with a command that is denied what the profile names,
// with "+" between: a filter above, "docker" for all but Docker's default capabilities,
// "kill" for CAP_KILL as well, or "capabilities" for all of them.
func Exec(profile string, command, env []string) error {
	// All of this belongs to a thread, and the exec hands on that of its own.
	runtime.LockOSThread()
	var rules []rule
	for name := range strings.SplitSeq(profile, "+") {
		kept, isCapabilities := capabilities()[name]
		denied, isFilter := filters()[name]
		switch {
		case isFilter:
			rules = append(rules, denied...)
		case !isCapabilities:
			return fmt.Errorf("there is no profile %q", name)
		default:
			if err := keepOnly(kept); err != nil {
				return err
			}
		}
	}
	if err := install(rules); err != nil {
		return err
	}
	return unix.Exec(command[0], command, env)
}

func keepOnly(kept []uintptr) error {
	for capability := range uintptr(unix.CAP_LAST_CAP + 1) {
		if has, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, capability, 0, 0, 0); has != 1 || slices.Contains(kept, capability) {
			continue
		}
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); err != nil {
			return os.NewSyscallError("dropping a capability", err)
		}
	}
	return nil
}

func install(rules []rule) error {
	if len(rules) == 0 {
		return nil
	}
	const load, compare = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	var program []unix.SockFilter
	for _, r := range rules {
		// With no argument to compare, the number is compared twice.
		offset, value := uint32(0), r.number
		if r.argument > 0 {
			offset, value = 8+8*r.argument, r.value // the low half, on a little-endian machine
		}
		program = append(program,
			unix.SockFilter{Code: load}, unix.SockFilter{Code: compare, K: r.number, Jf: 3},
			unix.SockFilter{Code: load, K: offset}, unix.SockFilter{Code: compare, K: value, Jf: 1},
			unix.SockFilter{Code: unix.BPF_RET, K: r.action})
	}
	program = append(program, unix.SockFilter{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW})
	set := func() error {
		filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
		if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&filter))); errno != 0 {
			return errno
		}
		return nil
	}
	err := set()
	if errors.Is(err, unix.EACCES) {
		// Without CAP_SYS_ADMIN, a filter takes no_new_privs.
		err = errors.Join(unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), set())
	}
	return err
}
