package proc

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync"
)

// ErrUnsettled says that a pass over the processes could not be completed. The next may be.
var ErrUnsettled = errors.New("processes come and go faster than they can be counted")

// sighting is what a look for some processes found.
type sighting struct {
	// members are oldest first.
	members []Identity
	// unseen is true if there is evidence of one that cannot be named.
	unseen bool
}

func (s sighting) any() bool { return s.unseen || len(s.members) > 0 }

// census finds the processes that carry a mark, such as a tag. Callers that
// arrive together share one pass, so stopping many trees does not cost one each.
type census[Mark comparable] struct {
	running sync.Mutex
	mu      sync.Mutex
	wanted  map[Mark]bool
	next    func() (map[Mark]sighting, error)
}

// find lists the processes for which marksOf gives mark, from a pass that began
// after the call. Each was alive during it. If there are none, none whose marks
// can be read lived at its end. The caller needs other evidence about the rest.
func (c *census[Mark]) find(mark Mark, marksOf func(pid int) ([]Mark, error)) (sighting, error) {
	c.mu.Lock()
	if c.next == nil {
		wanted := map[Mark]bool{}
		c.wanted = wanted
		c.next = sync.OnceValues(func() (map[Mark]sighting, error) {
			c.running.Lock()
			defer c.running.Unlock()
			c.mu.Lock()
			c.next = nil
			c.mu.Unlock()
			return count(wanted, marksOf)
		})
	}
	c.wanted[mark] = true
	pass := c.next
	c.mu.Unlock()
	found, err := pass()
	return found[mark], err
}

func count[Mark comparable](wanted map[Mark]bool, marksOf func(pid int) ([]Mark, error)) (map[Mark]sighting, error) {
	found := map[Mark]sighting{}
	err := realProcesses().visitAll(func(pid int) error {
		marks, err := marksOf(pid)
		if err != nil {
			return unlessHidden(err)
		}
		for _, mark := range marks {
			if !wanted[mark] {
				continue
			}
			one, err := confirm([]int{pid}, func(id Identity) (bool, error) { return carries(id.PID, mark, marksOf) })
			if err := unlessHidden(err); err != nil {
				return err
			}
			found[mark] = sighting{append(found[mark].members, one...), found[mark].unseen || err != nil}
		}
		return nil
	})
	for mark, seen := range found {
		found[mark] = sighting{oldestFirst(seen.members), seen.unseen}
	}
	return found, err
}

// processTable is what a pass needs of the kernel.
type processTable struct {
	list func() ([]int, error)
	// newest is the pid that was handed out last.
	newest func() (int, error)
	// isProcess is false of a thread, and of a pid that is not in use.
	isProcess func(pid int) bool
}

func realProcesses() processTable {
	self := os.Getpid()
	return processTable{allPIDs, newestPID, func(pid int) bool {
		return pid != self && exists(pid)
	}}
}

// visitAll visits every process that lives when it returns, or an ancestor of
// it while that lived.
//
// A listing is not enough, since a process can fork and exit before its turn.
// But pids are handed out in order, and a fork is complete before its parent
// ends. So the pids that are new are tried in order too, until there are no more.
func (table processTable) visitAll(visit func(pid int) error) error {
	const (
		passes, rounds = 8, 1000
		// A fork that has its pid does not show until it is complete.
		unfinishedForks = 64
		longestChase    = 1 << 16
	)
	try := func(pid int) error {
		if err := visit(pid); !errors.Is(err, ErrGone) {
			return err
		}
		return nil
	}
	for range passes {
		tried, err := table.newest()
		if err != nil {
			return err
		}
		pids, err := table.list()
		for i := 0; i < len(pids) && err == nil; i++ {
			err = try(pids[i])
		}
		next := max(tried-unfinishedForks, 1)
		for round := 0; round < rounds && err == nil; round++ {
			for ; next <= tried && err == nil; next++ {
				if table.isProcess(next) {
					err = try(next)
				}
			}
			newest, newestErr := table.newest()
			err = errors.Join(err, newestErr)
			if err == nil && newest == tried {
				return nil
			}
			if newest < tried || newest-tried > longestChase {
				break // the pids have wrapped around
			}
			tried = newest
		}
		if err != nil {
			return err
		}
	}
	return ErrUnsettled
}

func newestPID() (int, error) {
	// Both end in the number. Containers often imitate the second, which every kernel has.
	text, err := os.ReadFile("/proc/sys/kernel/ns_last_pid")
	if err != nil {
		text, err = os.ReadFile("/proc/loadavg")
	}
	if err != nil {
		return 0, fmt.Errorf("cannot count processes: %w", err)
	}
	text = bytes.TrimSpace(text)
	return strconv.Atoi(string(text[bytes.LastIndexByte(text, ' ')+1:]))
}
