package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// NotifySocket is where a new child of id sends sd_notify messages. It lies
// beside the child's directory, where the child cannot swap it for anything.
func (h *Host) NotifySocket(id string) string { return filepath.Dir(h.Socket(id)) + ".ntfy" }

// notifySocket receives sd_notify messages. It is read for the child's whole
// life, because senders fail or block otherwise.
type notifySocket struct {
	h    *Host
	id   string
	path string
	conn *net.UnixConn
	raw  syscall.RawConn
	done chan struct{}

	// mu is held from the reading of a message until it has had its effect.
	mu      sync.Mutex
	changed chan struct{}
	ready   bool
	main    proc.Identity
	// fedAt is the last WATCHDOG=1. The child may also name its own period, or give up.
	fedAt     time.Time
	period    time.Duration
	triggered bool
	// The last EXTEND_TIMEOUT_USEC= came at extendedAt.
	extendedAt, extendedTo time.Time
}

func (h *Host) listenNotify(id string, life record.Life) (*notifySocket, error) {
	// A child of version 1 was told of a path inside its directory.
	path := cmp.Or(life.Notify, filepath.Join(filepath.Dir(h.Socket(id)), "ntfy"))
	if err := h.keepAlias(path); err != nil {
		return nil, err
	}
	_ = unix.Unlink(path)
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) }), err)
	}}
	conn, err := config.ListenPacket(context.Background(), "unixgram", path)
	if err != nil {
		return nil, err
	}
	n := &notifySocket{h: h, id: id, path: path, conn: conn.(*net.UnixConn), done: make(chan struct{}), changed: make(chan struct{})}
	if n.raw, err = n.conn.SyscallConn(); err == nil && os.Geteuid() == 0 {
		// The child may turn into any user, so it is the sender that is checked.
		err = cmp.Or(h.openToSearch(), changeSocket(path, 0, func(pinned string, _ uint32) error { return unix.Chmod(pinned, 0o666) }))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	go func() {
		defer close(n.done)
		_ = n.raw.Read(func(fd uintptr) bool { // until close
			for n.receive(int(fd)) {
			}
			return false
		})
	}()
	return n, nil
}

// receive takes one message, and reports whether there was one.
func (n *notifySocket) receive(fd int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	// With no room for them, the kernel closes any descriptors, which answers BARRIER=1.
	message, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	size, controlSize, _, _, err := unix.Recvmsg(fd, message, control, unix.MSG_DONTWAIT)
	if err != nil {
		return errors.Is(err, unix.EINTR)
	}
	controls, _ := unix.ParseSocketControlMessage(control[:controlSize])
	if len(controls) == 0 {
		return true
	}
	tree := n.h.lookUpTracked(n.id).tree
	if sender, err := unix.ParseUnixCredentials(&controls[0]); err == nil && n.trusts(sender, tree) {
		for line := range strings.SplitSeq(string(message[:size]), "\n") {
			n.apply(line, tree)
		}
		close(n.changed)
		n.changed = make(chan struct{})
	}
	return true
}

// trusts goes by the user as well, since a tool such as socat has exited by the
// time that its message is read.
func (n *notifySocket) trusts(sender *unix.Ucred, tree proc.Tree) bool {
	var dir unix.Stat_t
	if sender.Uid == 0 || unix.Stat(n.h.dir.SocketDir(n.id), &dir) == nil && dir.Uid == sender.Uid {
		return true
	}
	if process, err := proc.Identify(int(sender.Pid)); err == nil {
		if owned, _ := tree.Owns(process); owned {
			return true
		}
	}
	for _, leader := range []proc.Identity{tree.Main, tree.Root} {
		if uid, err := leader.UID(); err == nil && uid == sender.Uid {
			alive, _ := leader.Alive()
			return alive
		}
	}
	return false
}

func (n *notifySocket) apply(line string, tree proc.Tree) {
	name, value, _ := strings.Cut(line, "=")
	number, err := strconv.ParseUint(value, 10, 64)
	const longest = 365 * 24 * time.Hour
	microseconds := time.Duration(min(number, uint64(longest.Microseconds()))) * time.Microsecond
	switch {
	case line == "WATCHDOG=trigger":
		n.triggered = true
	case err != nil:
	case line == "WATCHDOG=1":
		n.fedAt = time.Now()
	case name == "WATCHDOG_USEC":
		n.fedAt, n.period = time.Now(), cmp.Or(microseconds, longest)
	case line == "READY=1":
		n.ready = true
	case name == "EXTEND_TIMEOUT_USEC":
		n.extendedAt = time.Now()
		n.extendedTo = n.extendedAt.Add(microseconds)
	case name == "MAINPID":
		if err := n.nominate(int(min(number, 1<<30)), tree); err != nil {
			n.h.warn(n.id, fmt.Errorf("MAINPID=%d is ignored: %w", number, err))
		}
	}
}

func (n *notifySocket) nominate(pid int, tree proc.Tree) error {
	process, err := proc.Identify(pid)
	if err != nil {
		return err
	}
	if owned, err := tree.Owns(process); !owned {
		return cmp.Or(err, errors.New("that process is not in the child's tree"))
	}
	n.main = process
	return n.h.parent.Watch(process)
}

// successorOf returns whom MAINPID= has named in place of leader, if anyone,
// after reading all that has been sent.
func (n *notifySocket) successorOf(leader proc.Identity) (successor proc.Identity, changed <-chan struct{}) {
	n.catchUp()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.main == leader {
		n.main = proc.Identity{} // it has taken over, and may in turn have an heir
	}
	return n.main, n.changed
}

func (n *notifySocket) catchUp() {
	_ = n.raw.Control(func(fd uintptr) {
		for n.receive(int(fd)) {
		}
	})
}

// AwaitWatchdog returns nil once the child of id has let a period pass with no
// WATCHDOG=1, counting from now, or has sent WATCHDOG=trigger.
func (h *Host) AwaitWatchdog(ctx context.Context, id string, period time.Duration) error {
	n, began := h.lookUpTracked(id).notify, time.Now()
	if n == nil {
		return errors.New("nothing listens for its watchdog")
	}
	for {
		now := time.Now() // first, in case it is we who have been held up
		n.catchUp()
		n.mu.Lock()
		left, changed := cmp.Or(n.period, period)-min(now.Sub(began), now.Sub(n.fedAt)), n.changed
		over := left <= 0 || n.triggered
		n.mu.Unlock()
		if over {
			return nil
		}
		select {
		case <-time.After(left):
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (n *notifySocket) awaitReady(ctx context.Context) error {
	for {
		n.mu.Lock()
		ready, changed := n.ready, n.changed
		n.mu.Unlock()
		if ready {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Extension is the time that the child of id has asked to be given, if it has asked since then.
func (h *Host) Extension(id string, since time.Time) (until time.Time) {
	if n := h.lookUpTracked(id).notify; n != nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		if !n.extendedAt.Before(since) {
			return n.extendedTo
		}
	}
	return until
}

func (n *notifySocket) close() {
	_ = n.conn.Close()
	<-n.done
	_ = unix.Unlink(n.path)
}
