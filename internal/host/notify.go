package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// NotifySocket is where a new child of id sends sd_notify messages. It lies
// beside the child's directory, where the child cannot swap it for anything.
func (h *Host) NotifySocket(id string) string { return filepath.Dir(h.Socket(id)) + ".ntfy" }

// notifySocket receives sd_notify messages. It is read for the child's whole
// life, because senders fail or block otherwise.
type notifySocket struct {
	h       *Host
	id      string
	path    string
	readers sync.WaitGroup

	// mu is held from the reading of a message until it has had its effect.
	mu sync.Mutex
	// inboxes has the socket that is at path last. Any before it have lost their
	// files, and are kept for a child that has connected to them.
	inboxes  []inbox
	closed   bool
	changed  chan struct{}
	ready    bool
	status   string
	main     proc.Identity
	watchdog watchdog
	// The last EXTEND_TIMEOUT_USEC= came at extendedAt.
	extendedAt, extendedTo time.Time
}

// inbox is one datagram socket, with the file that it was bound to.
type inbox struct {
	conn *net.UnixConn
	raw  syscall.RawConn
	file os.FileInfo
}

func (h *Host) listenNotify(id string, life record.Life) (*notifySocket, error) {
	// A child of version 1 was told of a path inside its directory.
	path := cmp.Or(life.Notify, filepath.Join(filepath.Dir(h.Socket(id)), "ntfy"))
	n := &notifySocket{h: h, id: id, path: path, changed: make(chan struct{}), watchdog: h.recallWatchdog(id, life)}
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.bind(); err != nil {
		return nil, err
	}
	if life.Watchdog > 0 && !n.watchdog.adopted {
		h.storeWatchdog(id, n.watchdog.watchdogTerms) // This tells the next daemon that it is not the first.
	}
	return n, nil
}

// bind puts a new socket at the path, and begins to read it. It needs mu held.
func (n *notifySocket) bind() error {
	if err := n.h.keepAlias(n.path); err != nil {
		return err
	}
	_ = unix.Unlink(n.path) // If something stays in the way, the bind says so.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) })
		return errors.Join(controlErr, err)
	}}
	conn, err := config.ListenPacket(context.Background(), "unixgram", n.path)
	if err != nil {
		return err
	}
	box := inbox{conn: conn.(*net.UnixConn)}
	box.raw, err = box.conn.SyscallConn()
	if err == nil {
		box.file, err = os.Stat(n.path)
	}
	if err == nil && os.Geteuid() == 0 {
		err = n.h.shareNotify(n.id, n.path)
	}
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	n.inboxes = append(n.inboxes, box)
	n.readers.Go(func() {
		// Read waits for messages whenever drain has left none, and fails once the socket is closed.
		for box.raw.Read(n.drain) == nil {
		}
	})
	return nil
}

// restorePath makes the path lead to us again, and reports whether it had ceased
// to. A cleaner of temporary files may remove the socket, or the alias above it.
func (n *notifySocket) restorePath() (restored bool, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	leadsToUs := func() bool {
		file, err := os.Stat(n.path)
		return err == nil && os.SameFile(file, n.inboxes[len(n.inboxes)-1].file)
	}
	if n.closed {
		return false, net.ErrClosed
	}
	if leadsToUs() {
		return false, nil
	}
	if err := n.h.keepAlias(n.path); err != nil || leadsToUs() {
		return err == nil, err
	}
	if err := os.MkdirAll(n.h.dir.Sockets(), 0o700); err != nil {
		return false, err
	}
	err = n.bind()
	return err == nil, err
}

// drain takes the messages that wait, and reports whether more may. It stops after
// more than a queue holds, so that a child that floods us holds nobody up.
func (n *notifySocket) drain(fd uintptr) (more bool) {
	for range 4096 {
		if !n.receive(int(fd)) {
			return false
		}
	}
	return true
}

// catchUp applies every message that has been sent so far.
func (n *notifySocket) catchUp() {
	n.mu.Lock()
	inboxes := n.inboxes
	n.mu.Unlock()
	for _, box := range inboxes {
		_ = box.raw.Control(func(fd uintptr) { n.drain(fd) }) // This fails only once the socket is closed.
	}
}

// receive takes one message, and reports whether there was one.
//
// It peeks first, with no room for descriptors, and takes the message off the queue
// once that has had its effect. The kernel then closes any descriptors, which answers
// BARRIER=1 and declines FDSTORE=1. Only MAINPIDFD=1 needs us to take one in.
func (n *notifySocket) receive(fd int) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	message := make([]byte, 4096)
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	size, controlSize, flags, _, err := unix.Recvmsg(fd, message, control, unix.MSG_DONTWAIT|unix.MSG_PEEK)
	if err != nil {
		return errors.Is(err, unix.EINTR)
	}
	tree := n.h.lookUpTracked(n.id).tree
	var said notification
	if sender := senderOf(control[:controlSize]); sender != nil && n.trusts(sender, tree) {
		said = parseNotification(string(message[:size]), flags&unix.MSG_TRUNC != 0)
	}
	if said.mainPIDFD {
		pid, err := receivePIDFD(fd)
		if err != nil {
			n.h.warn(n.id, fmt.Errorf("MAINPIDFD=1 is ignored: %w", err))
		}
		said.mainPID = cmp.Or(pid, said.mainPID)
		n.apply(said, tree)
		return true
	}
	n.apply(said, tree)
	_, _, _, _, err = unix.Recvmsg(fd, message, nil, unix.MSG_DONTWAIT)
	return err == nil
}

