package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// OwnCgroup returns this process's directory in the cgroup v2 hierarchy.
func OwnCgroup() (string, error) { return CgroupDir(os.Getpid()) }

// CgroupDir is OwnCgroup for any process.
func CgroupDir(pid int) (string, error) {
	own, err := cgroupOf(pid)
	if err != nil {
		return "", err
	}
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return "", err
	}
	var dir string
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Fields(line)
		if len(fields) < 5 || !strings.Contains(line, " - cgroup2 ") {
			continue
		}
		// The last match wins, as a later mount may cover an earlier one.
		if below, err := filepath.Rel(fields[3], own); err == nil && filepath.IsLocal(below) && !strings.HasPrefix(fields[3], "/..") {
			dir = filepath.Join(fields[4], below)
		}
	}
	if dir == "" {
		return "", errors.New("no cgroup v2 hierarchy is mounted")
	}
	return dir, nil
}

// CheckCgroup says why trees cannot be tracked under dir, or returns nil.
// Delegated is the caller's word that systemd has handed dir over.
func CheckCgroup(dir string, delegated bool) error {
	if _, err := os.Stat("/run/systemd/system"); err == nil && !delegated && !markedDelegated(dir) {
		return errors.New("systemd manages this cgroup and has not delegated it")
	}
	if unix.Access(dir, unix.W_OK) != nil || unix.Access(filepath.Join(dir, "cgroup.procs"), unix.W_OK) != nil {
		return fmt.Errorf("%s is not writable", dir)
	}
	if err := TryClone3(); err != nil {
		return fmt.Errorf("clone3 is not available: %w", err)
	}
	// The root cgroup has no cgroup.kill to look for, so go by the version.
	if !KernelAtLeast(5, 14) {
		return errors.New("cgroup.kill needs Linux 5.14")
	}
	return nil
}

// TryCgroup forks into a new cgroup at dir, to see that a child survives it.
// Some kernels kill every such child if the cgroup of its parent was ever killed.
func (p *Parent) TryCgroup(ctx context.Context, dir string) (err error) {
	defer func() { err = errors.Join(err, RemoveCgroup(dir)) }()
	// A child that lives to try this reports that it is no program.
	child, err := p.Spawn(Command{Path: noProgram, Args: []string{"none"}}, Tree{Cgroup: dir})
	if errors.Is(err, unix.ENOTDIR) {
		return nil
	}
	if err == nil {
		defer p.Forget(child)
		_, err = p.Await(ctx, child)
		err = errors.Join(errors.New("the kernel kills each child that is started in a new cgroup, as it does once cgroup.kill has been written in the daemon's own"), err)
	}
	return err
}

// KernelAtLeast compares the running kernel's version.
func KernelAtLeast(major, minor int) bool {
	var name unix.Utsname
	var hasMajor, hasMinor int
	if unix.Uname(&name) == nil {
		_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &hasMajor, &hasMinor)
	}
	return hasMajor > major || hasMajor == major && hasMinor >= minor
}

func markedDelegated(dir string) bool {
	value := make([]byte, 1)
	n, _ := unix.Getxattr(dir, "user.delegate", value)
	return n == 1 && value[0] == '1'
}

// JoinCgroup moves this process into dir, or if that has controllers enabled, into its leaf.
func JoinCgroup(dir string) error {
	err := writeCgroup(dir, "cgroup.procs", "0")
	if errors.Is(err, unix.EBUSY) {
		return MoveToLeaf(dir, os.Getpid())
	}
	return err
}

func writeCgroup(dir, name, value string) error {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.WriteString(value)
	return err
}

// RemoveCgroup removes an empty cgroup, and any that a child made inside it.
func RemoveCgroup(dir string) error {
	err := unix.Rmdir(dir)
	if errors.Is(err, unix.EBUSY) {
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			if entry.IsDir() {
				_ = RemoveCgroup(filepath.Join(dir, entry.Name()))
			}
		}
		err = unix.Rmdir(dir)
	}
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// MakeCgroup makes one that all can read, whatever the umask. A child of another user finds
// its limits there, and a daemon behind hidepid its pids, for which it must otherwise try every number.
func MakeCgroup(dir string) error {
	const readable = 0o755
	if err := unix.Mkdir(dir, readable); err != nil {
		return err
	}
	return unix.Chmod(dir, readable)
}

// openFreshCgroup never reuses a cgroup: removing it proves that it was empty.
func openFreshCgroup(dir string) (*os.File, error) {
	err := MakeCgroup(dir)
	if errors.Is(err, unix.EEXIST) {
		err = RemoveCgroup(dir)
		if errors.Is(err, unix.EBUSY) {
			return nil, fmt.Errorf("%w in %s", ErrSurvivor, dir)
		}
		if err == nil {
			err = MakeCgroup(dir)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot create cgroup %s (HOLDFAST_TRACKING=process does without): %w", dir, err)
	}
	return os.Open(dir)
}

func cgroupOf(pid int) (string, error) {
	lines, err := readProc(pid, "cgroup")
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(lines)) {
		if path, ok := strings.CutPrefix(line, "0::"); ok {
			return strings.TrimSuffix(path, "\n"), nil
		}
	}
	return "", errors.New("the kernel has no cgroup v2")
}

// CgroupsOf names the cgroup of a process and each above it. A tree's is known
// by that name alone, a hash that no other has, wherever the hierarchy is mounted.
func CgroupsOf(pid int) ([]string, error) {
	path, err := cgroupOf(pid)
	return strings.Split(path, "/"), err
}

// removed reports whether err means that nothing is at the path, or is no longer.
func removed(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) }

// errNoCgroup proves nothing: the hierarchy may be mounted elsewhere, or not at all.
var errNoCgroup = errors.New("there is no cgroup at that path")

func cgroupPopulated(dir string) (bool, error) {
	events, err := os.ReadFile(filepath.Join(dir, "cgroup.events"))
	if removed(err) {
		return false, errNoCgroup
	}
	return bytes.Contains(events, []byte("populated 1")), err
}

func cgroupMembers(dir string) (pids []int, err error) {
	if populated, err := cgroupPopulated(dir); !populated {
		return nil, err
	}
	return pidsBelow(dir)
}

// pidsBelow lists the processes of a cgroup and of all those inside it.
func pidsBelow(dir string) (pids []int, err error) {
	err = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "cgroup.procs" {
			var list []byte
			list, err = os.ReadFile(path)
			pids = append(pids, parsePIDs(list)...)
		}
		// A threaded cgroup lists no processes; its parent has them.
		if removed(err) || errors.Is(err, unix.EOPNOTSUPP) {
			return nil
		}
		return err
	})
	return pids, err
}

func killCgroup(dir string) error {
	if err := writeCgroup(dir, "cgroup.kill", "1"); !removed(err) {
		return err
	}
	return nil
}
