// Package fork makes system calls in a copy of this process, which is how a child
// gets what package syscall has no option for between its fork and its exec.
//
// The copy has one thread, so it cannot use Go's runtime. It works through a list
// of calls that was made beforehand, and does nothing else. No program is run for
// that, so it does not matter which one this package is linked into, whether that is
// still on the disk, or who may read it.
package fork

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Plan is what a child does. If it comes to the end of that, it exits 0.
type Plan struct {
	// Flags are those of clone(2), without the signal.
	Flags uint64
	// Quiet keeps the child's end from raising SIGCHLD. Only a wait with __WALL or __WCLONE finds it.
	Quiet bool
	// Cgroup, if set, is the descriptor of the cgroup that the child is born in.
	Cgroup *int
	// Report, if set, is a descriptor to which the child writes the errno of a failure, as a uint32.
	Report *int

	calls []call
	// kept holds all that the calls point to.
	kept []any
}

type call struct {
	number uintptr
	args   [4]uintptr
	rule   rule
	result uintptr
}

// rule says which outcomes of a call end the child.
type rule int

const (
	mayFail rule = iota
	mustSucceed
	mustGiveResult
)

// Failed is the exit code of a child that could not follow its plan.
const Failed = 127

// Try adds a call that may fail.
func (p *Plan) Try(number uintptr, args ...uintptr) { p.add(call{number: number}, args) }

// Must adds a call whose failure ends the child.
func (p *Plan) Must(number uintptr, args ...uintptr) {
	p.add(call{number: number, rule: mustSucceed}, args)
}

// Expect adds a call that ends the child unless it returns result.
func (p *Plan) Expect(result int, number uintptr, args ...uintptr) {
	p.add(call{number: number, rule: mustGiveResult, result: uintptr(result)}, args)
}

func (p *Plan) add(c call, args []uintptr) {
	copy(c.args[:], args)
	p.calls = append(p.calls, c)
}

// Address turns a pointer into an argument. Keeping it in the plan puts its
// target on the heap, where it neither moves nor is collected.
func Address[T any](p *Plan, pointer *T) uintptr {
	p.kept = append(p.kept, pointer)
	return uintptr(unsafe.Pointer(pointer))
}

// signalSet is the kernel's, which has a bit for each of 64 signals.
type signalSet uint64

const signalSetSize = unsafe.Sizeof(signalSet(0))

// ResetSignals adds the calls that give every signal its default action, and then
// unblock them all. Until then they are blocked, since Go's handlers cannot run.
func (p *Plan) ResetSignals() {
	defaultAction := Address(p, new([4]uint64))
	for signal := uintptr(1); signal <= 64; signal++ {
		p.Try(unix.SYS_RT_SIGACTION, signal, defaultAction, 0, signalSetSize)
	}
	p.Must(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, Address(p, new(signalSet)), 0, signalSetSize)
}

// Start forks, and returns the pid of the child, which the caller must reap.
func (p *Plan) Start() (int, error) {
	report := -1
	if p.Report != nil {
		report = *p.Report
	}
	clone := p.clone()
	syscall.ForkLock.Lock()
	pid, errno := run(&clone, p.calls, report)
	syscall.ForkLock.Unlock()
	runtime.KeepAlive(p)
	if errno != 0 {
		return 0, errno
	}
	return int(pid), nil
}

// cloneArgs is the argument of clone3(2).
type cloneArgs struct {
	flags      uint64
	_          [3]uint64
	exitSignal uint64
	_          [5]uint64
	cgroup     uint64
}

// clone uses clone3 only for a cgroup, since many seccomp filters refuse it.
func (p *Plan) clone() call {
	signal := uint64(unix.SIGCHLD)
	if p.Quiet {
		signal = 0
	}
	if p.Cgroup != nil {
		args := &cloneArgs{flags: p.Flags | unix.CLONE_INTO_CGROUP, exitSignal: signal, cgroup: uint64(*p.Cgroup)}
		return call{number: unix.SYS_CLONE3, args: [4]uintptr{Address(p, args), unsafe.Sizeof(*args)}}
	}
	if runtime.GOARCH == "s390x" { // which takes the stack first
		return call{number: unix.SYS_CLONE, args: [4]uintptr{0, uintptr(p.Flags | signal)}}
	}
	return call{number: unix.SYS_CLONE, args: [4]uintptr{uintptr(p.Flags | signal)}}
}

// run returns only in the parent. Nothing in it may enter the runtime: it must not
// allocate, store a pointer, or call a function that could grow the stack. With
// signals blocked it cannot be preempted either, so it stays on one thread.
//
//go:nosplit
//go:norace
//go:nocheckptr
func run(clone *call, calls []call, report int) (uintptr, syscall.Errno) {
	var before signalSet
	all := ^signalSet(0)
	_, _, errno := syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK,
		uintptr(unsafe.Pointer(&all)), uintptr(unsafe.Pointer(&before)), signalSetSize, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	pid, _, errno := syscall.RawSyscall6(clone.number, clone.args[0], clone.args[1], 0, 0, 0, 0)
	if pid != 0 || errno != 0 {
		_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&before)), 0, signalSetSize, 0, 0)
		return pid, errno
	}

	var code uintptr
	for i := range calls {
		c := &calls[i]
		result, _, errno := syscall.RawSyscall6(c.number, c.args[0], c.args[1], c.args[2], c.args[3], 0, 0)
		if errno == 0 && c.rule == mustGiveResult && result != c.result {
			errno = syscall.ECANCELED
		}
		if errno != 0 && c.rule != mayFail {
			failure := uint32(errno)
			_, _, _ = syscall.RawSyscall6(unix.SYS_WRITE, uintptr(report), uintptr(unsafe.Pointer(&failure)), unsafe.Sizeof(failure), 0, 0, 0)
			code = Failed
			break
		}
	}
	for {
		_, _, _ = syscall.RawSyscall6(unix.SYS_EXIT_GROUP, code, 0, 0, 0, 0, 0)
	}
}
