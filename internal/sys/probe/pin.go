package probe

import (
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Pinned calls use with a path that means, for the whole call, the file that
// path meant at its start.
//
// Root must not be led by a service's user to what that user could not reach.
// So it follows a link of another user only to something of the same user.
func Pinned(path string, use func(pinned string) error) error {
	if os.Geteuid() != 0 {
		return use(path)
	}
	fd, _, err := walk(unix.AT_FDCWD, path, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	return use(fmt.Sprint("/proc/self/fd/", fd))
}

const pathOnly = unix.O_PATH | unix.O_CLOEXEC

func walk(from int, path string, depth int) (fd int, info unix.Stat_t, err error) {
	fd, err = unix.Openat2(from, path, &unix.OpenHow{Flags: pathOnly, Resolve: unix.RESOLVE_NO_SYMLINKS})
	if err == nil {
		err = unix.Fstat(fd, &info)
		return fd, info, err
	}
	const maxLinks = 8
	if depth > maxLinks {
		return -1, info, unix.ELOOP
	}
	start := "."
	if strings.HasPrefix(path, "/") {
		start = "/"
	}
	fd, info, err = step(from, start, depth)
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && err == nil {
			dir := fd
			fd, info, err = step(dir, name, depth)
			_ = unix.Close(dir)
		}
	}
	return fd, info, err
}

// step opens one name in a directory.
func step(dir int, name string, depth int) (fd int, info unix.Stat_t, err error) {
	fd, err = unix.Openat(dir, name, pathOnly|unix.O_NOFOLLOW, 0)
	if err != nil {
		return -1, info, err
	}
	err = unix.Fstat(fd, &info)
	if err == nil && info.Mode&unix.S_IFMT != unix.S_IFLNK {
		return fd, info, nil
	}
	link := fd
	owner := info.Uid
	defer unix.Close(link)
	var filesystem unix.Statfs_t
	if err != nil {
		return -1, info, err
	} else if unix.Fstatfs(link, &filesystem) == nil && filesystem.Type == unix.PROC_SUPER_MAGIC {
		// The text of a link such as /proc/PID/root is no path, so the kernel has to follow it.
		fd, err = unix.Openat(dir, name, pathOnly, 0)
		if err == nil {
			err = unix.Fstat(fd, &info)
		}
		return fd, info, err
	}
	target := make([]byte, unix.PathMax)
	size, err := unix.Readlinkat(link, "", target)
	if err == nil {
		fd, info, err = walk(dir, string(target[:size]), depth+1)
	}
	if err == nil && owner != 0 && info.Uid != owner {
		_ = unix.Close(fd)
		err = fmt.Errorf("%q is a link of uid %d to a file of uid %d, which root does not follow: remove it, or name the real path", name, owner, info.Uid)
	}
	return fd, info, err
}
