package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/cli/systemctl"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/systemd"
)

func (a *app) systemdCommand() *cobra.Command {
	return groupOf(&cobra.Command{
		Use:   "systemd",
		Short: "Run the daemon under systemd",
		Long: `Under systemd the daemon starts at boot or with its first caller, is restarted
if it dies or hangs, and tracks each tree in a cgroup. Restarting it leaves the
children running; shutting the machine down stops them, each with its grace.`,
		Example: "  holdfast systemd install --user",
	}, a.installCommand(), a.stoppedCommand())
}

func managerOf(user bool) systemctl.Manager {
	if user {
		return systemctl.User
	}
	return systemctl.System
}

// installed is the JSON of `systemd install`.
type installed struct {
	Units []string `json:"units"`
	Next  []string `json:"next"`
}

func (a *app) installCommand() *cobra.Command {
	var user, force bool
	var unitDir string
	command := &cobra.Command{
		Use:   "install",
		Short: "Write holdfast.service and holdfast.socket",
		Long: `Write the units for this binary, state directory and service files, and print
the commands that start them. Nothing is enabled or started.

From then on, a command that finds no daemon starts holdfast.socket rather than
a daemon of its own. A daemon that already runs leaves when the socket unit
starts, and the next one adopts its children.`,
		Example: "  sudo holdfast systemd install\n  holdfast systemd install --user --dir ~/agents",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			manager := managerOf(user)
			if unitDir == "" {
				unitDir = manager.UnitDir()
			}
			written, err := a.install(manager, unitDir, force)
			if err != nil {
				return err
			}
			next := []string{manager.Command("daemon-reload"), manager.Command("enable", systemctl.Service),
				manager.Command("restart", systemctl.Socket, systemctl.Service)}
			if user && !systemctl.Lingers() {
				next = append(next, systemctl.EnableLinger)
			}
			if a.json {
				return printJSON(a, installed{written, next})
			}
			a.warnf("wrote %s; now run:", shell.Printable(strings.Join(written, " and ")))
			_, err = fmt.Fprintln(a.stdout, strings.Join(next, "\n"))
			return err
		},
	}
	flags := command.Flags()
	flags.BoolVar(&user, "user", false, "write units for this user's systemd, not the system's")
	flags.StringVar(&unitDir, "unit-dir", "", "write them to this `directory` (default /etc/systemd/system, or $XDG_CONFIG_HOME/systemd/user)")
	flags.BoolVar(&force, "force", false, "replace units that holdfast did not write, or that are masked")
	return command
}

func (a *app) install(manager systemctl.Manager, unitDir string, force bool) (paths []string, err error) {
	if kind := daemon.NetworkFilesystem(string(a.dir)); kind != "" {
		return nil, usagef("cannot install the units: %s is on a network filesystem (%s); choose a local --dir", a.dir, kind)
	}
	installation := systemd.Installation{User: manager == systemctl.User, Dir: string(a.dir)}
	if installation.Config, err = places.Config(a.configFlag); err != nil {
		return nil, err
	}
	if installation.Binary, err = invokedPath(); err != nil {
		return nil, err
	}
	service, socket, err := installation.Units()
	if err != nil {
		return nil, usagef("cannot install the units: %s", shell.Printable(err.Error()))
	}
	paths = []string{filepath.Join(unitDir, systemctl.Service), filepath.Join(unitDir, systemctl.Socket)}
	header, _, _ := strings.Cut(service, "\n")
	for _, path := range paths {
		if old, err := os.ReadFile(path); err == nil && !force && !strings.HasPrefix(string(old), header) {
			return nil, usagef("cannot install the units: %s is masked or was not written by holdfast; --force replaces it", path)
		}
	}
	for i, text := range []string{service, socket} {
		if err := writeUnit(paths[i], text); errors.Is(err, fs.ErrPermission) && manager == systemctl.System {
			return nil, refuse.With(ipc.KindDenied, "cannot install the units: %v; run this as root, or add --user", err)
		} else if err != nil {
			return nil, fmt.Errorf("cannot install the units: %w", err)
		}
	}
	return paths, nil
}

func writeUnit(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := atomicfile.WriteDurably(path, []byte(text)); err != nil {
		return err
	}
	return os.Chmod(path, 0o644)
}

// invokedPath keeps a symlink that this binary was run through, since an
// upgrade may point that at another version and remove this one.
func invokedPath() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", fmt.Errorf("cannot find this binary: %w", err)
	}
	if path, err := exec.LookPath(os.Args[0]); err == nil {
		if path, err = filepath.Abs(path); err == nil && places.Same(path, self) {
			return path, nil
		}
	}
	return self, nil
}

// stoppedCommand is the units' stop hook. It never connects to the control
// socket: systemd would wait for the hook before starting a daemon to answer.
func (a *app) stoppedCommand() *cobra.Command {
	var user, always bool
	command := &cobra.Command{
		Use:    "stopped",
		Short:  "Stop every child if systemd is shutting down",
		Hidden: true,
		Args:   cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if !always {
				stopping, err := managerOf(user).Stopping(command.Context())
				if err != nil {
					return fmt.Errorf("cannot tell whether systemd is shutting down, so the children keep running: %w", err)
				}
				if !stopping {
					return nil
				}
			}
			config, err := places.Config(a.configFlag)
			if err != nil {
				return err
			}
			return daemon.StopChildren(command.Context(), daemon.Options{Dir: a.dir, Config: config})
		},
	}
	command.Flags().BoolVar(&user, "user", false, "ask this user's systemd, not the system's")
	command.Flags().BoolVar(&always, "always", false, "do not ask systemd, as when the package is being removed")
	return command
}

// startUnit starts the socket unit of the state directory, if it has one. A
// daemon beside that unit would live in the caller's session, and end with it.
func (a *app) startUnit(ctx context.Context) (installed bool, err error) {
	unit, installed := systemctl.Find(a.dir)
	if !installed {
		return false, nil
	}
	if err := unit.Listen(ctx, a.dir); err != nil {
		return true, &ipc.Error{Kind: ipc.KindUnavailable, Message: err.Error()}
	}
	return true, nil
}