func senderOf(control []byte) *unix.Ucred {
	controls, err := unix.ParseSocketControlMessage(control)
	if err != nil || len(controls) == 0 {
		return nil
	}
	sender, err := unix.ParseUnixCredentials(&controls[0])
	if err != nil {
		return nil
	}
	return sender
}

// receivePIDFD takes the next message, and returns the pid that its one descriptor stands for.
func receivePIDFD(fd int) (pid int, err error) {
	control := make([]byte, unix.CmsgSpace(unix.SizeofUcred)+unix.CmsgSpace(4))
	_, size, _, _, err := unix.Recvmsg(fd, make([]byte, 1), control, unix.MSG_DONTWAIT|unix.MSG_CMSG_CLOEXEC)
	if err != nil {
		return 0, err
	}
	controls, _ := unix.ParseSocketControlMessage(control[:size])
	var received []int
	for _, control := range controls {
		some, _ := unix.ParseUnixRights(&control) // This fails for the message that has the credentials.
		received = append(received, some...)
	}
	defer func() {
		for _, descriptor := range received {
			_ = unix.Close(descriptor)
		}
	}()
	if len(received) != 1 {
		return 0, errors.New("it must come with one descriptor")
	}
	details, err := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", received[0]))
	if err != nil {
		return 0, err
	}
	_, row, _ := strings.Cut(string(details), "\nPid:")
	if _, err := fmt.Sscan(row, &pid); err != nil || pid <= 0 {
		return 0, errors.New("its descriptor is not that of a live process")
	}
	return pid, nil
}

// trusts reports whether a sender may speak for the child. It goes by the user as
// well as the tree, since a tool such as socat has exited by the time that its message is read.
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

// apply needs mu held.
func (n *notifySocket) apply(said notification, tree proc.Tree) {
	if said == (notification{}) {
		return
	}
	if said.mainPID != 0 {
		if err := n.nominate(said.mainPID, tree); err != nil {
			n.h.warn(n.id, fmt.Errorf("MAINPID=%d is ignored: %w", said.mainPID, err))
		}
	}
	n.ready = n.ready || said.ready
	n.status = cmp.Or(said.status, n.status)
	if said.extension > 0 {
		n.extendedAt = time.Now()
		n.extendedTo = n.extendedAt.Add(said.extension)
	}
	w := &n.watchdog
	before := w.watchdogTerms
	w.hear(said, now())
	// A look at the route reads a long table, and the route seldom changes. So the looks get rarer.
	if said.ping && w.period() > 0 && bits.OnesCount64(w.pings) == 1 {
		w.Route = n.route()
	}
	if w.watchdogTerms != before && (w.period() > 0 || w.Triggered) {
		n.h.storeWatchdog(n.id, w.watchdogTerms)
	}
	close(n.changed)
	n.changed = make(chan struct{})
}

// route finds out how the ping that has just come was sent. It needs mu held.
// A look that fails gives routeConnected, on which no child is stopped for silence alone.
func (n *notifySocket) route() route {
	for _, box := range n.inboxes {
		var socket unix.Stat_t
		var statErr error
		if err := box.raw.Control(func(fd uintptr) { statErr = unix.Fstat(int(fd), &socket) }); err != nil || statErr != nil {
			return routeConnected
		}
		if connected, err := sockdiag.HasPeers(socket.Ino); connected || err != nil {
			return routeConnected
		}
	}
	return routeByPath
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
		n.main = proc.Identity{} // That process has taken over, and may in turn be succeeded by one that nobody names.
	}
	return n.main, n.changed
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

// whyNotReady is what can be added to the news that no READY=1 has come, or nil.
func (n *notifySocket) whyNotReady() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case n.status != "":
		return fmt.Errorf("its last STATUS= was %.200q", n.status)
	case n.watchdog.adopted:
		return errors.New("it began under an earlier daemon, so its READY=1 may have been lost")
	}
	return nil
}

// Extension is the time that the child of id has asked to be given, if it has asked since then.
func (h *Host) Extension(id string, since time.Time) (until time.Time) {
	if n := h.lookUpTracked(id).notify; n != nil {
		n.catchUp()
		n.mu.Lock()
		defer n.mu.Unlock()
		if !n.extendedAt.Before(since) {
			return n.extendedTo
		}
	}
	return until
}

func (n *notifySocket) close() {
	n.mu.Lock()
	n.closed = true
	inboxes := n.inboxes
	n.mu.Unlock()
	// With the file gone first, nothing more comes by path, and what has come is stored for the next daemon.
	_ = unix.Unlink(n.path)
	n.catchUp()
	for _, box := range inboxes {
		_ = box.conn.Close()
	}
	n.readers.Wait()
}
