package fleet_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var (
	faults   = flag.Int("faults", 100, "so many faults in TestTorture")
	expire   = flag.Bool("expire", false, "let a silent host's claims expire, which TestTorture must catch")
	homeless = flag.Bool("homeless", false, "call the tenants' storage shared, which TestTorture must catch")
)

type torture struct {
	*site
	victims []*victim
	// busy keeps two faults from one host, or from etcd.
	busy [hosts + 1]sync.Mutex
	// begun counts the faults.
	begun atomic.Int64

	mu     sync.Mutex
	counts map[string]int
	// ranOn is where each ID was last spawned for a caller.
	ranOn map[string]string
	// acknowledged has the writes of each tenant.
	acknowledged map[string][]string
}

// victim is a machine under torture.
type victim struct {
	*machine
	tt *torture
}

// TestTorture runs three hosts on three etcd members, with TLS and users, under faults that
// overlap, while their files drift and an operator moves IDs and drains hosts. The children's
// shared locks are one judge, and the tenants' data is the other. After each round the faults
// heal, and every ID must be able to move.
func TestTorture(t *testing.T) {
	testkit.Need(t, "flock")
	s := newSite(t, fmt.Sprint("-faults=", *faults), fmt.Sprint("-expire=", *expire), fmt.Sprint("-homeless=", *homeless))
	if s == nil {
		return
	}
	tt := &torture{site: s, counts: map[string]int{}, ranOn: map[string]string{}, acknowledged: map[string][]string{}}
	tt.Write("copy", copyScript)
	ctx, cancel := context.WithCancel(t.Context())
	defer tt.report()
	defer tt.work.Wait()
	defer cancel()
	for _, m := range s.machines {
		v := &victim{m, tt}
		tt.victims = append(tt.victims, v)
		v.configure(v.files(intact))
		v.servePower(ctx)
		tt.work.Go(func() { v.keepOn(ctx) })
	}
	const round = 100
	tt.awaitRoster(ctx)
	tt.checkUsable(ctx)
	for left := *faults; left > 0 && tt.sound(); left -= round {
		if tt.round(ctx, min(left, round)); tt.sound() {
			tt.checkUsable(ctx)
			tt.checkTenants(ctx)
			tt.checkDrain(ctx)
		}
	}
}

// boot keeps a daemon running, and a cron job that has a lock of its own.
const boot = `while sleep 0.4; do
	holdfast exec cron --scope fleet -- sh -c 'flock -n 9 && what=cron || what=overlap; echo $what 0 >>evidence/journal; sleep 0.1' 9>evidence/cron 2>/dev/null
done &
while :; do holdfast daemon 2>>"$1/log"; done`

// keepOn starts the machine whenever it is off: as a container is restarted, or with a new boot ID.
func (v *victim) keepOn(ctx context.Context) {
	for rebooted := true; ctx.Err() == nil; rebooted = rand.IntN(2) == 0 {
		if rebooted {
			v.newBootID()
		}
		<-v.powerOn(ctx, boot)
		time.Sleep(rand.N(400 * time.Millisecond))
	}
}

// servePower is the machine's power switch, which the fence command connects to.
func (v *victim) servePower(ctx context.Context) {
	listener, err := net.Listen("unix", v.path("power"))
	check.NoError(v.T, err)
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	v.work.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			v.powerOff()
			v.tt.count("fence commands")
			_ = conn.Close()
		}
	})
}

func (tt *torture) sound() bool { return !tt.t.Failed() && len(tt.Noted("overlap")) == 0 }

func anyOf[T any](among []T) T { return among[rand.IntN(len(among))] }

func (tt *torture) count(what string) {
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.counts[what]++
}

func ids() []string { return []string{"plain@1", "plain@2", "plain@3", "idles"} }

func (tt *torture) round(ctx context.Context, size int) {
	calling, stop := context.WithCancel(ctx)
	var callers, lanes sync.WaitGroup
	for _, v := range tt.victims {
		for range 3 {
			callers.Go(func() { v.call(calling) })
			callers.Go(func() { v.callTenants(calling) })
		}
		callers.Go(func() { v.drift(calling) })
		callers.Go(func() { v.moveIDs(calling) })
	}
	callers.Go(func() { tt.drainHosts(calling) })
	var begun atomic.Int64
	for range 2 {
		lanes.Go(func() {
			for begun.Add(1) <= int64(size) && tt.sound() {
				tt.begun.Add(1)
				for !tt.fault(ctx) && !tt.t.Failed() {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	lanes.Wait()
	stop()
	callers.Wait()
	for _, v := range tt.victims {
		v.mend(ctx)
	}
}

// call is a user, who expects nothing while the faults last.
func (v *victim) call(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(30 * time.Millisecond) {
		id := anyOf(ids())
		switch rand.IntN(12) {
		case 0, 1, 2:
			_, _ = v.client.Stop(ctx, id)
		case 3:
			_, _ = v.client.Restart(ctx, ipc.EnsureRequest{ID: []string{id, "kept"}[rand.IntN(2)]})
		default:
			result, err := v.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
			if err == nil && result.Host != "" {
				v.tt.count("answers of " + result.Reason)
			}
			v.tt.mu.Lock()
			if result.Spawned && v.tt.ranOn[id] != v.name {
				v.tt.ranOn[id] = v.name
				v.tt.counts["starts on another host"]++
			}
			v.tt.mu.Unlock()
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
		name, heal = tt.victims[target].harm(ctx)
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

func (v *victim) harm(ctx context.Context) (name string, heal func()) {
	from, to := "ip saddr "+address(v.node), "ip daddr "+address(v.node)
	switch rand.IntN(9) {
	case 0:
		return "host cut off", partition(v.t, v.name, from, to)
	case 1:
		return "answers lost", partition(v.t, v.name, to)
	case 2:
		return "host cut from a member", partition(v.t, v.name, from+" ip daddr "+address(rand.IntN(members)))
	case 3, 4:
		v.signalAll(unix.SIGSTOP)
		return "host paused", func() { v.signalAll(unix.SIGCONT) }
	case 5:
		v.powerOff()
		return "host killed", nil
	case 6:
		return v.cutMoveShort(ctx), nil
	}
	if v.killDaemon() {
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
		chosen := anyOf(tt.machines)
		testkit.Eventually(tt.t, id+" starts on "+chosen.name, func() bool {
			for _, m := range tt.machines {
				_, _ = m.client.Stop(ctx, id) // what matters is the start
			}
			result, err := chosen.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
			if other := tt.named(result.Host); other != nil {
				// An ID that was moved is kept for its new host until that has started it.
				_, _ = other.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
			}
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
	tt.checkLogs()
	tt.t.Logf("%d copies finished, %d failed and %d were slow", len(tt.Noted("copied")), len(tt.Noted("spoilt")), len(tt.Noted("slow")))
	tt.t.Logf("%d children, %d cron jobs and %d overlaps; %v", len(tt.Noted("start")), len(tt.Noted("cron")), len(tt.Noted("overlap")), tt.counts)
}
