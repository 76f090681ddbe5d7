package proc

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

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

type fileID struct{ device, inode uint64 }

func filesOf(paths []string) []fileID {
	var files []fileID
	for _, path := range paths {
		var info unix.Stat_t
		if unix.Stat(path, &info) == nil {
			files = append(files, fileID{info.Dev, info.Ino})
		}
	}
	return files
}

// holdsAny reports whether pid shares the lock on one of files. Merely having
// one open, as `tail -f` on a log does, is not enough.
func holdsAny(pid int, files []fileID) bool {
	return len(files) > 0 && anyDescriptor(pid, func(fd, _ string) bool {
		// Ask about the lock first: a stat could hang on someone's network mount.
		details, _ := readProc(pid, "fdinfo/"+fd)
		var info unix.Stat_t
		return bytes.Contains(details, []byte("OFDLCK")) &&
			unix.Stat(fmt.Sprintf("/proc/%d/fd/%s", pid, fd), &info) == nil &&
			slices.Contains(files, fileID{info.Dev, info.Ino})
	})
}

// HasOpen reports whether the process shares the witness at path.
func HasOpen(process Identity, path string) bool {
	return holdsAny(process.PID, filesOf([]string{path}))
}

func anyDescriptor(pid int, match func(fd, target string) bool) bool {
	dir := "/proc/" + strconv.Itoa(pid) + "/fd/"
	fds, _ := dirNames(dir) // not ours to read, or gone
	return slices.ContainsFunc(fds, func(fd string) bool {
		target, err := os.Readlink(dir + fd)
		return err == nil && match(fd, target)
	})
}

// SocketHolders lists the visible processes that have the socket listening at
// path open. It is slow, and is for when the one that called listen has gone.
func SocketHolders(path string) ([]Identity, error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return nil, err
	}
	const listening = "00010000"
	var targets []string
	for row := range strings.Lines(string(table)) {
		if fields := strings.Fields(row); len(fields) > 7 && fields[3] == listening && strings.HasSuffix(row, " "+path+"\n") {
			targets = append(targets, "socket:["+fields[6]+"]")
		}
	}
	if len(targets) == 0 {
		return nil, nil
	}
	pids, err := allPIDs()
	if err != nil {
		return nil, err
	}
	return confirm(pids, func(pid int) bool {
		return anyDescriptor(pid, func(_, target string) bool { return slices.Contains(targets, target) })
	})
}
