package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// ErrSurvivor says that a spawn was refused because of an earlier process.
var ErrSurvivor = errors.New("a process from an earlier start still runs")

// OpenWitness opens path for appending and locks it. The kernel keeps the lock
// while any process has a copy of the descriptor, so a child that inherits it
// testifies to its own life. It is an open-file-description lock rather than a
// flock because those can be tested without being taken.
func OpenWitness(path string) (*os.File, error) {
	file, err := atomicfile.Open(path, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT)
	if err != nil {
		return nil, err
	}
	err = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	if err == nil {
		return file, nil
	}
	_ = file.Close()
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return nil, fmt.Errorf("%w: it has %s open", ErrSurvivor, path)
	}
	return nil, fmt.Errorf("cannot lock %s: %w", path, err)
}

// Locked reports whether a witness is held on any of paths. It takes no lock.
func Locked(paths ...string) (bool, error) {
	for _, path := range paths {
		file, err := atomicfile.Open(path, unix.O_RDONLY)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return false, err
		}
		test := unix.Flock_t{Type: unix.F_RDLCK}
		err = unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &test)
		_ = file.Close()
		if err != nil || test.Type != unix.F_UNLCK {
			return err == nil, err
		}
	}
	return false, nil
}

// outputMark tells the descriptor that a child was given from that of anyone
// else who appends to the file. It has no other effect on a file that is only written.
const outputMark = unix.O_NOATIME

// OpenOutput opens path as a tree's Output. It takes no lock, since programs
// such as make lock their stdout, and would wait for ours for ever.
func OpenOutput(path string) (*os.File, error) {
	// Whoever trims or rotates the file has it open for a moment.
	for pause := time.Millisecond; ; pause *= 2 {
		written, err := hasWriter(path)
		if err != nil && !errors.Is(err, errNoLeases) {
			return nil, err
		}
		if !written {
			break
		}
		if pause > 16*time.Millisecond {
			return nil, fmt.Errorf("%w: it has %s open", ErrSurvivor, path)
		}
		time.Sleep(pause)
	}
	const flags = unix.O_WRONLY | unix.O_APPEND | unix.O_CREAT
	file, err := atomicfile.Open(path, flags|outputMark)
	if errors.Is(err, unix.EPERM) {
		return atomicfile.Open(path, flags) // only its owner may set the mark
	}
	return file, err
}

var errNoLeases = errors.New("the kernel does not say whether the file is open")

// hasWriter reports whether any process, seen or not, has path open for
// writing. The kernel refuses a read lease on such a file.
func hasWriter(path string) (bool, error) {
	file, err := atomicfile.Open(path, unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer file.Close()
	switch _, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK); {
	case errors.Is(err, unix.EAGAIN):
		return true, nil
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EACCES), errors.Is(err, unix.ENOSYS):
		return false, errNoLeases
	case err == nil:
		// Closing would not do, if a fork has a copy of the descriptor just now.
		_, _ = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
	}
	return false, err
}
