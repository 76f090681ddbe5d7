package fleet_test

import (
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

var (
	reboots   = flag.Int("reboots", hosts, "so many in TestHostsAreDrainedAndRebootedUnderLoad")
	heartbeat = flag.Duration("heartbeat", time.Second, "the heartbeat there, five of which each reboot takes")
)

// Tenants of the service "live" never idle, and those of "idle" are dormant most of the time.
const liveTenants, idleTenants = 8, 16

// hostInit is pid 1 of a host. On SIGTERM it stops the gateway, and its exit then kills all else.
const hostInit = `rsync --daemon --no-detach --config=rsyncd.conf </dev/null &
holdfast daemon 2>>"$1/log" &
holdfast gateway 2>>"$1/log" &
trap 'kill $!; wait $!; echo $? >"$1/gateway-exit"; exit' TERM
wait`

// Once nginx has sent any of a POST it tries no other host, unless told non_idempotent.
// With max_fails=0 it gives each host its turn, even just after that has failed.
const nginxConf = `daemon off;
master_process off;
pid nginx.pid;
events { worker_connections 4096; }
http {
	access_log off;
	upstream hosts {
		server h3:8080 max_fails=0;
		server h4:8080 max_fails=0;
		server h5:8080 max_fails=0;
	}
	server {
		listen 80;
		location / {
			proxy_pass http://hosts;
			proxy_http_version 1.1;
			proxy_next_upstream error timeout;
			proxy_connect_timeout 500ms;
			proxy_max_temp_file_size 0;
		}
	}
}`

// TestHostsAreDrainedAndRebootedUnderLoad follows docs/fleet-tenants.md, with nginx, SQLite and rsync.
func TestHostsAreDrainedAndRebootedUnderLoad(t *testing.T) {
	nginx, python := testkit.Need(t, "nginx"), testkit.Need(t, "/usr/bin/python3")
	s := newSite(t, fmt.Sprint("-reboots=", *reboots), fmt.Sprint("-heartbeat=", *heartbeat))
	if s == nil {
		return
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer s.checkLogs()
	defer s.work.Wait()
	defer cancel()
	s.serveTenants(ctx, python)
	// It runs beside a member of etcd, so that a partition can come between it and a host.
	words := append(inNamespace(0), nginx, "-p", s.Scratch, "-e", "nginx.log", "-c", s.Write("nginx.conf", nginxConf))
	s.Begin(s.Command(words[0], words[1:]...))
	testkit.Eventually(t, "nginx listens", func() bool { return strings.TrimSpace(s.Read("nginx.pid")) != "" })

	users := &customers{t: t, acknowledged: map[string][]string{}}
	for n, tenant := range allTenants() {
		s.machines[n%hosts].expect("ensure", strings.Replace(tenant, "/", "@", 1))
		users.post(tenant)
	}
	posting, stop := context.WithCancel(ctx)
	defer users.open.Wait()
	defer stop()
	users.open.Go(func() { users.postSteadily(posting) })
	var moves int
	began := time.Now()
	for n := 0; n < *reboots && !t.Failed(); n++ {
		m := s.machines[n%hosts]
		moves += strings.Count(m.expect("fleet", "drain"), " moved to ")
		m.reboot(ctx)
		m.expect("fleet", "uncordon")
	}
	stop()
	users.open.Wait()
	users.checkData()
	check.Same(t, "each tenant was moved", moves >= len(allTenants()), true)
	slices.Sort(users.took)
	t.Logf("%d reboots and %d moves in %s; %d POSTs, of which half took under %s, 99%% under %s, and the slowest %s",
		*reboots, moves, time.Since(began), len(users.took), users.took[len(users.took)/2], users.took[len(users.took)*99/100], users.took[len(users.took)-1])
}

// serveTenants starts each machine with a daemon, a gateway and an rsync server.
func (s *site) serveTenants(ctx context.Context, python string) {
	program, err := filepath.Abs("testdata/notes.py")
	check.NoError(s.t, err)
	s.Write("rsyncd.conf", fmt.Sprintf("reverse lookup = no\nlog file = /dev/null\n[srv]\npath = %s\nread only = no\nuid = root\ngid = root\n", s.Path("srv")))
	service := fmt.Sprintf(`command = %s
		scope = "fleet"
		data_dir = %q
		move_command = ["rsync", "-a", "--checksum", "--delete", "--mkpath", "--fsync", "${data_dir}/", "${to}::srv/${id}/"]`,
		list(python, "-IS", program), s.Path("srv/${id}"))
	var names string
	for _, m := range s.machines {
		names += address(m.node) + " " + m.name + "\n"
	}
	check.NoError(s.t, unix.Mount(s.Write("hosts", names), "/etc/hosts", "", unix.MS_BIND, ""))
	for _, m := range s.machines {
		listen := address(m.node) + ":8080"
		m.configure(m.fleetBlock(fmt.Sprintf("heartbeat = %q", *heartbeat), fmt.Sprintf("gateway = %q", "http://"+listen)) + fmt.Sprintf(`
			service "live" {
				%s
			}
			service "idle" {
				%[1]s
				idle_timeout = "300ms"
			}
			gateway {
				listen = %q
				route "live" { path = "/live/{instance}/" }
				route "idle" { path = "/idle/{instance}/" }
			}`, service, listen))
		m.newBootID()
		m.powerOn(ctx, hostInit)
	}
	for _, m := range s.machines {
		m.awaitJoin(0)
	}
}

// expect runs holdfast on the machine, where it must succeed, and returns its output.
func (m *machine) expect(args ...string) string {
	reply := m.Begin(m.command(append([]string{"holdfast"}, args...)...)).Wait()
	if reply.Code != 0 {
		m.t.Fatalf("%q on %s: %+v", args, m.name, reply)
	}
	return reply.Stdout
}

// awaitJoin waits until the log has more than so many joins.
func (m *machine) awaitJoin(earlier int) {
	testkit.Eventually(m.t, m.name+" joins", func() bool { return m.joins() > earlier })
}

func (m *machine) joins() int { return strings.Count(m.Read(m.name+"/log"), "fleet.joined") }

// reboot leaves the machine off for a second, in which it answers no packet.
func (m *machine) reboot(ctx context.Context) {
	check.NoError(m.t, m.first.Signal(unix.SIGTERM))
	<-m.gone
	check.Same(m.t, "the gateway's exit code", m.Read(m.name+"/gateway-exit"), "0\n")
	heal := partition(m.t, m.name, "ip daddr "+address(m.node))
	time.Sleep(time.Second)
	heal()
	earlier := m.joins()
	m.newBootID()
	m.powerOn(ctx, hostInit)
	m.awaitJoin(earlier)
}

// allTenants lists each as SERVICE/INSTANCE, the live ones first.
func allTenants() (all []string) {
	for n := range liveTenants + idleTenants {
		all = append(all, fmt.Sprint([]string{"live", "idle"}[min(n/liveTenants, 1)], "/t", n))
	}
	return all
}

// customers never repeat a request.
type customers struct {
	t    *testing.T
	open sync.WaitGroup

	mu           sync.Mutex
	acknowledged map[string][]string
	took         []time.Duration
}

// postSteadily goes by the clock, so that requests which wait hold up no others.
func (c *customers) postSteadily(ctx context.Context) {
	all := allTenants()
	for n := 0; sleep.For(ctx, 15*time.Millisecond) == nil && !c.t.Failed(); n++ {
		among := all[:liveTenants]
		if n%20 == 0 {
			among = all[liveTenants:]
		}
		c.open.Go(func() { c.post(anyOf(among)) })
	}
}

func (c *customers) post(tenant string) {
	note, began := rand.Text(), time.Now()
	if _, err := send(http.MethodPost, tenant, note); err != nil {
		c.t.Errorf("a POST to %s at %s, after %s: %v", tenant, began.UTC().Format(time.TimeOnly), time.Since(began), err)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.acknowledged[tenant] = append(c.acknowledged[tenant], note)
	c.took = append(c.took, time.Since(began))
}

// checkData wants each acknowledged write once, and no other.
func (c *customers) checkData() {
	for tenant, notes := range c.acknowledged {
		data, err := send(http.MethodGet, tenant, "")
		check.NoError(c.t, err)
		kept := slices.Sorted(strings.FieldsSeq(data))
		if slices.Sort(notes); !slices.Equal(kept, notes) {
			c.t.Errorf("the %d notes of %s are not the %d that were acknowledged", len(kept), tenant, len(notes))
		}
	}
}

func send(method, tenant, body string) (string, error) {
	request, err := http.NewRequest(method, "http://"+address(0)+"/"+tenant+"/", strings.NewReader(body))
	if err != nil {
		return "", err
	}
	// This transport heeds no proxy in the environment.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, text)
	}
	return string(text), err
}
