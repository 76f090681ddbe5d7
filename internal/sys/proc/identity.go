// Package proc starts, finds, watches and signals trees of processes.
//
// Every look has three answers: there, gone, or an error, which means that it
// cannot tell and must never be taken for gone.
package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ErrGone says that a process has ended.
var ErrGone = errors.New("the process has ended")

// Identity names one process within one boot. A pid alone does not, since the
// kernel reuses it. The zero Identity is no process.
type Identity struct {
	PID int `json:"pid"`
	// Start is in clock ticks since the boot, which no change of the clock moves.
	Start uint64 `json:"start_ticks"`
}

// Identify returns the identity of the process that has pid now.
func Identify(pid int) (Identity, error) {
	info, err := readStat(pid)
	if errors.Is(err, ErrHidden) {
		if from, _ := originOf(pid); from.spawned.PID == pid {
			return from.spawned, nil
		}
	}
	return Identity{pid, info.start}, err
}

// Runs reports whether some live process has pid now. One that cannot be seen
// is taken to, as is pid 0, which stands for a process outside our namespace.
func Runs(pid int) bool {
	id, err := Identify(pid)
	if err != nil {
		return pid == 0 || !errors.Is(err, ErrGone)
	}
	alive, err := id.Alive()
	return alive || err != nil
}

// tick is USER_HZ, which is part of the kernel's ABI.
const tick = 10 * time.Millisecond

// Now is the present, in the ticks of Identity.Start.
func Now() uint64 {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // which every supported kernel has
	return TicksAt(time.Duration(now.Nano()))
}

// TicksAt is what Now gave at some time after the boot.
func TicksAt(uptime time.Duration) uint64 { return uint64(uptime / tick) }

// Alive reports whether the process still runs. A zombie does not.
func (id Identity) Alive() (bool, error) {
	fd, err := id.open()
	if errors.Is(err, ErrGone) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return true, unix.Close(fd)
}

// Signal signals the process, unless it has ended.
func (id Identity) Signal(signal unix.Signal) error {
	fd, err := id.open()
	if err == nil {
		err = unix.PidfdSendSignal(fd, signal, nil, 0)
		_ = unix.Close(fd)
	}
	if err == nil || errors.Is(err, ErrGone) || errors.Is(err, unix.ESRCH) {
		return nil
	}
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("cannot signal pid %d: %w: another user's process takes CAP_KILL", id.PID, err)
	}
	return fmt.Errorf("cannot signal pid %d: %w", id.PID, err)
}

// Await returns once the process has ended. It waits in the runtime's poller,
// so it costs one descriptor and no thread.
func (id Identity) Await(ctx context.Context) error {
	fd, err := id.open()
	if errors.Is(err, ErrGone) {
		return nil
	}
	if err != nil {
		return err
	}
	_ = unix.SetNonblock(fd, true) // if this fails, so does Read below
	file := os.NewFile(uintptr(fd), "pidfd")
	defer file.Close()
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = file.SetReadDeadline(time.Unix(1, 0)) })()
	if err := raw.Read(func(fd uintptr) bool { return ended(int(fd)) }); err != nil {
		return errors.Join(ctx.Err(), fmt.Errorf("cannot watch pid %d: %w", id.PID, err))
	}
	return nil
}

// open returns a pidfd of the live process, or ErrGone.
func (id Identity) open() (int, error) {
	fd, err := id.openUnreaped()
	if err == nil && ended(fd) {
		_ = unix.Close(fd)
		return -1, ErrGone
	}
	return fd, err
}

// openUnreaped is open that also takes a zombie. The start time is compared
// after opening, so a match proves that the descriptor is its.
func (id Identity) openUnreaped() (int, error) {
	if id.PID <= 0 {
		return -1, ErrGone
	}
	fd, err := unix.PidfdOpen(id.PID, 0)
	// EINVAL and ENOENT mean that the pid is now a thread of something else, unless
	// they come from a seccomp filter, which can give any error.
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) {
		if !exists(id.PID) {
			return -1, ErrGone
		}
		if now, err := Identify(id.PID); errors.Is(err, ErrGone) || err == nil && now != id {
			return -1, ErrGone
		}
	}
	if err != nil {
		return -1, fmt.Errorf("cannot open pid %d: %w", id.PID, err)
	}
	now, err := Identify(id.PID)
	switch {
	case err == nil && now == id:
		return fd, nil
	case err == nil, ended(fd):
		err = ErrGone
	case errors.Is(err, ErrGone):
		err = hidden(id.PID)
	}
	_ = unix.Close(fd)
	return -1, err
}

// IsManager reports whether the process is init or a user's systemd, which
// listen and hold descriptors on behalf of their services.
func (id Identity) IsManager() (bool, error) {
	if id.PID == 1 {
		return true, nil
	}
	info, err := readStat(id.PID)
	if errors.Is(err, ErrGone) {
		return false, nil
	}
	return info.name == "systemd" && info.start == id.Start, err
}

// UID returns the process's real user ID.
func (id Identity) UID() (uint32, error) {
	row, err := statusRow(id.PID, "Uid")
	if err != nil {
		return 0, err
	}
	var uid uint32
	_, err = fmt.Sscan(row, &uid)
	return uid, err
}

// ended is true once every thread has exited, whether or not it was reaped.
func ended(pidfd int) bool {
	for {
		fds := []unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}
		if _, err := unix.Poll(fds, 0); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents&unix.POLLIN != 0
		}
	}
}
