// Package proc starts, finds, watches and signals trees of processes.
package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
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
	return Identity{pid, info.start}, err
}

// Runs reports whether some live process has pid now. Pid 0, a process outside
// our namespace, is taken to.
func Runs(pid int) bool {
	id, err := Identify(pid)
	alive, _ := id.Alive()
	return pid == 0 || err == nil && alive
}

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

// open returns a pidfd of the live process, or ErrGone. The start time is
// compared after opening, so a match proves that the descriptor is its.
func (id Identity) open() (int, error) {
	if id.PID <= 0 {
		return -1, ErrGone
	}
	fd, err := unix.PidfdOpen(id.PID, 0)
	// EINVAL and ENOENT mean that the pid is now a thread of something else.
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) {
		return -1, ErrGone
	}
	if err != nil {
		return -1, fmt.Errorf("cannot open pid %d: %w", id.PID, err)
	}
	info, err := readStat(id.PID)
	switch {
	case ended(fd), err == nil && info.start != id.Start:
		err = ErrGone
	case errors.Is(err, ErrGone):
		err = fmt.Errorf("pid %d runs, but /proc hides it", id.PID)
	case err == nil:
		return fd, nil
	}
	_ = unix.Close(fd)
	return -1, err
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

type stat struct {
	parent int
	start  uint64
}

func readStat(pid int) (stat, error) {
	data, err := readProc(pid, "stat")
	if err != nil {
		return stat{}, err
	}
	// The command's name, in parentheses, may hold anything; the state follows it.
	fields := bytes.Fields(data[bytes.LastIndexByte(data, ')')+1:])
	if len(fields) < 20 {
		return stat{}, fmt.Errorf("cannot understand /proc/%d/stat", pid)
	}
	parent, parentErr := strconv.Atoi(string(fields[1]))
	start, startErr := strconv.ParseUint(string(fields[19]), 10, 64)
	return stat{parent, start}, errors.Join(parentErr, startErr)
}

// readProc reads a short file about a process, or returns ErrGone.
func readProc(pid int, name string) ([]byte, error) {
	path := "/proc/" + strconv.Itoa(pid) + "/" + name
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		defer unix.Close(fd)
		data := make([]byte, 2048)
		var n int
		if n, err = unix.Read(fd, data); err == nil && n < len(data) {
			return data[:n], nil
		} else if err == nil {
			return os.ReadFile(path)
		}
	}
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) {
		return nil, ErrGone
	}
	return nil, fmt.Errorf("cannot read %s: %w", path, err)
}
