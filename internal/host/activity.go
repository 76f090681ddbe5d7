package host

import (
	"fmt"
	"os"
	"strings"

	"github.com/holdfast/holdfast/internal/sys/proc"
)

// activity is a look at every thread of a tree. If two are equal, and neither has a
// running thread, then nothing in the tree has run between them.
type activity struct {
	// switches lists how often each thread has left a CPU.
	switches string
	// running is true if some thread has a CPU or waits for one, and suspended if a signal has stopped them all.
	running, suspended bool
}

func (h *Host) activityOf(tree proc.Tree) (activity, error) {
	members, err := h.Members(tree)
	if err != nil {
		return activity{}, err
	}
	if len(members) == 0 {
		return activity{}, proc.ErrGone
	}
	seen := activity{suspended: true}
	var switches strings.Builder
	for _, member := range members {
		dir := fmt.Sprintf("/proc/%d/task/", member.PID)
		threads, err := os.ReadDir(dir)
		if err != nil {
			return activity{}, err
		}
		for _, thread := range threads {
			status, err := os.ReadFile(dir + thread.Name() + "/status")
			if err != nil {
				return activity{}, err
			}
			row := func(name string) string {
				_, rest, _ := strings.Cut(string(status), "\n"+name+":\t")
				value, _, _ := strings.Cut(rest, "\n")
				return value
			}
			// A thread that has run has switched at least once. A kernel that emulates Linux may count nothing.
			count := row("voluntary_ctxt_switches") + "+" + row("nonvoluntary_ctxt_switches")
			if count == "+" || count == "0+0" {
				return activity{}, fmt.Errorf("%s%s/status counts no context switches", dir, thread.Name())
			}
			fmt.Fprintln(&switches, thread.Name(), count)
			seen.running = seen.running || strings.HasPrefix(row("State"), "R")
			seen.suspended = seen.suspended && strings.HasPrefix(row("State"), "T")
		}
	}
	seen.switches = switches.String()
	return seen, nil
}
