package proc

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// A tag is a number kept in the soft RLIMIT_LOCKS, which Linux has not enforced
// since 2.4. It suits an unprivileged tracker better than anything else that a
// process inherits: it survives setsid, closing all descriptors, a cleared or
// overwritten environment and a change of user, and anyone may read it, even
// from a process that forbids tracing.
const tagResource = unix.RLIMIT_LOCKS

// TagFor derives a tag from text. It is 0 where the hard limit leaves no room.
func TagFor(text string) uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(tagResource, &limit) != nil || limit.Max != unix.RLIM_INFINITY {
		return 0
	}
	sum := sha256.Sum256([]byte(text))
	return 1<<62 | binary.BigEndian.Uint64(sum[:])>>2
}

// WearTag tags this process and its future children. Tag 0 removes the tag.
func WearTag(tag uint64) error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(tagResource, &limit); err != nil {
		return err
	}
	if limit.Cur = tag; tag == 0 {
		limit.Cur = limit.Max
	}
	return unix.Setrlimit(tagResource, &limit)
}

func tagOf(pid int) (uint64, error) {
	var limit unix.Rlimit
	switch err := unix.Prlimit(pid, tagResource, nil, &limit); {
	case err == nil:
		return limit.Cur, nil
	case errors.Is(err, unix.ESRCH):
		return 0, ErrGone
	}
	// Another user's limits can be read only as text.
	limits, err := readProc(pid, "limits")
	if errors.Is(err, os.ErrPermission) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	_, row, _ := bytes.Cut(limits, []byte("Max file locks"))
	soft, _, _ := bytes.Cut(bytes.TrimSpace(row), []byte(" "))
	tag, _ := strconv.ParseUint(string(soft), 10, 64) // "unlimited" is no tag
	return tag, nil
}

// census finds tagged processes. Callers that arrive together share one pass
// over /proc, so stopping many trees does not cost a pass each.
type census struct {
	running sync.Mutex
	mu      sync.Mutex
	next    func() (map[uint64][]int, error)
}

// tagged lists the pids with the tag, from a pass that began after the call.
func (c *census) tagged(tag uint64) ([]int, error) {
	c.mu.Lock()
	if c.next == nil {
		c.next = sync.OnceValues(func() (map[uint64][]int, error) {
			c.running.Lock()
			defer c.running.Unlock()
			c.mu.Lock()
			c.next = nil
			c.mu.Unlock()
			return countTags()
		})
	}
	pass := c.next
	c.mu.Unlock()
	byTag, err := pass()
	return byTag[tag], err
}

func countTags() (map[uint64][]int, error) {
	byTag := map[uint64][]int{}
	seen := map[int]bool{}
	// A process that ended before its turn may have left a child that is not
	// in the listing, so list again; but on a busy host some process always has.
	const listings = 4
	for range listings {
		pids, err := allPIDs()
		if err != nil {
			return nil, err
		}
		complete := true
		for _, pid := range pids {
			if seen[pid] {
				continue
			}
			seen[pid] = true
			switch tag, err := tagOf(pid); {
			case errors.Is(err, ErrGone):
				complete = false
			case err != nil:
				return nil, err
			case tag>>62 == 1:
				byTag[tag] = append(byTag[tag], pid)
			}
		}
		if complete {
			break
		}
	}
	return byTag, nil
}

// allPIDs lists every process but this one, which wears a tag during a spawn.
func allPIDs() ([]int, error) {
	names, err := dirNames("/proc")
	if err != nil {
		return nil, fmt.Errorf("cannot list processes: %w", err)
	}
	pids := make([]int, 0, len(names))
	self := os.Getpid()
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil && pid != self {
			pids = append(pids, pid)
		}
	}
	return pids, nil
}

func dirNames(path string) ([]string, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(-1)
}
