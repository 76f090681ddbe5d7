package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/seccomp"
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

// OpenOutput opens path as a tree's Output. As a rule that takes no lock,
// since programs such as make lock their stdout, and would wait for ours for ever.
// If the tree is OutputLocked it takes a shared flock, which only an exclusive flock through
// another descriptor waits for.
func OpenOutput(path string, locked bool) (*os.File, error) {
	tree := Tree{Output: path, OutputLocked: locked}
	leased, err := tree.awaitNoWriter()
	if err != nil {
		return nil, err
	}
	const flags = unix.O_WRONLY | unix.O_APPEND | unix.O_CREAT
	file, err := atomicfile.Open(path, flags|outputMark)
	if errors.Is(err, unix.EPERM) {
		// Only its owner may set the mark, and without that no search finds the descriptor.
		if !leased && !tree.OutputLocked {
			return nil, fmt.Errorf("%s belongs to another user, so nothing would show who writes to it: chown or remove it", path)
		}
		file, err = atomicfile.Open(path, flags)
	}
	if err != nil || !tree.OutputLocked {
		return file, err
	}
	if err := briefly(func() error { return unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB) }); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("cannot lock %s: %w", path, err)
	}
	return file, nil
}

// awaitNoWriter is ErrSurvivor if the output is in use. Leased says whether a lease showed that it is not.
func (tree Tree) awaitNoWriter() (leased bool, err error) {
	err = briefly(func() error {
		written, err := tree.Held()
		if written {
			return unix.EAGAIN
		}
		return err
	})
	switch {
	case errors.Is(err, errNoLeases):
		return false, nil
	case errors.Is(err, unix.EAGAIN):
		return false, fmt.Errorf("%w: it has %s open", ErrSurvivor, tree.Output)
	}
	return err == nil, err
}

// briefly tries again after EAGAIN. Whoever trims, rotates or tests a file has it for a moment.
func briefly(try func() error) error {
	for pause := time.Millisecond; ; pause *= 2 {
		if err := try(); !errors.Is(err, unix.EAGAIN) || pause > 16*time.Millisecond {
			return err
		}
		time.Sleep(pause)
	}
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
	return isWritten(file)
}

func isWritten(file *os.File) (bool, error) {
	if err := seccomp.Lease.Check(); err != nil {
		return false, fmt.Errorf("%w: %w", errNoLeases, err)
	}
	err := tryLease(file)
	var owner unix.Stat_t
	if errors.Is(err, unix.EACCES) && unix.Fstat(int(file.Fd()), &owner) == nil {
		_ = asOwnerOf(&owner, func() { err = tryLease(file) }) // or else the refusal stands
	}
	switch {
	case err == nil, errors.Is(err, unix.ENOMEM):
		return false, err
	case errors.Is(err, unix.EAGAIN):
		return true, nil
	}
	return false, fmt.Errorf("%w: %w", errNoLeases, err)
}

func tryLease(file *os.File) error {
	_, err := unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		// Closing would not do, if a fork has a copy of the descriptor just now.
		_, _ = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
	}
	return err
}

// flocked reports whether any process has a flock on path. The only test is to take one.
func flocked(path string) (bool, error) {
	file, err := atomicfile.Open(path, unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer file.Close()
	switch err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); {
	case errors.Is(err, unix.EAGAIN):
		return true, nil
	case err != nil:
		return false, &fs.PathError{Op: "flock", Path: path, Err: err}
	}
	return false, unix.Flock(int(file.Fd()), unix.LOCK_UN)
}
