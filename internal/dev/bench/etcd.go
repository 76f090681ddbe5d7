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

// newEtcd starts one member that syncs to the same disk. Without etcd it returns nil, and says so in a row.
func (b *bench) newEtcd(measure string) (*realetcd.Server, *etcd.Client) {
	if _, err := exec.LookPath("etcd"); err != nil {
		row(measure, "not measured: etcd is not installed", "", "")
		return nil, nil
	}
	server := &realetcd.Server{Dir: b.newDir(), URL: freeURL(), PeerURL: freeURL()}
	b.cleanup(server.Kill)
	check(server.Start())
	return server, must(server.Await(etcd.Config{}))
}

// join writes the daemon's service file, with a fleet block before the rest.
func (d *daemon) join(server *realetcd.Server, rest string) {
	check(os.WriteFile(d.dir.Join("none"), fmt.Appendf(nil, "fleet {\netcd = [%q]\nname = \"a\"\n}\n%s", server.URL, rest), 0o600))
}

// etcd measures a host of a fleet.
func (b *bench) etcd() {
	server, client := b.newEtcd("A fleet")
	if server == nil {
		return
	}
	d := b.newDaemon()
	d.join(server, "")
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
		idleLoad(server, fmt.Sprintf("An idle host with %d IDs", size))
	}
	const creates = 4000
	elapsed := timed(func() { inParallel(creates, func(int) { create() }) })
	row("Bare transactions from four callers", fmt.Sprintf("%.0f a second", creates/elapsed.Seconds()), "", "")
}

// idleLoad prints what etcd counts of its own work while its one host is left alone.
func idleLoad(server *realetcd.Server, measure string) {
	time.Sleep(10 * time.Second) // a host looks for silent ones only after some heartbeats
	const span = 30 * time.Second
	before := metricsOf(server)
	time.Sleep(span)
	after := metricsOf(server)
	rise := func(metric string) float64 { return total(after, metric) - total(before, metric) }
	row(measure, fmt.Sprintf("%.0f requests in %s, with %.0f bytes sent and %.0f received, and %.2f s of etcd's CPU", rise("grpc_server_started_total"), span,
		rise("etcd_network_client_grpc_received_bytes_total"), rise("etcd_network_client_grpc_sent_bytes_total"), rise("process_cpu_seconds_total")),
		"", "the same for any number")
}

func metricsOf(server *realetcd.Server) []byte {
	response, err := http.Get(server.URL + "/metrics")
	check(err)
	defer response.Body.Close()
	return must(io.ReadAll(response.Body))
}

// total adds up the samples of a metric, whatever their labels.
func total(page []byte, metric string) (sum float64) {
	samples := regexp.MustCompile(`(?m)^`+metric+`(?:\{.*\})? (\S+)$`).FindAllSubmatch(page, -1)
	if len(samples) == 0 {
		panic("etcd has no metric " + metric)
	}
	for _, match := range samples {
		sum += must(strconv.ParseFloat(string(match[1]), 64))
	}
	return sum
}
