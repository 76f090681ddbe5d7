package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/fswatch"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/systemd"
)

// ErrRunning says that the directory has a daemon already.
var ErrRunning = errors.New("a daemon is already running")

// Running reports whether dir has a daemon, without waking one by socket
// activation. It fails for a caller who may not read the directory.
func Running(dir places.Dir) (bool, error) { return proc.Locked(dir.DaemonLock()) }

// control is the daemon's hold on its directory: the lock and the socket.
type control struct {
	dir  places.Dir
	lock *os.File

	mu       sync.Mutex
	listener net.Listener
	// inode is that of the socket file, and activated whether systemd owns it.
	inode     uint64
	activated bool
	shared    bool
}

func takeControl(dir places.Dir) (*control, error) {
	if err := PrepareDir(dir); err != nil {
		return nil, err
	}
	listener, err := systemd.Listener()
	if err != nil {
		return nil, err
	}
	c := &control{dir: dir, listener: listener, activated: listener != nil}
	if err := c.takeLock(); err != nil {
		return nil, err
	}
	if c.activated {
		c.inode, _ = probe.Bound(dir.Control())
	} else if err := c.listen(); err != nil {
		_ = c.lock.Close()
		return nil, err
	}
	return c, nil
}

// takeLock waits for a daemon that is starting or leaving, but not for one that serves.
func (c *control) takeLock() (err error) {
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if c.lock, err = proc.OpenWitness(c.dir.DaemonLock()); !errors.Is(err, proc.ErrSurvivor) {
			return err
		}
		if c.activated {
			continue // the socket that answers would be our own
		}
		// A fork of a dead daemon holds its socket open for a moment too.
		if pid, err := probe.Socket(c.dir.Control()); err == nil && proc.Runs(pid) {
			return fmt.Errorf("%w in %s, as pid %d: `holdfast shutdown` ends it", ErrRunning, c.dir, pid)
		}
	}
	return fmt.Errorf("another process holds %s but does not serve %s: end it", c.dir.DaemonLock(), c.dir.Control())
}

// listen replaces a dead socket. The caller holds the daemon's lock.
func (c *control) listen() (err error) {
	path := c.dir.Control()
	// The lock and the socket of a dead daemon close at slightly different times.
	for pause := time.Millisecond; ; pause *= 2 {
		if err = probe.RemoveDead(path); err == nil || pause > 500*time.Millisecond {
			break
		}
		time.Sleep(pause)
	}
	var listener net.Listener
	if err == nil {
		listener, err = unixsock.Listen(path)
	}
	if err != nil {
		return fmt.Errorf("cannot listen at %s: %w", path, err)
	}
	c.listener, c.activated = listener, false
	c.inode, _ = probe.Bound(path)
	return c.setMode()
}

// share lets other users connect, which the server then admits or refuses.
func (c *control) share(shared bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.shared = shared
	return c.setMode()
}

func (c *control) setMode() error {
	if !c.shared {
		return os.Chmod(c.dir.Control(), 0o600)
	}
	return errors.Join(host.OpenToSearch(string(c.dir)), os.Chmod(c.dir.Control(), 0o666))
}

func (c *control) release() {
	_ = c.listener.Close()
	if info, err := os.Lstat(c.dir.Control()); err == nil && !c.activated && inodeOf(info) == c.inode {
		_ = probe.RemoveDead(c.dir.Control())
	}
	_ = c.lock.Close()
}

var errReplaced = errors.New("its lock or socket was taken over, or its directory removed")

// mend listens again if a cleaner has removed the socket, and returns the new
// listener. If the directory is no longer ours it returns errReplaced.
func (c *control) mend() (net.Listener, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	held, err := c.lock.Stat()
	if err != nil {
		return nil, err
	}
	if named, err := os.Stat(c.dir.DaemonLock()); errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(held, named) {
		return nil, errReplaced
	}
	switch inode, err := probe.Bound(c.dir.Control()); {
	case errors.Is(err, probe.ErrNoListener):
		if err := c.listen(); err != nil {
			return nil, err
		}
		return c.listener, nil
	case err == nil && inode != c.inode:
		// As when holdfast.socket is started beside a daemon that a command started.
		return nil, errReplaced
	default:
		return nil, err
	}
}

// serve runs the API until the daemon leaves, and keeps it reachable.
func (d *daemon) serve() {
	var serving sync.WaitGroup
	defer serving.Wait()
	accept := func(listener net.Listener) {
		serving.Go(func() {
			if err := d.server.Serve(listener); err != nil && !errors.Is(err, net.ErrClosed) {
				d.leave(err)
			}
		})
	}
	current := d.control.listener
	accept(current)

	// Removing a file changes its link count, which inotify reports. Watching
	// the directory instead would wake us for every line of history.
	watcher, _ := fswatch.Shared()
	for d.ctx.Err() == nil {
		socketChanged, unwatchSocket, socketWatched := watcher.Signal(d.Dir.Control())
		lockChanged, unwatchLock, lockWatched := watcher.Signal(d.Dir.DaemonLock())
		listener, err := d.control.mend()
		var poll <-chan time.Time
		if err != nil || !socketWatched || !lockWatched {
			poll = time.After(time.Second)
		}
		if errors.Is(err, errReplaced) {
			d.leave(err)
		} else if listener != nil {
			d.emit(ipc.Event{Type: "warning", Detail: "the control socket was removed, and has been made again"})
			_ = current.Close()
			current, poll = listener, time.After(0)
			accept(current)
		}
		select {
		case <-socketChanged:
		case <-lockChanged:
		case <-poll:
		case <-d.ctx.Done():
		}
		unwatchSocket()
		unwatchLock()
		settle(d.ctx, 50*time.Millisecond) // systemd unlinks a moment before it binds
	}
}

func settle(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
