package fleet_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var (
	faults = flag.Int("faults", 100, "so many faults in TestTorture")
	expire = flag.Bool("expire", false, "let a silent host's claims expire, which TestTorture must catch")
)

type torture struct {
	*testkit.Kit
	t        *testing.T
	cluster  *cluster
	machines []*machine
	work     sync.WaitGroup
	// busy keeps two faults from one host, or from etcd.
	busy [hosts + 1]sync.Mutex

	mu     sync.Mutex
	counts map[string]int
	// ranOn is where each ID was last spawned for a caller.
	ranOn map[string]string
}

// TestTorture runs three hosts on three etcd members, with TLS and users, under
// faults that overlap. The children's shared locks are the judge. After each round
// the faults heal, and every ID must be able to move.
func TestTorture(t *testing.T) {
	testkit.NeedRoot(t)
	for _, program := range []string{"etcd", "etcdctl", "ip", "nft", "flock"} {
		testkit.Need(t, program)
	}
	if !testkit.IsolateNetwork(t, fmt.Sprint("-faults=", *faults), fmt.Sprint("-expire=", *expire)) {
		return
	}
	buildNetwork(t)
	tt := &torture{Kit: testkit.New(t), t: t, counts: map[string]int{}, ranOn: map[string]string{}}
	tt.cluster = startCluster(tt.Kit)
	ctx, cancel := context.WithCancel(t.Context())
	defer tt.report()
	defer tt.work.Wait()
	defer cancel()
	for i := range hosts {
		m := tt.newMachine(members + i)
		tt.machines = append(tt.machines, m)
		m.servePower(ctx)
		tt.work.Go(func() { m.keepOn(ctx) })
	}
	const round = 100
	tt.checkUsable(ctx)
	for left := *faults; left > 0 && tt.sound(); left -= round {
		if tt.round(ctx, min(left, round)); tt.sound() {
			tt.checkUsable(ctx)
		}
	}
}

func (tt *torture) sound() bool { return !tt.t.Failed() && len(tt.Noted("overlap")) == 0 }

func (tt *torture) must(err error) {
	if err != nil {
		tt.t.Error(err)
	}
}

func (tt *torture) count(what string) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.counts[what]++
}

func ids() []string { return []string{"plain@1", "plain@2", "plain@3", "idles"} }

