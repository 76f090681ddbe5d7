package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func installCommand() string {
	if os.Geteuid() == 0 {
		return "holdfast systemd install"
	}
	return "holdfast systemd install --user"
}

func (e exam) units(ctx context.Context) Finding {
	if !systemctl.Booted() {
		return okf("not running here, so commands start the daemon themselves")
	}
	if e.unit == nil && unix.Access(e.site(), unix.W_OK) != nil {
		return okf("not checked: no system unit serves this directory, and it is another user's")
	}
	if e.unit == nil {
		return warning("no unit serves this directory, so the daemon lives in its first caller's session and does not start at boot", installCommand())
	}
	manager := e.unit.Manager
	shown, err := manager.Run(ctx, "show", "--property=ActiveState,SubState,Result,NRestarts,NeedDaemonReload", systemctl.Socket, systemctl.Service)
	socket, service, _ := strings.Cut(shown, "\n\n")
	switch {
	case err != nil && manager == systemctl.User:
		return broken(fmt.Sprintf("%s has no systemd to start it: %v", e.unit.Path, err), systemctl.EnableLinger)
	case err != nil:
		return warning(err.Error(), "run `"+manager.Command("status", systemctl.Socket)+"` as root")
	case strings.Contains(shown, "ActiveState=failed") || strings.Contains(service, "SubState=auto-restart"):
		return broken("a unit has failed", "`"+manager.Journal()+"` shows why")
	case isBetweenFailures(service):
		return warning(systemctl.Service+" is not ready, and has had to be started again", "`"+manager.Journal()+"` shows why")
	case strings.Contains(shown, "NeedDaemonReload=yes"):
		return warning("the units have changed since systemd read them", manager.Command("daemon-reload"))
	case !e.unit.Enabled || !strings.Contains(socket, "ActiveState=active"):
		return warning(e.unit.Path+" is not both enabled and listening", manager.Command("enable", "--now", systemctl.Socket, systemctl.Service))
	}
	return okf("%s is enabled and listens", e.unit.Path)
}

// isBetweenFailures is true of a service that is starting after a failure, or winding up after one.
// A daemon that fails at each start spends part of its time so, and shows no other sign then.
func isBetweenFailures(service string) bool {
	properties := strings.Fields(service)
	isRetrying := slices.Contains(properties, "ActiveState=activating") && !slices.Contains(properties, "NRestarts=0")
	isWindingUp := slices.Contains(properties, "ActiveState=deactivating") && !slices.Contains(properties, "Result=success")
	return isRetrying || isWindingUp
}

func (e exam) lingering() Finding {
	switch {
	case e.unit == nil || e.unit.Manager != systemctl.User:
		return okf("not needed without a user unit")
	case !systemctl.Lingers():
		return warning("off, so the last logout stops every child, and nothing starts at boot", systemctl.EnableLinger)
	}
	return okf("on")
}

func (e exam) serviceFiles() Finding {
	loaded, err := service.Load(e.Config)
	if problems, ok := errors.AsType[*hclfile.Problems](err); ok {
		return broken(problems.Brief(), "mend what `holdfast validate "+shell.Quote(e.Config)+"` shows, and run `holdfast reload`")
	}
	if errors.Is(err, fs.ErrPermission) && e.Status.Daemon != nil {
		return okf("not checked: this user cannot read %s", e.Config)
	}
	if err != nil {
		return broken(err.Error(), "make "+e.Config+" readable, or choose another with --config")
	}
	if loaded.AccessGroup != "" {
		if _, err := host.GroupID(loaded.AccessGroup); err != nil {
			return broken("cannot use the access block: "+err.Error(), "create the group, and run `holdfast reload`")
		}
	}
	return okf("%d declared in %s", len(loaded.Names()), e.Config)
}

func (e exam) daemon() Finding {
	if refusal, ok := errors.AsType[*ipc.Error](e.StatusErr); ok && refusal.Kind == ipc.KindDenied {
		return broken(refusal.Message, "run holdfast as the daemon's user, or join its access group")
	}
	if refusal, ok := errors.AsType[*ipc.Error](e.StatusErr); ok && refusal.Kind == ipc.KindUnavailable {
		return broken(refusal.Message, "mend that, or have the daemon's owner replace it, which leaves the children running")
	}
	if e.StatusErr != nil {
		return broken("cannot read the status: "+e.StatusErr.Error(), "mend the state directory, or choose another with --dir")
	}
	if e.Status.Daemon != nil {
		return okf("pid %d answers", e.Status.Daemon.PID)
	}
	if e.silent != nil && e.silent.PID != 0 {
		return broken(fmt.Sprintf("pid %d runs but does not answer: it is paused or stuck", e.silent.PID),
			fmt.Sprintf("`kill -CONT %d` resumes it, and `kill -KILL %[1]d` ends it and leaves the children running", e.silent.PID))
	}
	if running, _ := daemon.Running(e.Dir); running || e.silent != nil {
		return broken("a process holds "+e.Dir.DaemonLock()+" but does not answer", "end that process, which leaves the children running; fuser(1) names it")
	}
	if unwatched := len(e.Status.IDs) - e.count(ipc.StateDormant); unwatched > 0 {
		return warning(fmt.Sprintf("none runs, so %d ID(s) have no restarts and no bound on their output", unwatched), "`holdfast reload` starts one")
	}
	return okf("none runs; the first command that needs one starts it")
}

func (e exam) configPath(running ipc.Daemon) Finding {
	if places.Same(running.Config, e.Config) {
		return okf("the daemon reads the same service files")
	}
	fix := "holdfast shutdown"
	if e.unit != nil {
		fix = installCommand()
	}
	return warning(fmt.Sprintf("the daemon reads %s, not %s", running.Config, e.Config),
		fmt.Sprintf("set HOLDFAST_CONFIG=%s, or change the daemon's with `%s`", shell.Quote(running.Config), fix))
}

func (e exam) version(running ipc.Daemon) Finding {
	if running.Version == e.Version {
		return okf("%s, like the daemon", e.Version)
	}
	fix := "holdfast shutdown"
	if e.unit != nil {
		fix = e.unit.Manager.Command("restart", systemctl.Service)
	}
	return warning(fmt.Sprintf("this binary is %s, and the daemon %s", e.Version, running.Version), "`"+fix+"` replaces the daemon and leaves the children running")
}

func (e exam) retainedLocks() Finding {
	if retained := e.count(ipc.StateRetained); retained > 0 {
		return broken(fmt.Sprintf("%d ID(s) cannot start until their locks are released", retained), "`holdfast status --retained` shows the evidence and the next command")
	}
	return okf("none")
}
