package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// ErrMismatch says that a socket is served from outside the child's tree.
var ErrMismatch = errors.New("identity mismatch")

// Socket is the default socket of id.
func (h *Host) Socket(id string) string {
	return filepath.Join(cmp.Or(h.alias(), h.dir.Sockets()), ident.Hash(id), "sock")
}

func (h *Host) notifyPath(id string) string { return filepath.Join(filepath.Dir(h.Socket(id)), "ntfy") }

// alias is a short symlink to the sockets, if their own paths would not fit in
// an address. It holds no state, and is made again if a cleaner removes it.
func (h *Host) alias() string {
	if len(h.dir)+len("/s/")+ident.HashLength+len("/sock") <= unixsock.MaxPath {
		return ""
	}
	return "/dev/shm/holdfast-" + h.name
}

func (h *Host) keepAlias() error {
	alias := h.alias()
	if alias == "" {
		return nil
	}
	if err := os.Symlink(h.dir.Sockets(), alias); !errors.Is(err, fs.ErrExist) {
		return err
	}
	// Anyone may create files there, so trust only our own.
	var info unix.Stat_t
	target, err := os.Readlink(alias)
	if err != nil || unix.Lstat(alias, &info) != nil || int(info.Uid) != os.Geteuid() || filepath.Base(target) != filepath.Base(h.dir.Sockets()) {
		return fmt.Errorf("%s should be this daemon's link to %s: remove it, or use a shorter state directory", alias, h.dir.Sockets())
	}
	return nil
}

// makeSocketDir gives the child a directory that it can write to, and that
// only the access group can also enter.
func (h *Host) makeSocketDir(id string, life record.Life, credential *syscall.Credential) error {
	dir := h.dir.SocketDir(id)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	uid, gid, mode := os.Geteuid(), -1, fs.FileMode(0o700)
	if credential != nil {
		uid = int(credential.Uid)
	}
	if life.AccessGroup != "" {
		group, err := GroupID(life.AccessGroup)
		if err != nil {
			return err
		}
		gid, mode = int(group), 0o710
	}
	if credential != nil || life.AccessGroup != "" {
		if err := cmp.Or(OpenToSearch(string(h.dir)), OpenToSearch(h.dir.Sockets())); err != nil {
			return err
		}
	}
	return cmp.Or(os.Chown(dir, uid, gid), os.Chmod(dir, mode))
}

// OpenToSearch lets others reach what they know to be in dir, but not list it.
func OpenToSearch(dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	return os.Chmod(dir, info.Mode()|0o011)
}

// share lets the access group connect. The child controls the directory, so go
// through a descriptor: a path could be swapped for a link to any file.
func share(life record.Life, listener proc.Identity) error {
	gid, err := GroupID(life.AccessGroup)
	if err != nil {
		return err
	}
	fd, err := unix.Open(life.Socket, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var socket, process unix.Stat_t
	if err := cmp.Or(unix.Fstat(fd, &socket), unix.Stat(fmt.Sprint("/proc/", listener.PID), &process)); err != nil {
		return err
	}
	if socket.Mode&unix.S_IFMT != unix.S_IFSOCK || socket.Uid != process.Uid {
		return errors.New("it is not the child's own socket")
	}
	path := fmt.Sprint("/proc/self/fd/", fd)
	return cmp.Or(unix.Chown(path, -1, int(gid)), unix.Chmod(path, socket.Mode&0o777|0o060))
}

// Vacate makes way for a spawn, under the ID's lock. If a stranger already
// serves there, served is true. After an error nothing has been removed.
func (h *Host) Vacate(ctx context.Context, life record.Life) (pid int, served bool, err error) {
	if err := h.keepAlias(); err != nil {
		return 0, false, err
	}
	if life.Ready.Kind == spec.ReadyTCP {
		if err := probe.TCP(ctx, life.Ready.Target); !errors.Is(err, probe.ErrNoListener) {
			return 0, err == nil, err
		}
	}
	pid, err = probe.Socket(life.Socket)
	switch {
	case errors.Is(err, probe.ErrNoListener):
		return 0, false, probe.RemoveDead(life.Socket)
	case err == nil && life.Ready.Kind != spec.ReadySocket:
		return pid, false, fmt.Errorf("pid %d, which holdfast did not start, serves %s", pid, life.Socket)
	}
	return pid, err == nil, err
}

// Glance is the cheapest sign that a life is still usable. It disturbs nobody.
// The stamp changes if the socket is replaced.
func (h *Host) Glance(life record.Life) (stamp uint64, err error) {
	if life.Ready.Kind == spec.ReadySocket {
		if h.parent != nil {
			err = h.keepAlias()
		}
		if err != nil {
			return 0, err
		}
		return probe.Bound(life.Socket)
	}
	if life.Leader() == (proc.Identity{}) {
		return 0, nil
	}
	alive, err := life.Leader().Alive()
	if err == nil && !alive {
		err = proc.ErrGone
	}
	return 0, err
}

// Server connects to a life, if its kind of readiness has an address, and
// returns the process that serves. The error may be probe.ErrNoListener or
// ErrMismatch; any other means unknown.
func (h *Host) Server(ctx context.Context, life record.Life) (proc.Identity, error) {
	switch life.Ready.Kind {
	case spec.ReadySocket:
		pid, err := probe.Socket(life.Socket)
		if err != nil {
			return proc.Identity{}, err
		}
		return h.listener(life, pid)
	case spec.ReadyTCP:
		if err := probe.TCP(ctx, life.Ready.Target); err != nil {
			return proc.Identity{}, err
		}
	}
	return h.senior(life)
}

// listener finds out who is behind a socket on which pid called listen.
func (h *Host) listener(life record.Life, pid int) (proc.Identity, error) {
	ours := func(process proc.Identity) bool { return life.Blind() || life.Tree.Owns(process) }
	caller, err := proc.Identify(pid)
	if err != nil && !errors.Is(err, proc.ErrGone) {
		return proc.Identity{}, err
	}
	owned := err == nil && ours(caller)
	alive, err := caller.Alive()
	if err != nil || alive && owned {
		return caller, err
	}
	// It may have forked and exited since, and its pid may be another's now.
	holders, err := proc.SocketHolders(life.Socket)
	if err != nil {
		return proc.Identity{}, err
	}
	if at := slices.IndexFunc(holders, ours); at >= 0 {
		return holders[at], nil
	}
	if len(holders) > 0 {
		pid, alive = holders[0].PID, true
	}
	if alive || pid == 0 {
		return proc.Identity{}, fmt.Errorf("%w: %s is served by pid %d, which is not in the child's tree", ErrMismatch, life.Socket, pid)
	}
	if _, err := probe.Bound(life.Socket); err != nil {
		return proc.Identity{}, err
	}
	// The holder hides its descriptors, as ssh-agent does.
	if life.Blind() {
		return proc.Identity{}, fmt.Errorf("cannot tell which process serves %s", life.Socket)
	}
	return h.senior(life)
}

func (h *Host) senior(life record.Life) (proc.Identity, error) {
	survivor, alive, err := h.Survivor(life.Tree)
	if err == nil && !alive {
		err = fmt.Errorf("%w: the child has ended", probe.ErrNoListener)
	}
	return survivor, err
}
