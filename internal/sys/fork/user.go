package fork

import "syscall"

// Become adds the calls that change the child's groups and user.
func (p *Plan) Become(user *syscall.Credential) {
	// One more than is used, so that an empty list has an address too.
	groups := make([]uint32, len(user.Groups)+1)
	copy(groups, user.Groups)
	p.Must(SysSetgroups, uintptr(len(user.Groups)), Address(p, &groups[0]))
	p.Must(SysSetgid, uintptr(user.Gid))
	p.Must(SysSetuid, uintptr(user.Uid))
}
