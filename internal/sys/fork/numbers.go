//go:build !386 && !arm

package fork

import "golang.org/x/sys/unix"

// The system calls that take a user or a group.
const (
	SysSetgroups = unix.SYS_SETGROUPS
	SysSetgid    = unix.SYS_SETGID
	SysSetuid    = unix.SYS_SETUID
	SysSetfsgid  = unix.SYS_SETFSGID
	SysSetfsuid  = unix.SYS_SETFSUID
)