func (tt *torture) round(ctx context.Context, size int) {
	calling, stop := context.WithCancel(ctx)
	var callers, lanes sync.WaitGroup
	for _, m := range slices.Repeat(tt.machines, 3) {
		callers.Go(func() { m.call(calling) })
	}
	var begun atomic.Int64
	for range 2 {
		lanes.Go(func() {
			for begun.Add(1) <= int64(size) && tt.sound() {
				for !tt.fault(ctx) && !tt.t.Failed() {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	lanes.Wait()
	stop()
	callers.Wait()
}

// call is a user, who expects nothing while the faults last.
func (m *machine) call(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(30 * time.Millisecond) {
		id := ids()[rand.IntN(len(ids()))]
		switch rand.IntN(12) {
		case 0, 1, 2:
			_, _ = m.client.Stop(ctx, id)
		case 3:
			_, _ = m.client.Restart(ctx, ipc.EnsureRequest{ID: []string{id, "kept"}[rand.IntN(2)]})
		default:
			result, err := m.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
			if err == nil && result.Host != "" {
				m.count("answers of " + result.Reason)
			}
			m.torture.mu.Lock()
			if result.Spawned && m.ranOn[id] != m.name {
				m.ranOn[id] = m.name
				m.counts["moves"]++
			}
			m.torture.mu.Unlock()
		}
	}
}

// fault causes one and heals it, or reports that it found nothing to harm.
func (tt *torture) fault(ctx context.Context) bool {
	target := rand.IntN(hosts + 1)
	if !tt.busy[target].TryLock() {
		return false
	}
	defer tt.busy[target].Unlock()
	var name string
	var heal func()
	if target < hosts {
		name, heal = tt.machines[target].harm()
	} else if leader, found := tt.cluster.leader(ctx); found {
		name, heal = tt.harmLeader(leader)
	}
	if name == "" {
		return false
	}
	tt.count("fault: " + name)
	// Some last long enough for a host to fall silent, and to be fenced.
	lasts := rand.N(400 * time.Millisecond)
	if heal != nil && rand.IntN(4) == 0 {
		lasts = 600*time.Millisecond + rand.N(1400*time.Millisecond)
	}
	if time.Sleep(lasts); heal != nil {
		heal()
	}
	time.Sleep(rand.N(200 * time.Millisecond)) // so that there is something to disturb
	return true
}

func (m *machine) harm() (name string, heal func()) {
	from, to := "ip saddr "+address(m.node), "ip daddr "+address(m.node)
	switch rand.IntN(8) {
	case 0:
		return "host cut off", partition(m.t, m.name, from, to)
	case 1:
		return "answers lost", partition(m.t, m.name, to)
	case 2:
		return "host cut from a member", partition(m.t, m.name, from+" ip daddr "+address(rand.IntN(members)))
	case 3, 4:
		m.signalAll(unix.SIGSTOP)
		return "host paused", func() { m.signalAll(unix.SIGCONT) }
	case 5:
		m.powerOff()
		return "host killed", nil
	}
	if m.killDaemon() {
		return "daemon killed", nil
	}
	return "", nil
}

func (tt *torture) harmLeader(node int) (name string, heal func()) {
	server := tt.cluster.servers[node]
	switch rand.IntN(5) {
	case 0:
		server.Kill()
		return "leader killed", func() { tt.must(server.Start()) }
	case 1, 2:
		tt.must(server.Signal(unix.SIGSTOP))
		return "leader paused", func() { tt.must(server.Signal(unix.SIGCONT)) }
	}
	// Hosts still reach it.
	peers := " tcp dport 2380"
	return "leader cut off", partition(tt.t, "leader", "ip saddr "+address(node)+peers, "ip daddr "+address(node)+peers)
}

// checkUsable moves each ID to a host of its choice, with no attestation.
func (tt *torture) checkUsable(ctx context.Context) {
	jobs := len(tt.Noted("cron"))
	for _, id := range ids() {
		chosen := tt.machines[rand.IntN(hosts)]
		testkit.Eventually(tt.t, id+" starts on "+chosen.name, func() bool {
			for _, m := range tt.machines {
				_, _ = m.client.Stop(ctx, id) // what matters is the start
			}
			result, err := chosen.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
			return err == nil && result.Outcome == ipc.OutcomeReady
		})
	}
	testkit.Eventually(tt.t, "a standby runs kept", func() bool {
		return slices.ContainsFunc(tt.machines, func(m *machine) bool {
			status, err := m.client.Status(ctx, "kept")
			return err == nil && status.IDs[0].State == ipc.StateReady
		})
	})
	testkit.Eventually(tt.t, "the cron job runs", func() bool { return len(tt.Noted("cron")) > jobs })
}

func (tt *torture) report() {
	for _, m := range tt.machines {
		log := tt.Read(m.name + "/log")
		for _, sign := range []string{"WARNING: DATA RACE", "panic: ", "fatal error: ", "process.taken", "cannot join"} {
			if at := strings.Index(log, sign); at >= 0 {
				tt.t.Errorf("the log of %s has:\n%.3000s", m.name, log[max(at-1000, 0):])
			}
		}
		if tt.t.Failed() {
			tt.t.Logf("the log of %s ends:\n%s", m.name, log[max(len(log)-3000, 0):])
		}
	}
	tt.t.Logf("%d children, %d cron jobs and %d overlaps; %v", len(tt.Noted("start")), len(tt.Noted("cron")), len(tt.Noted("overlap")), tt.counts)
}
