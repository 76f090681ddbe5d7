// Package places says where holdfast keeps things.
package places

import (
	"cmp"
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strconv"

	"github.com/holdfast/holdfast/internal/base/ident"
)

// Dir is the absolute path of a state directory.
type Dir string

// State returns the state directory: flag, else $HOLDFAST_DIR, else the default.
func State(flag string) (Dir, error) {
	path, err := choose(cmp.Or(flag, os.Getenv("HOLDFAST_DIR")), "/var/lib/holdfast", "XDG_STATE_HOME", ".local/state")
	return Dir(path), err
}

// Config returns where the service files are: flag, else $HOLDFAST_CONFIG, else the default.
func Config(flag string) (string, error) {
	return choose(cmp.Or(flag, os.Getenv("HOLDFAST_CONFIG")), "/etc/holdfast", "XDG_CONFIG_HOME", ".config")
}

// HostUsers is where all daemons of the host list the numbers that they have given to dynamic users.
func HostUsers() string {
	if dir := os.Getenv("HOLDFAST_USERS_DIR"); filepath.IsAbs(dir) {
		return filepath.Clean(dir)
	}
	return "/var/lib/holdfast-users"
}

func choose(given, forRoot, xdgVariable, inHome string) (string, error) {
	if given != "" {
		return filepath.Abs(given)
	}
	if os.Geteuid() == 0 {
		return forRoot, nil
	}
	if base := os.Getenv(xdgVariable); filepath.IsAbs(base) {
		return filepath.Join(base, "holdfast"), nil
	}
	home := os.Getenv("HOME")
	if !filepath.IsAbs(home) {
		account, err := user.Current()
		if err != nil {
			return "", errors.New("cannot find a home directory: set HOME, or HOLDFAST_DIR and HOLDFAST_CONFIG")
		}
		home = account.HomeDir
	}
	return filepath.Join(home, inHome, "holdfast"), nil
}

// Join returns a path inside the directory.
func (d Dir) Join(names ...string) string {
	return filepath.Join(append([]string{string(d)}, names...)...)
}

// Control is the daemon's socket.
func (d Dir) Control() string { return d.Join("control.sock") }

// DaemonLock is held by the one daemon of the directory.
func (d Dir) DaemonLock() string { return d.Join("daemon.lock") }

// DaemonLog is where a daemon that a command started writes.
func (d Dir) DaemonLog() string { return d.Join("daemon.log") }

// History is the newest file of events.
func (d Dir) History() string { return d.Join("events.jsonl") }

// Gateways lists those that may have connections to the children.
func (d Dir) Gateways() string { return d.Join("gateways.json") }

// Flows holds everything about runs.
func (d Dir) Flows() string { return d.Join("flows") }

// Output is the file that an ID's children write to.
func (d Dir) Output(id string) string { return d.Join("logs", ident.FileName(id)+".log") }

// Lock is the file that is flocked while an ID is claimed.
func (d Dir) Lock(id string) string { return d.Join("locks", ident.FileName(id)+".lock") }

// Claims holds the claims that have not been released.
func (d Dir) Claims() string { return d.Join("claims") }

// Witness is the file that an ID's processes keep locked under process tracking.
func (d Dir) Witness(id string) string { return d.Join("witnesses", ident.FileName(id)) }

// Tenant is the record of an ID's data directory and dynamic user.
func (d Dir) Tenant(id string) string { return d.Join("tenants", ident.FileName(id)+".json") }

// Titles mirrors the path of each data directory, with a file that says whose it is.
func (d Dir) Titles() string { return d.Join("titles") }

// User is the file that says which ID a number was given to.
func (d Dir) User(number uint32) string {
	return d.Join("users", strconv.FormatUint(uint64(number), 10)+".json")
}

// Keepers holds a FIFO for each pid namespace that a daemon has run in.
func (d Dir) Keepers() string { return d.Join("namespaces") }

// Sockets holds a directory for each ID. Its names are short to leave room in
// a socket address.
func (d Dir) Sockets() string { return d.Join("s") }

// SocketDir is the one directory that an ID's child may write to.
func (d Dir) SocketDir(id string) string { return filepath.Join(d.Sockets(), ident.Hash(id)) }
