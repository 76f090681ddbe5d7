package doctor

import (
	"context"
	"fmt"

	"github.com/holdfast/holdfast/internal/host"
)

// consequence is what it means for a facility to be missing.
type consequence struct {
	facility host.Facility
	// verdict is OK for one that holdfast does as well without, for all but unusual children.
	verdict   Verdict
	cost, fix string
}

// consequences are in the order of the report. The table of docs/confinement.md says more.
func consequences() []consequence {
	return []consequence{
		{host.Pidfd, Broken, "no daemon can start",
			"use Linux 5.3 or later, and let any seccomp filter allow pidfd_open and pidfd_send_signal"},
		{host.Clone3, Warning, "there is no cgroup tracking, and no limits",
			"let the seccomp filter or container profile allow clone3; RestrictNamespaces= denies it"},
		{host.Inotify, Warning, "sockets and output are polled",
			"raise the sysctls fs.inotify.max_user_instances and max_user_watches, and let any seccomp filter allow inotify_init1"},
		{host.Leases, Warning, "each end of an ID searches every process, and a child waits for ever if it reopens its output to flock it",
			"set the sysctl fs.leases-enable to 1, and keep the state directory on a filesystem that has leases, such as ext4 or XFS"},
		{host.HolePunching, Warning, "children's output grows without bound",
			"keep the state directory on ext4, XFS, Btrfs or ZFS, and let any seccomp filter allow fallocate"},
		{host.Procfs, Warning, "a fork or an adopted child that changes user or forbids tracing cannot be watched or signalled, and may be retained",
			"drop ProtectProc= or hidepid, or give the daemon CAP_SYS_PTRACE"},
		{host.Descriptors, OK, "another user's descriptors are read as that user, unless the process forbids tracing", ""},
		{host.FileUser, Warning, "a process of another user that has shed its tag holds its ID, but gets no stop signal",
			"allow CAP_SYS_PTRACE, or else CAP_SETUID and CAP_SETGID with the calls setfsuid and setfsgid"},
		{host.Borrowing, OK, "clients in other network namespaces are looked for in /proc before an idle stop", ""},
		{host.SockDiag, Warning, "sockets are listed from /proc, which is slower",
			"allow AF_NETLINK (RestrictAddressFamilies= in a unit), and load the modules unix_diag and tcp_diag"},
		{host.Internet, Warning, "nothing that takes TCP works: ports, tcp: readiness, fleets and callbacks",
			"allow AF_INET and AF_INET6 (RestrictAddressFamilies= in a unit)"},
		{host.Priorities, Warning, "a command gets the daemon's nice, CPUs and I/O priority, and not its caller's",
			"let the seccomp filter allow @resources"},
		{host.OtherUsers, Warning, "a service's `user` and `group` and the access group may not work",
			"allow CAP_SETUID, CAP_SETGID, CAP_CHOWN, CAP_DAC_OVERRIDE and CAP_FOWNER, and the calls of @setuid and @chown"},
		{host.Signals, Warning, "a child of another user gets no stop signal, and without cgroup tracking cannot be killed",
			"allow CAP_KILL"},
	}
}

// facilities asks the daemon, whose container or unit may allow less than this command has.
func (e exam) facilities(ctx context.Context, add func(string, Finding)) {
	found, caveat := e.tryFacilities(ctx)
	for _, c := range consequences() {
		why, tried := found.Missing[c.facility]
		switch {
		case !tried && (c.facility == host.Leases || c.facility == host.HolePunching):
			add(string(c.facility), okf("not tried: this user cannot make a file in %s", e.site()))
		case !tried:
		case why == "":
			add(string(c.facility), okf("available%s", caveat))
		default:
			add(string(c.facility), Finding{Verdict: c.verdict, Detail: fmt.Sprintf("not available%s (%s), so %s", caveat, why, c.cost), Fix: c.fix})
		}
	}
}

// tryFacilities has a caveat if the daemon's own findings could differ.
func (e exam) tryFacilities(ctx context.Context) (found host.Facilities, caveat string) {
	// A daemon of an earlier release cannot be asked, and a member of the access group may not ask.
	if e.Status.Daemon != nil && e.Facilities != nil {
		if found, err := e.Facilities(ctx); err == nil {
			return found, ""
		}
	}
	if e.Status.Daemon != nil || e.silent != nil || e.unit != nil {
		caveat = " to this command, as the daemon could not be asked"
	}
	return host.TryFacilities(e.site()), caveat
}
