package sockdiag

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ownTables has the tables of our network namespace. Unlike /proc/net, it is also there under ProcSubset=pid.
const ownTables = "/proc/thread-self/net/"

// readTable returns the lines of a table, without its heading.
//
// The kernel hands a table out a page at a time, and skips a row if an earlier one
// goes away in between. So a table that takes several pages is read twice, and
// most rows of the result are then repeated.
func readTable(path string) (lines []string, err error) {
	for range 2 {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		heading, rows, _ := strings.Cut(string(text), "\n")
		if !strings.Contains(strings.ToLower(heading), "inode") {
			return nil, fmt.Errorf("%s is not a table of sockets", path) // a sandbox may mask it with an empty file
		}
		for line := range strings.Lines(rows) {
			lines = append(lines, strings.TrimSuffix(line, "\n"))
		}
		if len(text) < os.Getpagesize()/2 {
			break
		}
	}
	return lines, nil
}

// distinct keeps the first of each set of equal sockets.
func distinct[Socket comparable](all []Socket) (sockets []Socket) {
	seen := make(map[Socket]bool, len(all))
	for _, socket := range all {
		if !seen[socket] {
			seen[socket] = true
			sockets = append(sockets, socket)
		}
	}
	return sockets
}

func tcpFromProc(dir string, states States) (sockets []TCPSocket, err error) {
	for _, name := range []string{"tcp", "tcp6"} {
		lines, err := readTable(dir + name)
		if name == "tcp6" && errors.Is(err, fs.ErrNotExist) {
			break // the kernel has no IPv6
		}
		if err != nil {
			return nil, err
		}
		for _, line := range lines {
			socket, ok := parseTCP(line)
			if !ok {
				return nil, fmt.Errorf("cannot understand the row %q of %s", line, dir+name)
			}
			if socket.State&states != 0 {
				sockets = append(sockets, socket)
			}
		}
	}
	return distinct(sockets), nil
}

func parseTCP(line string) (socket TCPSocket, ok bool) {
	fields := strings.Fields(line)
	if len(fields) < 10 {
		return socket, false
	}
	local, localOK := parseEnd(fields[1])
	remote, remoteOK := parseEnd(fields[2])
	state, stateErr := strconv.ParseUint(fields[3], 16, 5)
	uid, uidErr := strconv.ParseUint(fields[7], 10, 32)
	inode, inodeErr := strconv.ParseUint(fields[9], 10, 64)
	socket = TCPSocket{State: 1 << state, Local: local, Remote: remote, Inode: inode, UID: uint32(uid)}
	return socket, localOK && remoteOK && errors.Join(stateErr, uidErr, inodeErr) == nil
}

// parseEnd reads ADDRESS:PORT, in which the kernel prints each four bytes of the address as one native number.
func parseEnd(text string) (end netip.AddrPort, ok bool) {
	addressText, portText, _ := strings.Cut(text, ":")
	address, addressErr := hex.DecodeString(addressText)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	for word := address; len(word) >= 4; word = word[4:] {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	ip, ok := netip.AddrFromSlice(address)
	return netip.AddrPortFrom(ip.Unmap(), uint16(port)), ok && addressErr == nil && portErr == nil
}

// unixRow is a row of /proc/PID/net/unix.
type unixRow struct {
	inode, references    uint64
	name                 string
	listening, connected bool
}

func readUnixRows(dir string) (rows []unixRow, err error) {
	lines, err := readTable(dir + "unix")
	for _, line := range lines {
		switch row, ok := parseUnix(line); {
		case ok:
			rows = append(rows, row)
		case len(rows) > 0 && rows[len(rows)-1].name != "":
			rows[len(rows)-1].name += "\n" + line // the kernel prints names as they are
		default:
			return nil, fmt.Errorf("cannot understand the row %q of %s", line, dir+"unix")
		}
	}
	return rows, err
}

func parseUnix(line string) (row unixRow, ok bool) {
	var fields [7]string
	for i := range fields {
		fields[i], line, _ = strings.Cut(strings.TrimLeft(line, " "), " ")
	}
	references, referencesErr := strconv.ParseUint(fields[1], 16, 64)
	flags, flagsErr := strconv.ParseUint(fields[3], 16, 32)
	inode, inodeErr := strconv.ParseUint(fields[6], 10, 64)
	const acceptsConnections, queued, accepted = 1 << 16, "02", "03"
	row = unixRow{
		inode: inode, references: references, name: line,
		listening: flags&acceptsConnections != 0, connected: fields[5] == queued || fields[5] == accepted,
	}
	return row, errors.Join(referencesErr, flagsErr, inodeErr) == nil
}

// unixFromProc lists the Unix sockets, without their files.
func unixFromProc(dir string) (sockets []UnixSocket, err error) {
	rows, isPeerless, err := readOwnUnixRows(dir)
	return socketsOf(rows, isPeerless), err
}

func socketsOf(rows []unixRow, isPeerless func(unixRow) bool) (sockets []UnixSocket) {
	for _, row := range rows {
		socket := UnixSocket{Inode: row.inode, Name: row.name, Listening: row.listening}
		if row.connected && !isPeerless(row) {
			socket.Clients = 1
		}
		sockets = append(sockets, socket)
	}
	return distinct(sockets)
}

// HasPeers reports whether any socket, in any network namespace, may be connected
// to the Unix socket with this inode.
func HasPeers(inode uint64) (bool, error) {
	rows, isPeerless, err := readOwnUnixRows(ownTables)
	return !slices.ContainsFunc(rows, func(row unixRow) bool { return row.inode == inode && isPeerless(row) }), err
}

// readOwnUnixRows also returns a test of whether nothing is connected to a socket.
//
// A table does not show peers, but each one adds a reference to the socket. Since
// that is no promise of the kernel's, two sockets of our own show what the counts
// mean. If they do not differ, no socket passes the test.
func readOwnUnixRows(dir string) (rows []unixRow, isPeerless func(unixRow) bool, err error) {
	paired, closePaired, err := sampleSocket(true)
	if err != nil {
		return nil, nil, err
	}
	defer closePaired()
	deserted, closeDeserted, err := sampleSocket(false)
	if err != nil {
		return nil, nil, err
	}
	defer closeDeserted()
	rows, err = readUnixRows(dir)
	if err != nil {
		return nil, nil, err
	}
	var withPeer, withoutPeer uint64
	for _, row := range rows {
		switch row.inode {
		case paired:
			withPeer = row.references
		case deserted:
			withoutPeer = row.references
		}
	}
	return rows, func(row unixRow) bool { return withoutPeer < withPeer && row.references == withoutPeer }, nil
}

// sampleSocket makes a connected socket, whose peer is either kept open or closed.
func sampleSocket(keepPeer bool) (inode uint64, closeAll func(), err error) {
	// No fork may carry the peer off, and keep it open.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, nil, err
	}
	open := pair[:]
	if !keepPeer {
		_ = unix.Close(pair[1])
		open = pair[:1]
	}
	closeAll = func() {
		for _, fd := range open {
			_ = unix.Close(fd)
		}
	}
	var info unix.Stat_t
	if err := unix.Fstat(pair[0], &info); err != nil {
		closeAll()
		return 0, nil, err
	}
	return info.Ino, closeAll, nil
}
