package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// PrepareDir creates the state directory, and refuses one that cannot keep the promise.
func PrepareDir(dir places.Dir) error {
	path := string(dir)
	if kind := NetworkFilesystem(path); kind != "" {
		return refuse.With(ipc.KindInvalid,
			"%s is on a network filesystem (%s), where a lock can be lost and another host's processes cannot be seen: choose a local --dir", dir, kind)
	}
	// The parents are as any program would make them, whatever our own umask.
	mask := unix.Umask(0o022)
	err := os.MkdirAll(filepath.Dir(path), 0o755)
	unix.Umask(mask)
	if err == nil {
		err = os.MkdirAll(path, 0o700)
	}
	var info fs.FileInfo
	if err == nil {
		info, err = os.Stat(path)
	}
	if err != nil {
		return fmt.Errorf("cannot use the state directory: %w: choose another with --dir", err)
	}
	// Whoever can write here can leave an order to run any command.
	switch owner := int(info.Sys().(*syscall.Stat_t).Uid); {
	case owner != os.Geteuid() && owner != 0:
		return refuse.With(ipc.KindDenied, "%s belongs to uid %d: start its daemon as that user, or choose another --dir", dir, owner)
	case unix.Access(path, unix.W_OK) != nil:
		return refuse.With(ipc.KindDenied, "access denied: no daemon serves %s, and this user cannot write there to start one", dir)
	case owner == os.Geteuid() && info.Mode()&0o022 != 0 && info.Mode()&fs.ModeSticky == 0:
		return os.Chmod(path, info.Mode()&^0o022)
	case owner == os.Geteuid() && info.Mode()&0o002 != 0:
		return refuse.With(ipc.KindInvalid, "%s is shared with every user: choose a directory inside it as --dir", dir)
	}
	return nil
}

// NetworkFilesystem names the kind of network filesystem that path is or would
// be on, or returns "".
func NetworkFilesystem(path string) string {
	var info unix.Statfs_t
	for errors.Is(unix.Statfs(path, &info), unix.ENOENT) && path != "/" {
		path = filepath.Dir(path)
	}
	if uint32(info.Type) == unix.FUSE_SUPER_MAGIC {
		return remoteFuse(path)
	}
	return remoteKind(uint32(info.Type))
}

func remoteKind(magic uint32) string {
	const lustre, gfs2 = 0x0bd00bd0, 0x01161970
	switch magic {
	case unix.NFS_SUPER_MAGIC:
		return "NFS"
	case unix.SMB_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC:
		return "SMB"
	case unix.CEPH_SUPER_MAGIC:
		return "Ceph"
	case unix.AFS_SUPER_MAGIC, unix.AFS_FS_MAGIC:
		return "AFS"
	case unix.V9FS_MAGIC:
		return "9P"
	case unix.OCFS2_SUPER_MAGIC, gfs2, lustre:
		return "a cluster filesystem"
	}
	return ""
}

// remoteFuse goes by the mount's type, since every FUSE filesystem has one magic number.
func remoteFuse(path string) string {
	var info unix.Stat_t
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil || unix.Stat(path, &info) != nil {
		return ""
	}
	device := fmt.Sprintf(" %d:%d ", unix.Major(info.Dev), unix.Minor(info.Dev))
	for mount := range strings.Lines(string(mounts)) {
		for _, kind := range []string{"sshfs", "glusterfs", "rclone", "s3fs", "gcsfuse", "ceph-fuse", "juicefs"} {
			if strings.Contains(mount, device) && strings.Contains(mount, " - fuse."+kind+" ") {
				return kind
			}
		}
	}
	return ""
}

func inodeOf(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Ino }
