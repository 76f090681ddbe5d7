package proc

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

type stat struct {
	name   string
	parent int
	start  uint64
	// zombie is true once the first thread has ended, which others may outlive.
	zombie bool
	flags  uint64
	// cpuTicks includes those of the children that it has reaped.
	cpuTicks, residentPages int64
	// status is that of a zombie, if we may see it.
	status Status
}

// These are bits of stat.flags.
const (
	exiting      = 0x4
	kernelThread = 0x200000
)

func readStat(pid int) (stat, error) {
	data, err := readProc(pid, "stat")
	if err != nil {
		return stat{}, err
	}
	info, err := parseStat(data)
	if err != nil {
		return stat{}, fmt.Errorf("cannot understand /proc/%d/stat: %w", pid, err)
	}
	return info, nil
}

func parseStat(data []byte) (stat, error) {
	// The command's name, in parentheses, may hold anything; the state follows it.
	opening, closing := bytes.IndexByte(data, '('), bytes.LastIndexByte(data, ')')
	fields := bytes.Fields(data[closing+1:])
	if opening < 0 || closing < opening || len(fields) < 22 {
		return stat{}, errors.New("it has too few fields")
	}
	parent, parentErr := strconv.Atoi(string(fields[1]))
	start, startErr := strconv.ParseUint(string(fields[19]), 10, 64)
	info := stat{name: string(data[opening+1 : closing]), parent: parent, start: start, zombie: fields[0][0] == 'Z'}
	info.flags, _ = strconv.ParseUint(string(fields[6]), 10, 64)
	for _, field := range fields[11:15] {
		ticks, _ := strconv.ParseInt(string(field), 10, 64)
		info.cpuTicks += ticks
	}
	info.residentPages, _ = strconv.ParseInt(string(fields[21]), 10, 64)
	// A reader without the right to trace sees 0 for both of these.
	const waiting, exitCode = 32, 49
	if len(fields) > exitCode && info.zombie {
		code, err := strconv.Atoi(string(fields[exitCode]))
		info.status = Status{unix.WaitStatus(code), err == nil && (code != 0 || string(fields[waiting]) == "1")}
	}
	return info, errors.Join(parentErr, startErr)
}

// statusRow returns a row of /proc/PID/status, or "" if the kernel has none such.
func statusRow(pid int, name string) (string, error) {
	status, err := readProc(pid, "status")
	_, rest, _ := strings.Cut(string(status), "\n"+name+":\t")
	row, _, _ := strings.Cut(rest, "\n")
	return row, err
}

// childrenOf lists those of a process's first thread, if the kernel can.
func childrenOf(pid int) (children []int, err error) {
	list, err := readShort(procPath(pid, "task/"+strconv.Itoa(pid)+"/children"))
	if vanished(err) {
		return nil, hiddenOrNothing(pid)
	}
	return parsePIDs(list), err
}

// parsePIDs leaves out the 0 that stands for a process of another namespace.
func parsePIDs(list []byte) (pids []int) {
	for field := range bytes.FieldsSeq(list) {
		if pid, _ := strconv.Atoi(string(field)); pid > 0 {
			pids = append(pids, pid)
		}
	}
	return pids
}

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// readProc reads a short file that every process has, or returns ErrGone or ErrHidden.
// Only the kernel can say that a process is gone, since hidepid makes a live one look
// as if it had ended, and may do so at one moment and not at the next.
func readProc(pid int, name string) ([]byte, error) {
	// The second try is for a pid that has just been handed out again.
	for range 2 {
		data, err := readShort(procPath(pid, name))
		if !vanished(err) {
			return data, err
		}
		if !exists(pid) {
			return nil, ErrGone
		}
	}
	return nil, hidden(pid)
}

// readShort reads a file under /proc, as a rule with a single read. A refusal is ErrHidden.
func readShort(path string) ([]byte, error) {
	data, err := readOnce(path)
	if len(data) == shortFile {
		data, err = os.ReadFile(path)
	}
	switch {
	case err == nil:
		return data, nil
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("cannot read %s: %w: %w", path, err, ErrHidden)
	}
	return nil, fmt.Errorf("cannot read %s: %w", path, err)
}

// shortFile is the most that readOnce reads.
const shortFile = 2048

func readOnce(path string) ([]byte, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	data := make([]byte, shortFile)
	n, err := unix.Read(fd, data)
	return data[:max(n, 0)], err
}

// vanished reports whether an error from under /proc/PID says that something is not there.
func vanished(err error) bool { return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) }

// allPIDs lists every process but this one, which wears a tag during a spawn.
func allPIDs() ([]int, error) {
	names, err := dirNames("/proc")
	if err != nil {
		return nil, fmt.Errorf("cannot list processes: %w", err)
	}
	pids := make([]int, 0, len(names))
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil {
			pids = append(pids, pid)
		}
	}
	hides, err := HidesProcesses()
	if hides && err == nil {
		var unlisted []int
		unlisted, err = unlistedPIDs()
		pids = append(pids, unlisted...)
		slices.Sort(pids)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot list the processes that /proc may hide: %w", err)
	}
	self := os.Getpid()
	return slices.DeleteFunc(slices.Compact(pids), func(pid int) bool { return pid == self }), nil
}

func dirNames(path string) ([]string, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(-1)
}
