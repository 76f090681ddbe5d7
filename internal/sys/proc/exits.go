package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Status is how a process ended, if that is Known.
type Status struct {
	unix.WaitStatus
	Known bool
}

// exits learns how processes end, whether or not they are our children. Each
// costs one descriptor, and all share one goroutine.
type exits struct {
	poller *os.File
	done   chan struct{}

	mu      sync.Mutex
	watched map[Identity]*watched
	byPidfd map[int32]*watched
	// orphans are the last that were reaped before anyone asked about them.
	orphans [256]orphan
	next    int
}

type watched struct {
	id Identity
	// pidfd is -1 until someone waits, and after the end.
	pidfd  int
	ended  chan struct{}
	over   bool
	status Status
}

type orphan struct {
	id     Identity
	status Status
}

func newExits() (*exits, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("cannot watch processes: %w", err)
	}
	_ = unix.SetNonblock(fd, true) // so that it waits in the runtime's poller
	e := &exits{poller: os.NewFile(uintptr(fd), "exits"), done: make(chan struct{}), watched: map[Identity]*watched{}, byPidfd: map[int32]*watched{}}
	raw, err := e.poller.SyscallConn()
	if err != nil {
		return nil, err
	}
	go func() {
		defer close(e.done)
		_ = raw.Read(func(fd uintptr) bool { e.drain(int(fd)); return false }) // until close
	}()
	return e, nil
}

func (e *exits) drain(epoll int) {
	var events [32]unix.EpollEvent
	for {
		n, err := unix.EpollWait(epoll, events[:], 0)
		if n <= 0 && !errors.Is(err, unix.EINTR) {
			return
		}
		e.mu.Lock()
		for _, event := range events[:max(n, 0)] {
			// The descriptor may be another's by now.
			if w := e.byPidfd[event.Fd]; w != nil && ended(w.pidfd) {
				e.settle(w, statusOf(w.id, w.pidfd))
			}
		}
		e.mu.Unlock()
	}
}

func (e *exits) close() {
	e.mu.Lock()
	for _, w := range e.byPidfd {
		e.closePidfd(w)
	}
	e.mu.Unlock()
	_ = e.poller.Close()
	<-e.done
}

// Watch begins to watch a process, so that its status is known however soon it ends.
func (p *Parent) Watch(id Identity) error {
	_, err := p.exits.watch(id)
	return err
}

// Ended returns a channel that is closed once the process has ended.
func (p *Parent) Ended(id Identity) (<-chan struct{}, error) {
	w, err := p.exits.watch(id)
	return w.ended, err
}

// Await returns once the process has ended. One that has, answers even if ctx has ended too.
func (p *Parent) Await(ctx context.Context, id Identity) (Status, error) {
	w, err := p.exits.watch(id)
	if err != nil {
		return Status{}, err
	}
	select {
	case <-w.ended:
	case <-ctx.Done():
	}
	p.exits.mu.Lock()
	defer p.exits.mu.Unlock()
	if !w.over {
		return Status{}, ctx.Err()
	}
	return w.status, nil
}

// Forget drops what is kept about a process. Nobody may still wait for it.
func (p *Parent) Forget(id Identity) {
	e := p.exits
	e.mu.Lock()
	defer e.mu.Unlock()
	if w := e.watched[id]; w != nil {
		e.closePidfd(w)
		delete(e.watched, id)
	}
}

// expect keeps the status of a child of ours, which takes no descriptor.
func (e *exits) expect(id Identity) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.entry(id)
}

func (e *exits) watch(id Identity) (*watched, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	w := e.entry(id)
	if !w.over && w.pidfd < 0 {
		if err := e.openPidfd(w); errors.Is(err, ErrGone) {
			e.settle(w, e.orphanStatus(id))
		} else if err != nil {
			return w, err
		}
	}
	if !w.over && ended(w.pidfd) {
		e.settle(w, statusOf(id, w.pidfd))
	}
	return w, nil
}

