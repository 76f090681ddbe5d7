package cli

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// connect returns a client of a daemon that listens, starting one if need be.
func (a *app) connect(ctx context.Context) (*ipc.Client, error) {
	if _, err := probe.Bound(a.dir.Control()); errors.Is(err, probe.ErrNoListener) {
		if err := a.autostart(ctx); err != nil {
			return nil, err
		}
	} else if err != nil {
		return nil, a.explainDial(err)
	}
	return ipc.NewClient(a.dir.Control()), nil
}

// ask sends a request that is safe to repeat. It starts the daemon if there is
// none, and asks the next one if it dies without answering.
func ask[Reply any](ctx context.Context, a *app, send func(*ipc.Client) (Reply, error)) (reply Reply, err error) {
	client := ipc.NewClient(a.dir.Control())
	defer client.Close()
	const tries = 8
	for try := range tries {
		reply, err = await(ctx, a, func() (Reply, error) { return send(client) })
		if _, answered := errors.AsType[*ipc.Error](err); err == nil || answered || ctx.Err() != nil {
			return reply, err
		}
		if errors.Is(err, unix.EACCES) {
			break
		}
		time.Sleep(time.Duration(try*try) * 5 * time.Millisecond)
		if _, err := a.connect(ctx); err != nil {
			return reply, err
		}
	}
	return reply, a.explainDial(err)
}

// post is ask for a route that the client has no method for.
func post[Reply, Request any](ctx context.Context, a *app, path string, request Request) (Reply, error) {
	return ask(ctx, a, func(client *ipc.Client) (Reply, error) {
		return ipc.Call[Reply](ctx, client, http.MethodPost, path, request)
	})
}

func (a *app) explainDial(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return refuse.With(ipc.KindDenied, "access denied: this user may not use %s; its owner can name a group in an access block", a.dir)
	}
	if errors.Is(err, unix.ENOTDIR) {
		return usagef("cannot use %s as the state directory: it is not a directory", a.dir)
	}
	return refuse.With(ipc.KindUnavailable, "%v; see %s", err, a.daemonLog())
}

// daemonLog says where the daemon writes its complaints.
func (a *app) daemonLog() string {
	if unit, installed := systemctl.Find(a.dir); installed {
		return "`" + unit.Manager.Journal() + "`"
	}
	return a.dir.DaemonLog()
}

// autostart returns once a daemon listens.
func (a *app) autostart(ctx context.Context) error {
	if os.Getenv("HOLDFAST_AUTOSTART") == "0" {
		if running, _ := daemon.Running(a.dir); running {
			return refuse.With(ipc.KindUnavailable,
				"a daemon holds %s but does not listen: try again, or see `holdfast doctor`", a.dir)
		}
		return refuse.With(ipc.KindUnavailable,
			"no daemon is running in %s, and HOLDFAST_AUTOSTART=0 forbids starting one: run `holdfast daemon`", a.dir)
	}
	if installed, err := a.startUnit(ctx); installed {
		return err
	}
	if err := daemon.PrepareDir(a.dir); err != nil {
		return err
	}
	// The daemon's own lock keeps it single. This one only spares a crowd of
	// callers from each starting one to find that out.
	turn := flock.New(a.dir.Join("autostart.lock"))
	patience, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	defer turn.Close()
	for {
		mine, err := turn.TryLock()
		if _, probeErr := probe.Socket(a.dir.Control()); !errors.Is(probeErr, probe.ErrNoListener) {
			return nil
		}
		if mine || err != nil || patience.Err() != nil {
			return a.startDaemon(ctx)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// startDaemon goes through `daemon --detach`, so that the daemon is not our
// child: `holdfast exec` becomes a program that would not expect one.
func (a *app) startDaemon(ctx context.Context) error {
	surroundings, err := daemon.OnDemand(a.dir, a.configFlag)
	if err != nil {
		return err
	}
	command, err := a.daemonProcess(ctx, surroundings, "--detach", "--autostarted")
	if err != nil {
		return err
	}
	command.Stdout = io.Discard
	var complaint strings.Builder
	command.Stderr = &complaint
	if err := command.Run(); err != nil && ctx.Err() == nil {
		message := cmp.Or(strings.TrimPrefix(strings.TrimSpace(complaint.String()), "holdfast: "), err.Error())
		return &ipc.Error{Kind: ipc.KindUnavailable, Message: "cannot start the daemon: " + message}
	}
	return ctx.Err()
}

// daemonProcess prepares `holdfast daemon` for our state directory, in a new
// session and with none of our descriptors.
func (a *app) daemonProcess(ctx context.Context, surroundings daemon.Surroundings, flags ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	command := exec.CommandContext(ctx, self, append([]string{"daemon", "--dir", string(a.dir), "--config", surroundings.Config}, flags...)...)
	command.Dir = "/"
	command.SysProcAttr = &unix.SysProcAttr{Setsid: true}
	command.Env = slices.DeleteFunc(surroundings.Environ, func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return host.IsSystemdVariable(name)
	})
	// A nil entry closes that descriptor in the child.
	inherited, err := proc.InheritedDescriptors()
	command.ExtraFiles = make([]*os.File, slices.Max(append(inherited, 3))-2)
	return command, err
}
