// Package fork makes system calls in a new child of this process, which is how a child
// gets what package syscall has no option for between its fork and its exec.
//
// The child has one thread, so it cannot use Go's runtime. It works through a list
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
	// Borrow lets the child use our memory, as vfork(2) does, which spares a copy of the
	// page tables. Start may then return only at its exec or exit, so it must wait for nothing.
	Borrow bool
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
	start := p.cloneCall()
	syscall.ForkLock.Lock()
	result := withoutSignals(&start, p.calls, report)
	syscall.ForkLock.Unlock()
	runtime.KeepAlive(p)
	if result < 0 {
		return 0, syscall.Errno(-result)
	}
	return result, nil
}

// TryHere makes the calls on this thread instead, and goes on after any that fails.
func (p *Plan) TryHere() {
	for _, c := range p.calls {
		_, _, _ = syscall.RawSyscall6(c.number, c.args[0], c.args[1], c.args[2], c.args[3], 0, 0)
	}
	runtime.KeepAlive(p)
}

// cloneArgs is the argument of clone3(2).
type cloneArgs struct {
	flags      uint64
	_          [3]uint64
	exitSignal uint64
	_          [5]uint64
	cgroup     uint64
}

// cloneCall uses clone3 only for a cgroup, since many seccomp filters refuse it.
func (p *Plan) cloneCall() call {
	flags := p.Flags
	if p.Borrow {
		flags |= borrowFlags
	}
	signal := uint64(unix.SIGCHLD)
	if p.Quiet {
		signal = 0
	}
	if p.Cgroup != nil {
		args := &cloneArgs{flags: flags | unix.CLONE_INTO_CGROUP, exitSignal: signal, cgroup: uint64(*p.Cgroup)}
		return call{number: unix.SYS_CLONE3, args: [4]uintptr{Address(p, args), unsafe.Sizeof(*args)}}
	}
	if runtime.GOARCH == "s390x" { // which takes the stack first
		return call{number: unix.SYS_CLONE, args: [4]uintptr{0, uintptr(flags | signal)}}
	}
	return call{number: unix.SYS_CLONE, args: [4]uintptr{uintptr(flags | signal)}}
}

// Nothing below may enter the runtime: it must not allocate, store a pointer, or call
// a function that could grow the stack.

// withoutSignals calls run with all of them blocked. Then it cannot be preempted
// either, and stays on one thread.
//
//go:nosplit
//go:norace
//go:nocheckptr
func withoutSignals(start *call, calls []call, report int) int {
	var before signalSet
	all := ^signalSet(0)
	_, _, errno := syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK,
		uintptr(unsafe.Pointer(&all)), uintptr(unsafe.Pointer(&before)), signalSetSize, 0, 0)
	if errno != 0 {
		return -int(errno)
	}
	result := run(start, calls, report)
	_, _, _ = syscall.RawSyscall6(unix.SYS_RT_SIGPROCMASK, unix.SIG_SETMASK, uintptr(unsafe.Pointer(&before)), 0, signalSetSize, 0, 0)
	return result
}

// run returns only in the parent. A child that borrows the stack overwrites this
// function's frame, so the parent must leave it at once, and read nothing from it.
//
//go:noinline
//go:nosplit
//go:norace
//go:nocheckptr
func run(start *call, calls []call, report int) int {
	if result := clone(start.number, start.args[0], start.args[1]); result != 0 {
		return result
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
