package main

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// flows runs `true` over a binary tree, in which each task needs its parent.
func (b *bench) flows() {
	measure := func(size, rounds int) []time.Duration {
		dir := b.newDir()
		var flow, makefile, all strings.Builder
		for n := 1; n <= size; n++ {
			needs, prerequisite := "", ""
			if n > 1 {
				needs, prerequisite = fmt.Sprintf("task.t%d", n/2), fmt.Sprint(" t", n/2)
			}
			fmt.Fprintf(&flow, "task \"t%d\" {\ncommand = [\"/bin/true\"]\ndepends_on = [%s]\n}\n", n, needs)
			fmt.Fprintf(&makefile, "t%d:%s\n\t@/bin/true\n", n, prerequisite)
			fmt.Fprint(&all, " t", n)
		}
		write(dir+"/flow.hcl", "formula \"f\" {\n"+flow.String()+"}\n")
		write(dir+"/Makefile", ".PHONY:"+all.String()+"\nall:"+all.String()+"\n"+makefile.String())
		d := b.newDaemon()
		d.up()
		return interleave(rounds,
			func() time.Duration { return timed(func() { run(b.command("make", "-j2", "-C", dir)) }) },
			func() time.Duration { return timed(func() { run(quiet(d.cli("flow", "run", dir+"/flow.hcl"))) }) },
		)
	}
	small, large := measure(1000, 5), measure(10_000, 1)
	row("A flow of 1,000 trivial tasks", show(small[1]), times(small[1], small[0])+" `make -j2`", "≤ 5×")
	row("A flow of 10,000", show(large[1]), times(large[1], small[1])+" that of 1,000, and "+times(large[1], large[0])+" `make -j2`", "about 10×")
	b.instances(10_000)
}

// instances runs the same independent tasks, written out and as one for_each.
func (b *bench) instances(size int) {
	dir := b.newDir()
	var written strings.Builder
	for n := range size {
		fmt.Fprintf(&written, "task \"t%d\" { command = [\"/bin/true\", \"%[1]d\"] }\n", n)
	}
	write(dir+"/written.hcl", "formula \"f\" {\n"+written.String()+"}\n")
	write(dir+"/each.hcl", fmt.Sprintf("formula \"f\" {\ntask \"t\" {\nfor_each = range(%d)\ncommand = [\"/bin/true\", each.key]\n}\n}\n", size))
	d := b.newDaemon()
	d.up()
	trial := func(verb, file string) func() time.Duration {
		return func() time.Duration { return timed(func() { run(quiet(d.cli("flow", verb, dir+"/"+file))) }) }
	}
	plans := interleave(5, trial("plan", "written.hcl"), trial("plan", "each.hcl"))
	runs := interleave(1, trial("run", "written.hcl"), trial("run", "each.hcl"))
	row("Planning 10,000 instances of a `for_each`", show(plans[1]), times(plans[1], plans[0])+" 10,000 written tasks", "≤ 1×")
	row("Running them", show(runs[1]), times(runs[1], runs[0])+" 10,000 written tasks", "≤ 1×")
}

func (b *bench) waiting() {
	const runs = 10_000
	path := b.newDir() + "/flow.hcl"
	write(path, "formula \"f\" {\ntask \"ask\" {\ncommand = [\"/bin/true\"]\nasync = true\n}\n}\n")
	d := b.newDaemon()
	d.up()
	inParallel(runs, func(int) {
		must(ipc.Call[struct{}](b.ctx, d.client, http.MethodPost, "/v1/runs", map[string]string{"path": path}))
	})
	b.until("every run waits", func() bool {
		time.Sleep(time.Second)
		return strings.Count(d.get("/v1/runs"), `"state":"waiting"`) == runs
	})
	d.client.Close()
	time.Sleep(time.Second)
	goroutines := regexp.MustCompile(`(?m)^holdfast_goroutines (\d+)`).FindStringSubmatch(d.get("/metrics"))[1]
	held := usageOf(d.pid())
	startUp := interleave(5, func() time.Duration {
		d.crash()
		return timed(func() { d.up(); must(d.client.Status(b.ctx)) })
	})[0]
	row("10,000 waiting runs", fmt.Sprintf("%s goroutines, %d descriptors, %.0f MiB PSS; start-up in %s", goroutines, held.descriptors, held.mebibytes, show(startUp)), "", "none each; usable")
}

func (d *daemon) get(route string) string {
	body := must(d.client.Open(d.ctx, http.MethodGet, route, nil, nil))
	defer body.Close()
	return string(must(io.ReadAll(body)))
}
