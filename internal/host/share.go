package host

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/dynuser"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// makeSocketDir gives the child a directory that it can write to, and that
// only the access group can also enter.
func (h *Host) makeSocketDir(id string, life record.Life, credential *syscall.Credential) error {
	if err := os.MkdirAll(h.dir.SocketDir(id), 0o700); err != nil {
		return err
	}
	if credential == nil {
		return h.shareDir(id, os.Geteuid(), life.AccessGroup)
	}
	return cmp.Or(h.openToSearch(), h.shareDir(id, int(credential.Uid), life.AccessGroup))
}

func (h *Host) shareDir(id string, uid int, group string) error {
	gid, mode := -1, fs.FileMode(0o700)
	if group != "" {
		number, err := GroupID(group)
		if err := cmp.Or(err, h.openToSearch()); err != nil {
			return err
		}
		gid, mode = int(number), 0o710
	}
	dir := h.dir.SocketDir(id)
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	if err := changeOwner(info, uid, gid, func(uid, gid int) error { return os.Chown(dir, uid, gid) }); err != nil {
		return err
	}
	if info.Mode()&^fs.ModeDir == mode {
		return nil
	}
	return os.Chmod(dir, mode)
}

// changeOwner calls chown only if that would change the file, because a hardened
// unit may kill the daemon for the call. As in chown(2), -1 leaves an ID as it is.
func changeOwner(file fs.FileInfo, uid, gid int, chown func(uid, gid int) error) error {
	has, known := file.Sys().(*syscall.Stat_t)
	if known && (uid == -1 || uid == int(has.Uid)) && (gid == -1 || gid == int(has.Gid)) {
		return nil
	}
	err := seccomp.Chown.Check()
	if err == nil {
		err = chown(uid, gid)
	}
	if errors.Is(err, seccomp.ErrForbidden) || errors.Is(err, unix.EPERM) {
		return fmt.Errorf("cannot give a file to a service's user or the access group: %w: allow the daemon chown and CAP_CHOWN", err)
	}
	return err
}

func (h *Host) openToSearch() error {
	return cmp.Or(OpenToSearch(string(h.dir)), OpenToSearch(h.dir.Sockets()))
}

// OpenToSearch lets others reach what they know to be in dir, but not list it.
func OpenToSearch(dir string) error {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&0o011 == 0o011 {
		return err
	}
	return os.Chmod(dir, info.Mode()|0o011)
}

// Share opens a live child's socket to its access group, or with none closes it again.
func (h *Host) Share(id string, life record.Life) error {
	if err := h.shareDir(id, -1, life.AccessGroup); err != nil || life.Ready.Kind != spec.ReadySocket {
		return err
	}
	return shareSocket(life, life.Leader())
}

func shareSocket(life record.Life, listener proc.Identity) error {
	uid, err := listener.UID()
	if err != nil {
		return err
	}
	return changeSocket(life.Socket, uid, func(pinned string, mode uint32) error {
		if life.AccessGroup == "" {
			return unix.Chmod(pinned, mode&^0o070)
		}
		gid, err := GroupID(life.AccessGroup)
		if err != nil {
			return err
		}
		info, err := os.Stat(pinned)
		if err != nil {
			return err
		}
		if err := changeOwner(info, -1, int(gid), func(uid, gid int) error { return unix.Chown(pinned, uid, gid) }); err != nil {
			return err
		}
		return unix.Chmod(pinned, mode|0o060)
	})
}

// shareNotify lets the child of a root daemon send to its notify socket. One that may turn into any user
// needs it open to all, and it is the sender that is checked. A dynamic user has it to itself.
func (h *Host) shareNotify(id, path string) error {
	var dir unix.Stat_t
	private := unix.Stat(h.dir.SocketDir(id), &dir) == nil && dynuser.Is(dir.Uid)
	return cmp.Or(h.openToSearch(), changeSocket(path, 0, func(pinned string, _ uint32) error {
		if !private {
			return unix.Chmod(pinned, 0o666)
		}
		info, err := os.Stat(pinned)
		if err != nil {
			return err
		}
		// It stays root's, so that the tenant cannot open it to others.
		if err := changeOwner(info, -1, int(dir.Uid), func(uid, gid int) error { return unix.Chown(pinned, uid, gid) }); err != nil {
			return err
		}
		return unix.Chmod(pinned, 0o660)
	}))
}

// changeSocket goes through a descriptor, since the child may control the
// directory, and could swap the path for a link to any file.
func changeSocket(path string, owner uint32, change func(pinned string, mode uint32) error) error {
	return probe.Pinned(filepath.Dir(path), func(dir string) error {
		fd, err := unix.Open(filepath.Join(dir, filepath.Base(path)), unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		var socket unix.Stat_t
		if err := unix.Fstat(fd, &socket); err != nil {
			return err
		}
		if socket.Mode&unix.S_IFMT != unix.S_IFSOCK || socket.Uid != owner || socket.Nlink != 1 {
			return errors.New("it is not the child's own socket")
		}
		return change(fmt.Sprint("/proc/self/fd/", fd), socket.Mode&0o777)
	})
}
