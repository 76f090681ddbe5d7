package proc

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrOtherNamespace says that a tree's processes cannot be seen from here.
var ErrOtherNamespace = errors.New("it was started in another pid namespace, which may still exist")

// Namespace names the pid namespace that an Identity belongs to. The zero
// Namespace is one of which nothing is known, except that it is not ours.
type Namespace struct {
	Boot  string `json:"boot,omitempty"`
	Inode uint64 `json:"inode,omitempty"`
	// Born is when its pid 1 started, or 0 if that is hidden. The kernel reuses the inode of one that has ended.
	Born uint64 `json:"born_ticks,omitempty"`
	// Clock is the offset of its time namespace, which shifts every Identity.Start.
	Clock string `json:"clock,omitempty"`
	// Kept is true if it has a keeper, whose end shows its own.
	Kept bool `json:"kept,omitempty"`
}

// initialNamespace is the inode of the host's own, which ends only with the boot.
const initialNamespace = 0xEFFFFFFC

// Name is different for each boot of the host, and each start of a container.
func (n Namespace) Name() string { return fmt.Sprintf("%s.%d.%d", n.Boot, n.Inode, n.Born) }

// IsInitial is true outside all containers.
func (n Namespace) IsInitial() bool { return n.Inode == initialNamespace }

// Namespace returns the one that this process is in. Nobody may change it.
func (k *Tracker) Namespace() (_ *Namespace, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.namespace == nil {
		k.namespace, err = ownNamespace()
	}
	return k.namespace, err
}

func ownNamespace() (*Namespace, error) {
	// Every look at a process mixes system calls with /proc, so they must agree.
	self, err := os.Readlink("/proc/self")
	if err != nil || self != fmt.Sprint(os.Getpid()) {
		return nil, errors.New("/proc is missing, or shows another pid namespace than holdfast's own: mount it anew, as unshare --mount-proc does")
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return nil, err
	}
	info := unix.Stat_t{Ino: initialNamespace} // for a kernel without namespaces
	if err := unix.Stat("/proc/self/ns/pid", &info); err != nil && !errors.Is(err, unix.ENOENT) {
		return nil, fmt.Errorf("cannot identify the pid namespace: %w", err)
	}
	own := &Namespace{Boot: strings.TrimSpace(string(boot)), Inode: info.Ino}
	if first, err := Identify(1); err == nil {
		own.Born = first.Start
	} else if !errors.Is(err, ErrHidden) {
		return nil, err
	}
	offsets, err := os.ReadFile("/proc/self/timens_offsets")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	_, row, _ := strings.Cut(string(offsets), "boottime")
	if offset := strings.Join(strings.Fields(row), " "); offset != "0 0" {
		own.Clock = offset
	}
	return own, nil
}

// Sees reports whether a look from here finds what lives in a namespace. With
// the same inode it is ours, or else has ended, and then there is nothing to find.
func (k *Tracker) Sees(other *Namespace) (bool, error) {
	if other == nil {
		return true, nil
	}
	own, err := k.Namespace()
	return err == nil && own.Inode == other.Inode && own.Clock == other.Clock, err
}

// aliveElsewhere is Survivor for a tree that cannot be seen. The tree is gone
// only if its namespace has ended, and nothing that crosses namespaces says otherwise.
func (k *Tracker) aliveElsewhere(tree Tree) (bool, error) {
	// With no lease, the keeper is the evidence that stands in for it.
	if held, err := tree.Held(); held || err != nil && !errors.Is(err, errNoLeases) {
		return held, err
	}
	if tree.Socket != "" {
		if served, err := bound(tree.Socket); served || err != nil {
			return served, err
		}
	}
	if ended, err := k.hasEnded(*tree.Namespace); ended || err != nil {
		return false, err
	}
	return false, ErrOtherNamespace
}
