// Package ports gives each live ID a port that no other has.
package ports

import (
	"fmt"
	"hash/crc32"
	"sync"
)

// Machine is all that this package can learn of the host.
type Machine interface {
	PortRange() (first, last int, err error)
	PortIsFree(port int) (bool, error)
}

// Table has the ports of the IDs that are held.
type Table struct {
	machine Machine
	// daemon differs between the daemons of a host, which may have IDs of the same name.
	daemon string

	mu      sync.Mutex
	holders map[int]string
	ports   map[string]int
}

// New returns a Table in which no port is taken.
func New(machine Machine, daemon string) *Table {
	return &Table{machine: machine, daemon: daemon, holders: map[int]string{}, ports: map[string]int{}}
}

// Take gives the ID a port in place of any that it had, or else names the ID that has it.
func (t *Table) Take(id string, port int) (holder string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if other := t.holders[port]; other != "" && other != id {
		return other
	}
	delete(t.holders, t.ports[id])
	t.holders[port] = id
	t.ports[id] = port
	return ""
}

// Release gives up the ID's port, if it has one.
func (t *Table) Release(id string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.holders, t.ports[id])
	delete(t.ports, id)
}

// Choose takes the port that the ID had before if that is free, and else the first
// free one. The search begins at a place that depends on the ID and the daemon, so
// that dormant IDs seldom lose theirs, and two daemons seldom choose the same at once.
func (t *Table) Choose(id string, before int) (int, error) {
	first, last, err := t.machine.PortRange()
	if err != nil {
		return 0, err
	}
	if first <= before && before <= last {
		if taken, err := t.takeIfFree(id, before); taken || err != nil {
			return before, err
		}
	}
	count := last - first + 1
	start := int(crc32.ChecksumIEEE([]byte(t.daemon+id)) >> 1)
	for i := range count {
		port := first + (start%count+i)%count
		if taken, err := t.takeIfFree(id, port); taken || err != nil {
			return port, err
		}
	}
	return 0, fmt.Errorf("cannot choose a port: all from %d to %d are taken", first, last)
}

func (t *Table) takeIfFree(id string, port int) (bool, error) {
	if t.Take(id, port) != "" {
		return false, nil
	}
	return t.machine.PortIsFree(port)
}

// FailedStart is a start on a chosen port whose child has exited before it was ready.
type FailedStart struct {
	Port int
	// Mismatch is true if a stranger was seen to answer there.
	Mismatch bool
	// Retries counts the times that this attempt has already moved to another port.
	Retries int
}

// WorthAnother reports whether a stranger has the port, so that the start should be made again on another.
func (t *Table) WorthAnother(start FailedStart) bool {
	const maxRetries = 3
	if start.Retries >= maxRetries {
		return false
	}
	free, err := t.machine.PortIsFree(start.Port)
	return start.Mismatch || err == nil && !free
}
