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

// Network names a network namespace by the inode of its table of Unix sockets, which
// is the same under each of its processes. Reading it takes no right over any of them.
type Network uint64

// OwnNetwork returns the namespace that the other functions of this package look at.
func OwnNetwork() (Network, error) { return networkAt(ownTables) }

func tablesOf(pid int) string { return "/proc/" + strconv.Itoa(pid) + "/net/" }

func networkAt(dir string) (Network, error) {
	var table unix.Stat_t
	if err := unix.Stat(dir+"unix", &table); err != nil {
		return 0, &fs.PathError{Op: "stat", Path: dir + "unix", Err: err}
	}
	return Network(table.Ino), nil
}

// eachOtherNetwork calls read once for each namespace but ours that one of the processes is in.
func eachOtherNetwork(pids []int, read func(network Network, dir string) error) error {
	own, err := OwnNetwork()
	if err != nil {
		return err
	}
	seen := map[Network]bool{own: true}
	for _, pid := range pids {
		network, err := networkAt(tablesOf(pid))
		if err == nil && !seen[network] {
			err = read(network, tablesOf(pid))
		}
		switch {
		case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ESRCH), errors.Is(err, unix.ENXIO): // the process has ended
		case err != nil:
			return fmt.Errorf("cannot list the sockets of pid %d: %w", pid, err)
		default:
			seen[network] = true
		}
	}
	return nil
}

func allPIDs() (pids []int, err error) {
	entries, err := os.ReadDir("/proc")
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids, err
}

// OtherNetworks lists the namespaces of the processes, leaving out our own.
func OtherNetworks(pids []int) (networks []Network, err error) {
	err = eachOtherNetwork(pids, func(network Network, _ string) error {
		networks = append(networks, network)
		return nil
	})
	return networks, err
}

// TCPElsewhere is TCP for the namespaces of the processes, leaving out our own.
func TCPElsewhere(pids []int, states States) (sockets []TCPSocket, err error) {
	err = eachOtherNetwork(pids, func(_ Network, dir string) error {
		found, err := tcpFromProc(dir, states)
		sockets = append(sockets, found...)
		return err
	})
	return sockets, err
}

// UnixEverywhere lists the Unix sockets of each namespace that has a process in /proc,
// ours included. They come without their files.
func UnixEverywhere() (map[Network][]UnixSocket, error) {
	own, err := OwnNetwork()
	if err != nil {
		return nil, err
	}
	pids, err := allPIDs()
	if err != nil {
		return nil, err
	}
	rows, isPeerless, err := readOwnUnixRows(ownTables)
	if err != nil {
		return nil, err
	}
	sockets := map[Network][]UnixSocket{own: socketsOf(rows, isPeerless)}
	err = eachOtherNetwork(pids, func(network Network, dir string) error {
		rows, err := readUnixRows(dir)
		sockets[network] = socketsOf(rows, isPeerless)
		return err
	})
	return sockets, err
}

// ConnectedElsewhere reports whether another network namespace has a connection that
// was accepted at one of the names, even one whose client has gone. It covers the
// namespaces of the processes in /proc.
func ConnectedElsewhere(names ...string) (connected bool, err error) {
	pids, err := allPIDs()
	if err != nil {
		return false, err
	}
	err = eachOtherNetwork(pids, func(_ Network, dir string) error {
		rows, err := readUnixRows(dir)
		connected = connected || slices.ContainsFunc(rows, func(row unixRow) bool { return row.connected && slices.Contains(names, row.name) })
		return err
	})
	if connected {
		return true, nil
	}
	return false, err
}
