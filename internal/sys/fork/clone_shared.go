//go:build amd64 || arm64

package fork

import "golang.org/x/sys/unix"

// borrowFlags lend the child our memory and stack, and hold this thread until its exec or exit.
const borrowFlags = unix.CLONE_VM | unix.CLONE_VFORK

// clone returns a pid, or an errno negated. It keeps nothing on the stack, so it can return twice on one.
func clone(number, first, second uintptr) (result int)
