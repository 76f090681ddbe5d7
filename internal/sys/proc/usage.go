package proc

import (
	"errors"
	"os"
	"time"
)

// Usage returns the memory that a tree takes, and the CPU time that it has had.
// What its cgroup does not count is added up from its processes.
func (k *Tracker) Usage(tree Tree) (memory int64, cpu time.Duration, err error) {
	memory, memoryErr := tree.counter("memory.current", "")
	microseconds, cpuErr := tree.counter("cpu.stat", "usage_usec")
	cpu = time.Duration(microseconds) * time.Microsecond
	if memoryErr == nil && cpuErr == nil {
		return memory, cpu, nil
	}
	members, err := k.Members(tree)
	if err != nil {
		return 0, 0, err
	}
	for _, member := range members {
		info, err := readStat(member.PID)
		if errors.Is(err, ErrGone) || err == nil && info.start != member.Start {
			continue
		} else if err != nil {
			return 0, 0, err
		}
		if cpuErr != nil {
			cpu += time.Duration(info.cpuTicks) * tick
		}
		if memoryErr != nil {
			memory += sharedFairly(member.PID, info.residentPages*int64(os.Getpagesize()))
		}
	}
	return memory, cpu, nil
}

// sharedFairly counts a page that several processes have only in part, where we may see that.
func sharedFairly(pid int, resident int64) int64 {
	maps, _ := readProc(pid, "smaps_rollup")
	if kilobytes, err := numberAfter(string(maps), "Pss:"); err == nil {
		return kilobytes << 10
	}
	return resident
}
