package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// usage is what a process holds.
type usage struct {
	mebibytes            float64
	threads, descriptors int
	cpu                  time.Duration
}

func usageOf(pid int) (u usage) {
	dir := fmt.Sprint("/proc/", pid)
	pss := regexp.MustCompile(`(?m)^Pss:\s+(\d+)`).FindSubmatch(must(os.ReadFile(dir + "/smaps_rollup")))
	u.mebibytes = float64(must(strconv.Atoi(string(pss[1])))) / 1024
	u.descriptors = len(must(os.ReadDir(dir + "/fd")))
	for _, thread := range must(filepath.Glob(dir + "/task/*/schedstat")) {
		u.threads++
		u.cpu += time.Duration(must(strconv.ParseInt(strings.Fields(string(must(os.ReadFile(thread))))[0], 10, 64)))
	}
	return u
}

// inParallel calls work for each number below count, from four callers.
func inParallel(count int, work func(int)) {
	var next atomic.Int64
	var callers sync.WaitGroup
	failures := make([]any, 4)
	for caller := range failures {
		callers.Go(func() {
			defer func() { failures[caller] = recover() }()
			for n := int(next.Add(1)) - 1; n < count; n = int(next.Add(1)) - 1 {
				work(n)
			}
		})
	}
	callers.Wait()
	for _, failure := range failures {
		if failure != nil {
			panic(failure) // here, where main can clear up
		}
	}
}

type fleetFigures struct {
	usage
	idle                                  float64
	started, cold, warm, status, recovery time.Duration
}

func (b *bench) fleet() {
	small, large := b.fleetOf(1000), b.fleetOf(10_000)
	row("Daemon with 1,000 ready IDs", fmt.Sprintf("%.1f MiB PSS, %d threads, %.3f%% CPU at rest", small.mebibytes, small.threads, small.idle), "", "≤ 32 MiB, ≤ 20, < 0.05%")
	row("Recovery of 1,000 live IDs", show(small.recovery), times(small.recovery, small.started)+" the "+show(small.started)+" to start them", "≤ 0.1×")
	const base = " that at 1,000"
	row("At 10,000 IDs: cold `ensure`", show(large.cold), times(large.cold, small.cold)+base, "≤ 1.5×")
	row("At 10,000 IDs: warm `ensure`", show(large.warm), times(large.warm, small.warm)+base, "≤ 1.5×")
	row("At 10,000 IDs: memory", fmt.Sprintf("%.0f MiB PSS, %d threads", large.mebibytes, large.threads), times(large.mebibytes, small.mebibytes)+base, "≤ 10×")
	row("At 10,000 IDs: `status`", show(large.status), times(large.status, small.status)+base, "≤ 10×")
	row("At 10,000 IDs: recovery", show(large.recovery), times(large.recovery, small.recovery)+base, "≤ 10×")
	row("At 10,000 IDs: descriptors", strconv.Itoa(large.descriptors), "", "about one an ID")
}

func (b *bench) fleetOf(size int) (f fleetFigures) {
	b.scoped(func() {
		d := b.newDaemon()
		d.up()
		command := []string{b.path("tiny"), "{socket}", "park"}
		f.started = timed(func() { inParallel(size, func(n int) { d.ensure(fmt.Sprint("id", n), command...) }) })

		const quiet = 20 * time.Second
		time.Sleep(3 * time.Second)
		before := usageOf(d.pid())
		time.Sleep(quiet)
		f.usage = usageOf(d.pid())
		f.idle = 100 * float64(f.cpu-before.cpu) / float64(quiet)

		n := 0
		took := interleave(b.rounds, func() time.Duration {
			n++
			defer d.stop(fmt.Sprint("new", n))
			time.Sleep(rest)
			return timed(func() { d.ensure(fmt.Sprint("new", n), command...) })
		}, func() time.Duration { return timed(func() { d.ensure(fmt.Sprint("id", n%size)) }) })
		f.cold, f.warm = took[0], took[1]
		must(d.client.Prune(b.ctx))
		f.status = interleave(9, func() time.Duration { return timed(func() { run(d.cli("status")) }) })[0]
		f.recovery = interleave(9, func() time.Duration {
			d.crash()
			time.Sleep(100 * time.Millisecond)
			return timed(func() { d.up(); d.ensure("id0") })
		})[0]
		entries := must(d.client.Status(b.ctx)).IDs
		if len(entries) != size || slices.ContainsFunc(entries, func(e ipc.Entry) bool { return e.State != ipc.StateReady || e.Generation != 1 }) {
			panic("not every ID was adopted")
		}
	})
	return f
}
