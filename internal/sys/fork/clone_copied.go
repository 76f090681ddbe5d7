//go:build !amd64 && !arm64

package fork

import "syscall"

// borrowFlags are none, since sharing a stack takes assembly. The child gets a copy, which is slower.
const borrowFlags = 0

// clone returns a pid, or an errno negated.
//
//go:nosplit
//go:norace
func clone(number, first, second uintptr) (result int) {
	pid, _, errno := syscall.RawSyscall6(number, first, second, 0, 0, 0, 0)
	if errno != 0 {
		return -int(errno)
	}
	return int(pid)
}
