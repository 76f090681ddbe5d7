//go:build 386 || arm

package fork

import "golang.org/x/sys/unix"

// The system calls that take a user or a group. Here the plain ones would cut it to 16 bits.
const (
	SysSetgroups = unix.SYS_SETGROUPS32
	SysSetgid    = unix.SYS_SETGID32
	SysSetuid    = unix.SYS_SETUID32
	SysSetfsgid  = unix.SYS_SETFSGID32
	SysSetfsuid  = unix.SYS_SETFSUID32
)
