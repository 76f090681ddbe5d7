package doctor

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

func cgroupV2() Finding {
	own, err := proc.OwnCgroup()
	if err != nil {
		return warning(err.Error(), "mount cgroup2, or boot with systemd.unified_cgroup_hierarchy=1")
	}
	if !proc.KernelAtLeast(5, 14) {
		return warning("this kernel has no cgroup.kill, so cgroup tracking is off", "use Linux 5.14 or later")
	}
	return okf("this command is in %s", own)
}

// tracking reports the daemon's mode, or else foretells the next daemon's.
func (e exam) tracking() Finding {
	own, obstacle := proc.OwnCgroup()
	if obstacle == nil {
		obstacle = proc.CheckCgroup(own, false)
	}
	var why string
	switch daemon := e.Status.Daemon; {
	case e.silent != nil:
		return okf("not checked: the daemon does not answer")
	case daemon != nil && daemon.Tracking == host.TrackCgroup:
		return okf("cgroup: the daemon has a cgroup to write, and no process escapes a tree")
	case daemon != nil && obstacle != nil && e.unit == nil:
		why = obstacle.Error()
	case daemon != nil:
		why = "the daemon started with HOLDFAST_TRACKING=process, or where it had no cgroup to write"
	case e.unit != nil:
		return okf("no daemon runs; %s delegates a cgroup to the next", systemctl.Service)
	case e.Tracking == host.TrackProcess:
		why = "HOLDFAST_TRACKING=process is set"
	case e.Tracking != "" && e.Tracking != "auto" && e.Tracking != host.TrackCgroup:
		return broken(fmt.Sprintf("no daemon can start with HOLDFAST_TRACKING=%q", e.Tracking), "set it to auto, cgroup or process")
	case obstacle == nil:
		return okf("cgroup, for a daemon started here: %s is writable", own)
	case e.Tracking == host.TrackCgroup:
		return broken("no daemon can start with HOLDFAST_TRACKING=cgroup: "+obstacle.Error(), "unset it, or run under systemd: "+installCommand())
	default:
		why = obstacle.Error()
	}
	if e.hardLimit("Max file locks") != unix.RLIM_INFINITY {
		return warning("process, with no tag: the hard limit on file locks leaves no room for one, so a process that leaves its session and closes every descriptor can escape",
			"make that limit unlimited (ulimit -Hx; LimitLOCKS=infinity in a unit), and start the daemon again")
	}
	return okf("process, because %s", why)
}

func (e exam) openFiles() Finding {
	// A live ID keeps about two descriptors open, and a starting one a few more.
	const perID, headroom = 4, 2048
	limit := e.hardLimit("Max open files")
	live := len(e.Status.IDs) - e.count(ipc.StateDormant, ipc.StateBackoff)
	if limit < uint64(live*perID+headroom) {
		return warning(fmt.Sprintf("the hard limit is %d, with %d IDs live", limit, live),
			"raise it (ulimit -Hn; LimitNOFILE= in a unit), and start the daemon again")
	}
	return okf("the hard limit is %s", limitText(limit))
}

func (e exam) processes() Finding {
	limit, _ := e.limits("Max processes")
	if limit < 1024 {
		return warning(fmt.Sprintf("the limit is %d, threads included, for the daemon and all its children", limit),
			"raise it (ulimit -u; LimitNPROC= in a unit), and start the daemon again")
	}
	return okf("the limit is %s", limitText(limit))
}

func (e exam) hardLimit(name string) uint64 {
	_, hard := e.limits(name)
	return hard
}

// limits are the daemon's, or else those that a daemon would inherit from us.
func (e exam) limits(name string) (soft, hard uint64) {
	pid := os.Getpid()
	if e.Status.Daemon != nil {
		pid = e.Status.Daemon.PID
	}
	table, _ := os.ReadFile(fmt.Sprintf("/proc/%d/limits", pid))
	_, row, _ := strings.Cut(string(table), name)
	var softText, hardText string
	_, _ = fmt.Sscan(row, &softText, &hardText)
	return parseLimit(softText), parseLimit(hardText)
}

func parseLimit(text string) uint64 {
	if limit, err := strconv.ParseUint(text, 10, 64); err == nil {
		return limit
	}
	return unix.RLIM_INFINITY
}

func limitText(limit uint64) string {
	if limit == unix.RLIM_INFINITY {
		return "unlimited"
	}
	return strconv.FormatUint(limit, 10)
}
