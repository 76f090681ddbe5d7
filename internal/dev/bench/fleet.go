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

// fleet is a daemon with many ready IDs.
type fleet struct {
	*daemon
	size, turn  int
	idleTimeout time.Duration
	started     time.Duration
	resting     usage
	// idle is the percentage of a core that it uses at rest.
	idle float64
}

func (b *bench) newFleet(size int, idleTimeout time.Duration) *fleet {
	f := &fleet{daemon: b.newDaemon(), size: size, idleTimeout: idleTimeout}
	f.up()
	f.started = timed(func() { inParallel(size, func(n int) { f.spawn(fmt.Sprint("id", n)) }) })
	quiet := max(20*time.Second, idleTimeout/2)
	time.Sleep(3 * time.Second)
	before := usageOf(f.pid())
	time.Sleep(quiet)
	f.resting = usageOf(f.pid())
	f.idle = 100 * float64(f.resting.cpu-before.cpu) / float64(quiet)
	return f
}

func (f *fleet) spawn(id string) {
	f.ensureWith(id, ipc.Spec{Command: []string{f.path("tiny"), "{socket}"}, IdleTimeout: ipc.Duration(f.idleTimeout)})
}

func (f *fleet) timeCold() time.Duration {
	defer func() {
		f.stop("new")
		must(f.client.Prune(f.ctx, "new"))
	}()
	time.Sleep(rest)
	return timed(func() { f.spawn("new") })
}

func (f *fleet) timeWarm() time.Duration {
	f.turn++
	return timed(func() { f.ensure(fmt.Sprint("id", f.turn%f.size)) })
}

func (f *fleet) timeStatus() time.Duration { return timed(func() { run(f.cli("status")) }) }

func (f *fleet) timeRecovery() time.Duration {
	f.crash()
	time.Sleep(300 * time.Millisecond)
	took := timed(func() { f.up(); f.ensure("id0") })
	entries := must(f.client.Status(f.ctx)).IDs
	if len(entries) != f.size || slices.ContainsFunc(entries, func(e ipc.Entry) bool { return e.State != ipc.StateReady || e.Generation != 1 }) {
		panic("not every ID was adopted")
	}
	return took
}

// idle measures over half of the timeout, which takes in several of the daemon's looks.
func (b *bench) idle() {
	f := b.newFleet(1000, 2*time.Minute)
	row("1,000 ready IDs with an `idle_timeout` of 2 min", fmt.Sprintf("%.1f MiB PSS, %.3f%% CPU at rest", f.resting.mebibytes, f.idle), "", "< 0.1%")
}

// fleets keeps both daemons up, so that their samples can be taken in turn.
func (b *bench) fleets() {
	small, large := b.newFleet(1000, 0), b.newFleet(10_000, 0)
	row("Daemon with 1,000 ready IDs", fmt.Sprintf("%.1f MiB PSS, %d threads, %.3f%% CPU at rest", small.resting.mebibytes, small.resting.threads, small.idle), "", "≤ 28 MiB, ≤ 20, < 0.05%")
	const base = " that at 1,000"
	row("At 10,000 IDs: memory", fmt.Sprintf("%.0f MiB PSS, %d threads", large.resting.mebibytes, large.resting.threads), times(large.resting.mebibytes, small.resting.mebibytes)+base, "≤ 10×")
	row("At 10,000 IDs: descriptors", strconv.Itoa(large.resting.descriptors), "", "about one an ID")
	compare := func(what, target string, rounds int, sample func(*fleet) time.Duration) time.Duration {
		took := interleave(rounds, func() time.Duration { return sample(small) }, func() time.Duration { return sample(large) })
		row("At 10,000 IDs: "+what, show(took[1]), times(took[1], took[0])+base, target)
		return took[0]
	}
	compare("cold `ensure`", "≤ 1.5×", b.rounds, (*fleet).timeCold)
	compare("warm `ensure`", "≤ 1.5×", b.rounds, (*fleet).timeWarm)
	compare("`status`", "≤ 10×", 9, (*fleet).timeStatus)
	recovery := compare("recovery", "≤ 10×", 9, (*fleet).timeRecovery)
	row("Recovery of 1,000 live IDs", show(recovery), times(recovery, small.started)+" the "+show(small.started)+" to start them", "≤ 0.1×")
}
