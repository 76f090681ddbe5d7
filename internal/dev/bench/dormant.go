package main

import (
	"fmt"
	"net/http"
	"time"

	member "github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// dormant measures a host that is the home of many dormant IDs, beside one that has none.
func (b *bench) dormant() {
	for _, size := range []int{0, 100_000} {
		b.scoped(func() { b.homeOf(size) })
	}
}

// homeOf copies the records of one real life, and has the daemon itself tell etcd of them.
func (b *bench) homeOf(size int) {
	measure := fmt.Sprintf("An idle host with %d dormant IDs", size)
	server, _ := b.newEtcd(measure)
	if server == nil {
		return
	}
	d := b.newDaemon()
	declare := func(lines string) {
		d.join(server, fmt.Sprintf("service \"app\" {\ncommand = [%q, socket]\n%s\n}\n", b.path("tiny"), lines))
	}
	declare("")
	if size > 0 {
		run(d.cli("ensure", "app@0"))
		run(d.cli("shutdown", "--stop-all"))
		store := must(record.Open(d.dir))
		summary, launch := must(store.Load("app@0")).Summary, must(store.Launch("app@0"))
		inParallel(size, func(n int) {
			check(store.SaveSummary(fmt.Sprint("app@", n), *summary))
			check(store.SaveLaunch(fmt.Sprint("app@", n), *launch))
		})
	}
	started := timed(d.up)

	declare("scope = \"fleet\"\nstorage = \"local\"")
	var status member.Status
	listed := timed(func() {
		run(d.cli("reload"))
		b.until("the service is on the roster", func() bool {
			time.Sleep(time.Second) // Each look has etcd count the homes.
			status = must(ipc.Call[member.Status](b.ctx, d.client, http.MethodGet, "/v1/fleet", struct{}{}))
			return len(status.Services) == 1 && status.Services[0].Waiting == ""
		})
	})
	if status.Hosts[0].Homes != size {
		panic(fmt.Sprintf("%+v", status))
	}
	if size > 0 {
		row(fmt.Sprintf("A service with %d dormant IDs comes on the roster", size), show(listed), times(listed, started)+" the daemon's start of "+show(started), "")
	}
	idleLoad(server, measure)
}