// reapOne reaps a child that has ended, and reports whether there was one.
func (e *exits) reapOne() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	// Only until it is reaped does it have an identity.
	var info unix.Siginfo
	if unix.Waitid(unix.P_ALL, 0, &info, unix.WEXITED|unix.WNOHANG|unix.WNOWAIT, nil) != nil || info.Signo == 0 {
		return false
	}
	pid := pidIn(&info)
	id, err := Identify(pid)
	if err != nil {
		id = e.lastWatched(pid)
	}
	status := reap(pid)
	if w := e.watched[id]; w == nil {
		e.orphans[e.next] = orphan{id, status}
		e.next = (e.next + 1) % len(e.orphans)
	} else if !w.over {
		e.settle(w, status)
	}
	return true
}

// pidIn returns the pid that waitid has found, which x/sys does not name.
func pidIn(info *unix.Siginfo) int {
	return int((*struct {
		_   [3]int32
		_   [0]uintptr
		pid int32
	})(unsafe.Pointer(info)).pid)
}

// The methods below need e.mu held.

func (e *exits) entry(id Identity) *watched {
	w := e.watched[id]
	if w == nil {
		w = &watched{id: id, pidfd: -1, ended: make(chan struct{})}
		e.watched[id] = w
	}
	return w
}

func (e *exits) openPidfd(w *watched) error {
	pidfd, err := w.id.openUnreaped()
	if err != nil {
		return err
	}
	if err := e.control(unix.EPOLL_CTL_ADD, pidfd); err != nil {
		_ = unix.Close(pidfd)
		return fmt.Errorf("cannot watch pid %d: %w", w.id.PID, err)
	}
	w.pidfd = pidfd
	e.byPidfd[int32(pidfd)] = w
	return nil
}

func (e *exits) closePidfd(w *watched) {
	if w.pidfd >= 0 {
		_ = e.control(unix.EPOLL_CTL_DEL, w.pidfd) // closing would not, while a fork has a copy
		_ = unix.Close(w.pidfd)
		delete(e.byPidfd, int32(w.pidfd))
		w.pidfd = -1
	}
}

func (e *exits) control(operation, pidfd int) (err error) {
	raw, rawErr := e.poller.SyscallConn()
	if rawErr == nil {
		rawErr = raw.Control(func(epoll uintptr) {
			err = unix.EpollCtl(int(epoll), operation, pidfd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(pidfd)})
		})
	}
	return errors.Join(rawErr, err)
}

func (e *exits) settle(w *watched, status Status) {
	e.closePidfd(w)
	w.over = true
	w.status = status
	close(w.ended)
}

func (e *exits) orphanStatus(id Identity) Status {
	for _, reaped := range &e.orphans {
		if reaped.id == id && id.PID > 0 {
			return reaped.status
		}
	}
	return Status{}
}

// lastWatched stands in for /proc when there is no descriptor to read it with.
func (e *exits) lastWatched(pid int) (last Identity) {
	for id := range e.watched {
		if id.PID == pid && id.Start >= last.Start {
			last = id
		}
	}
	return last
}

// statusOf asks in turn for a child of ours, for another's zombie, and for one
// that its parent has reaped, which takes Linux 6.15.
func statusOf(id Identity, pidfd int) Status {
	if unreaped := !errors.Is(unix.PidfdSendSignal(pidfd, 0, nil, 0), unix.ESRCH); unreaped {
		if status := reap(id.PID); status.Known {
			return status
		}
		if info, err := readStat(id.PID); err == nil && info.start == id.Start && info.status.Known {
			return info.status
		}
	}
	info := unix.PidfdInfo{Mask: unix.PIDFD_INFO_EXIT}
	known := unix.IoctlPidfdInfo(pidfd, &info) == nil && info.Mask&unix.PIDFD_INFO_EXIT != 0
	return Status{unix.WaitStatus(info.Exit_code), known}
}

func reap(pid int) (status Status) {
	origins.Delete(pid)
	reaped, _ := unix.Wait4(pid, &status.WaitStatus, unix.WNOHANG, nil)
	status.Known = reaped == pid
	return status
}
