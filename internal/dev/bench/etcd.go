package main

import (
	"crypto/rand"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"time"

	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

func freeURL() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return "http://" + listener.Addr().String()
}

// etcd measures a host of a fleet, on one member that syncs to the same disk.
func (b *bench) etcd() {
	if _, err := exec.LookPath("etcd"); err != nil {
		row("A fleet", "not measured: etcd is not installed", "", "")
		return
	}
	server := &realetcd.Server{Dir: b.newDir(), URL: freeURL(), PeerURL: freeURL()}
	b.cleanup(server.Kill)
	check(server.Start())
	client, d := must(server.Await(etcd.Config{})), b.newDaemon()
	check(os.WriteFile(d.dir.Join("none"), fmt.Appendf(nil, "fleet {\netcd = [%q]\nname = \"a\"\n}\n", server.URL), 0o600))
	d.up()
	ensure := func(id string, spec ipc.Spec) {
		if result := must(d.client.Ensure(b.ctx, ipc.EnsureRequest{ID: id, Spec: spec})); result.PID == 0 || !result.Spawned {
			panic(fmt.Sprintf("%+v", result))
		}
	}
	cold := func(scope string) func() time.Duration {
		return func() time.Duration {
			defer d.stop(scope)
			time.Sleep(rest)
			return timed(func() { ensure(scope, ipc.Spec{Command: []string{b.path("tiny"), "{socket}"}, Scope: scope}) })
		}
	}
	create := func() {
		key := "/bare/" + rand.Text()
		must(client.Txn(b.ctx, etcd.Txn{If: []etcd.Condition{etcd.Is(key, "")}, Then: []etcd.Op{etcd.Put(key, key)}}))
	}
	took := interleave(b.rounds, cold("host"), cold("fleet"), func() time.Duration {
		time.Sleep(rest)
		return timed(create)
	})
	row("A bare etcd transaction", show(took[2]), "", "")
	row("Cold `ensure` in a fleet", show(took[1]), fmt.Sprintf("a local one (%s) plus %s that", show(took[0]), times(took[1]-took[0], took[2])), "≤ 2.5×")

	held := 0
	for _, size := range []int{0, 10, 5 * b.rounds} {
		inParallel(size-held, func(n int) {
			ensure(fmt.Sprint("id", held+n), ipc.Spec{Command: []string{"sleep", "3600"}, Ready: "none", Scope: "fleet"})
		})
		held = size
		time.Sleep(10 * time.Second) // a host looks for silent ones only after some heartbeats
		const span = 30 * time.Second
		before := requestsOf(server)
		time.Sleep(span)
		row(fmt.Sprintf("An idle host with %d IDs", size), fmt.Sprintf("%.0f requests in %s", requestsOf(server)-before, span), "", "the same for any number")
	}
	const creates = 4000
	elapsed := timed(func() { inParallel(creates, func(int) { create() }) })
	row("Bare transactions from four callers", fmt.Sprintf("%.0f a second", creates/elapsed.Seconds()), "", "")
}

// requestsOf is etcd's own count of the calls that it has been sent.
func requestsOf(server *realetcd.Server) (total float64) {
	response, err := http.Get(server.URL + "/metrics")
	check(err)
	defer response.Body.Close()
	for _, match := range regexp.MustCompile(`(?m)^grpc_server_started_total\{.*\} (\S+)$`).FindAllSubmatch(must(io.ReadAll(response.Body)), -1) {
		total += must(strconv.ParseFloat(string(match[1]), 64))
	}
	return total
}
