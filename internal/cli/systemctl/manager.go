// Package systemctl finds holdfast's installed units, and asks things of the
// systemd that manages them.
package systemctl

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The names of the units.
const (
	Service = "holdfast.service"
	Socket  = "holdfast.socket"
)

// Manager is one of the two systemds that a process can have.
type Manager string

// The system's manager, and that of the user who runs this process.
const (
	System Manager = "system"
	User   Manager = "user"
)

// Booted reports whether systemd runs this machine or container, as sd_booted(3) does.
func Booted() bool {
	info, err := os.Stat("/run/systemd/system")
	return err == nil && info.IsDir()
}

// Command is the systemctl command line that a person would type.
func (m Manager) Command(args ...string) string {
	if m == User {
		args = append([]string{"--user"}, args...)
	}
	return "systemctl " + strings.Join(args, " ")
}

// Journal is the command line that shows the end of the daemon's log.
func (m Manager) Journal() string {
	if m == User {
		return "journalctl --user -e -u " + Service
	}
	return "journalctl -e -u " + Service
}

// Run runs systemctl, and returns what it printed even if it failed.
func (m Manager) Run(ctx context.Context, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	command := exec.CommandContext(ctx, "systemctl", append([]string{"--" + string(m), "--no-ask-password"}, args...)...)
	command.Env = append(os.Environ(), "XDG_RUNTIME_DIR="+User.runtimeDir())
	var complaint strings.Builder
	command.Stderr = &complaint
	output, err := command.Output()
	if err != nil {
		cause, _, _ := strings.Cut(complaint.String(), "\n")
		err = fmt.Errorf("`%s` failed: %s", m.Command(args...), strings.TrimSuffix(cmp.Or(cause, err.Error()), "."))
	}
	return strings.TrimSpace(string(output)), err
}

// Stopping reports whether the manager is shutting down.
func (m Manager) Stopping(ctx context.Context) (bool, error) {
	// It fails for every state but "running", and prints nothing if it cannot ask.
	state, err := m.Run(ctx, "is-system-running")
	if state == "" {
		return false, err
	}
	return state == "stopping", nil
}

// runtimeDir does not trust the variable alone, which cron leaves unset and su
// leaves as the last user's.
func (m Manager) runtimeDir() string {
	if m == System {
		return "/run"
	}
	var info unix.Stat_t
	if dir := os.Getenv("XDG_RUNTIME_DIR"); unix.Stat(dir, &info) == nil && int(info.Uid) == os.Geteuid() {
		return dir
	}
	return fmt.Sprint("/run/user/", os.Geteuid())
}

// Lingers reports whether this user's manager runs from boot to shutdown,
// rather than from the first login to the last logout.
func Lingers() bool {
	name := os.Getenv("USER")
	if account, err := user.Current(); err == nil {
		name = account.Username
	}
	return name != "" && unix.Access("/var/lib/systemd/linger/"+name, unix.F_OK) == nil
}

// EnableLinger is the command that makes Lingers true.
const EnableLinger = "loginctl enable-linger"
