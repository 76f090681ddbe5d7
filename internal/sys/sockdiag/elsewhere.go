package sockdiag

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// ConnectedElsewhere reports whether another network namespace has a connection that
// was accepted at one of the names, even one whose client has gone. It covers the
// namespaces of the processes in /proc, and needs no right over any of them.
func ConnectedElsewhere(names ...string) (bool, error) {
	var table unix.Stat_t
	if err := unix.Stat(ownTables+"unix", &table); err != nil {
		return false, &fs.PathError{Op: "stat", Path: ownTables + "unix", Err: err}
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return false, err
	}
	// The table of one namespace has the same inode under every process.
	seen := map[uint64]bool{table.Ino: true}
	for _, entry := range entries {
		if _, err := strconv.Atoi(entry.Name()); err != nil {
			continue
		}
		dir := "/proc/" + entry.Name() + "/net/"
		err := unix.Stat(dir+"unix", &table)
		if err == nil && seen[table.Ino] {
			continue
		}
		var rows []unixRow
		if err == nil {
			rows, err = readUnixRows(dir)
		}
		switch {
		case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ESRCH), errors.Is(err, unix.ENXIO): // the process has ended
		case err != nil:
			return false, fmt.Errorf("cannot list the sockets of pid %s: %w", entry.Name(), err)
		case slices.ContainsFunc(rows, func(row unixRow) bool { return row.connected && slices.Contains(names, row.name) }):
			return true, nil
		default:
			seen[table.Ino] = true
		}
	}
	return false, nil
}
