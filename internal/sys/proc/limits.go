package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Limits bound a tree through its cgroup. A zero field is no limit.
type Limits struct {
	MemoryBytes int64   `json:"memory_bytes,omitempty"`
	CPUs        float64 `json:"cpus,omitempty"`
	Tasks       int     `json:"tasks,omitempty"`
}

type setting struct{ controller, file, value string }

func (l Limits) settings() (all []setting) {
	if l.MemoryBytes > 0 {
		// Half a tree is of no use, so the kernel kills all of it or none.
		all = append(all, setting{"memory", "max", fmt.Sprint(l.MemoryBytes)}, setting{"memory", "oom.group", "1"})
	}
	if l.CPUs > 0 {
		const period = 100_000 // microseconds
		all = append(all, setting{"cpu", "max", fmt.Sprint(int64(math.Round(l.CPUs*period)), period)})
	}
	if l.Tasks > 0 {
		all = append(all, setting{"pids", "max", fmt.Sprint(l.Tasks)})
	}
	return all
}

func (l Limits) set(cgroup string) error {
	for _, s := range l.settings() {
		if err := writeCgroup(cgroup, s.controller+"."+s.file, s.value); err != nil {
			return fmt.Errorf("cannot set a limit: %w", err)
		}
	}
	return nil
}

// Check says why the limits cannot be set on cgroups inside dir, or returns nil.
func (l Limits) Check(dir string) error {
	available, err := os.ReadFile(filepath.Join(dir, "cgroup.controllers"))
	for _, s := range l.settings() {
		if err == nil && !slices.Contains(strings.Fields(string(available)), s.controller) {
			err = fmt.Errorf("the %s controller is not available in %s: it may be bound to cgroup v1, or not be delegated", s.controller, dir)
		}
	}
	return err
}

// Leaf is the cgroup that takes the processes of one with controllers enabled.
// The kernel allows none in such a cgroup itself, other than the root.
const Leaf = "holdfast-leaf"

// Enable makes the limits' controllers available to the cgroups inside dir.
func (l Limits) Enable(dir string) error {
	if err := l.Check(dir); err != nil {
		return err
	}
	_, err := os.Stat(filepath.Join(dir, "cgroup.type")) // which only the root lacks
	for isRoot, tries := errors.Is(err, fs.ErrNotExist), 0; !isRoot; tries++ {
		list, err := os.ReadFile(filepath.Join(dir, "cgroup.procs"))
		if err != nil {
			return err
		}
		if len(list) == 0 {
			break
		}
		if tries == 10 {
			return fmt.Errorf("%s has processes that cannot be moved out of the way", dir)
		}
		for field := range strings.FieldsSeq(string(list)) {
			if pid, _ := strconv.Atoi(field); pid > 0 {
				if err := MoveToLeaf(dir, pid); err != nil && !errors.Is(err, unix.ESRCH) {
					return err
				}
			}
		}
	}
	for _, s := range l.settings() {
		if err := writeCgroup(dir, "cgroup.subtree_control", "+"+s.controller); err != nil {
			return err
		}
	}
	return nil
}

// MoveToLeaf moves a process into the Leaf of dir.
func MoveToLeaf(dir string, pid int) error {
	leaf := filepath.Join(dir, Leaf)
	if err := MakeCgroup(leaf); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cannot create cgroup %s: %w", leaf, err)
	}
	return writeCgroup(leaf, "cgroup.procs", strconv.Itoa(pid))
}

// OutOfMemory reports whether the kernel can be seen to have killed a process of the tree for memory.
func (tree Tree) OutOfMemory() bool {
	kills, err := tree.counter("memory.events", "oom_kill")
	return err == nil && kills > 0
}

// counter reads a file of the tree's cgroup that has a number on each line, after its name if any.
func (tree Tree) counter(file, name string) (int64, error) {
	if tree.Cgroup == "" {
		return 0, errNoCgroup
	}
	text, err := os.ReadFile(filepath.Join(tree.Cgroup, file))
	if err != nil {
		return 0, err
	}
	return numberAfter(string(text), name)
}

// numberAfter reads the number that follows name at the start of a line.
func numberAfter(text, name string) (number int64, err error) {
	if name != "" {
		name += " "
	}
	_, rest, _ := strings.Cut("\n"+text, "\n"+name)
	_, err = fmt.Sscan(rest, &number)
	return number, err
}
