package doctor

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/daemon"
)

// site is the state directory, or the directory that it would be made in.
func (e exam) site() string {
	path := string(e.Dir)
	for path != "/" && unix.Access(path, unix.F_OK) != nil {
		path = filepath.Dir(path)
	}
	return path
}

// directory foretells what daemon.PrepareDir would refuse, without making anything.
func (e exam) directory() Finding {
	const another = "choose another with --dir or HOLDFAST_DIR"
	site := e.site()
	exists := site == string(e.Dir)
	var info unix.Stat_t
	switch err := unix.Stat(site, &info); {
	case err != nil:
		return broken(fmt.Sprintf("cannot use %s: %v", site, err), another)
	case info.Mode&unix.S_IFMT != unix.S_IFDIR:
		return broken(site+" is not a directory", another)
	case e.Status.Daemon != nil || e.silent != nil || e.unit != nil:
	case exists && int(info.Uid) != os.Geteuid() && info.Uid != 0:
		return broken(fmt.Sprintf("%s belongs to uid %d, and has no daemon", site, info.Uid), "run holdfast as that user, or "+another)
	case unix.Access(site, unix.W_OK) != nil:
		return broken("this user cannot write to "+site, "run holdfast as its owner, or "+another)
	case exists && info.Mode&unix.S_ISVTX != 0 && info.Mode&0o002 != 0:
		return broken(site+" is shared with every user", another)
	}
	if !exists {
		return okf("%s will be made when it is needed", e.Dir)
	}
	return okf("%s", e.Dir)
}

func (e exam) filesystem() Finding {
	if kind := daemon.NetworkFilesystem(string(e.Dir)); kind != "" {
		return broken("the state directory is on a network filesystem: "+kind, "choose a local one with --dir or HOLDFAST_DIR")
	}
	var info unix.Statfs_t
	if unix.Statfs(e.site(), &info) == nil && (uint32(info.Type) == unix.TMPFS_MAGIC || uint32(info.Type) == unix.RAMFS_MAGIC) {
		return warning("the state directory is in memory, so orders and runs do not survive a reboot", "choose one on a disk with --dir or HOLDFAST_DIR")
	}
	return okf("local")
}

func (e exam) freeSpace() Finding {
	const fix = "free some space; `holdfast prune` removes the output of dormant IDs"
	var info unix.Statfs_t
	if err := unix.Statfs(e.site(), &info); err != nil {
		return warning("cannot tell: "+err.Error(), "check the filesystem of "+e.site())
	}
	switch mebibytes := info.Bavail * uint64(info.Bsize) >> 20; {
	case info.Blocks == 0:
		return okf("the filesystem states no size")
	case info.Files > 0 && info.Ffree < 16:
		return broken("the filesystem has run out of inodes, and nothing is spawned without a record", fix)
	case mebibytes == 0:
		return broken("less than 1 MiB is free, and nothing is spawned without a record", fix)
	case mebibytes < 100:
		return warning(fmt.Sprintf("only %d MiB is free, and each ID may use 10 for its output", mebibytes), fix)
	default:
		return okf("%d MiB", mebibytes)
	}
}
