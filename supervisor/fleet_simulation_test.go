package supervisor

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

var fleets = flag.Uint64("fleets", 60, "simulate so many fleets")

// TestFleetSimulation runs three of TestSimulation's hosts, each with a real
// Member, against one etcd behind bad links. Porcupine then checks each ID's
// history, and every ID must work on every host once the faults have stopped.
func TestFleetSimulation(t *testing.T) {
	counts, count := tally{}, cmp.Or(*seeds, *fleets)
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		name := fmt.Sprintf("SEED=%d FLEET=1", seed)
		f := &fleetSimulation{restores: seed%4 == 0, fenceAfter: time.Duration(seed%3) * 5 * time.Second}
		f.history.facts = map[string][]porcupine.Operation{}
		f.etcd.Changed = f.history.keyChanged
		failures := runSeed(t, seed, name, func(ctx context.Context) { f.play(ctx, seed) })
		for _, h := range f.hosts {
			failures = append(failures, h.violations...)
			for name, times := range h.counts {
				counts[name] += times
			}
		}
		if illegal := f.history.judge(); illegal != "" {
			failures = append(failures, "no order of these facts is legal:\n"+illegal)
		}
		if *printTrace {
			fmt.Fprintf(os.Stderr, "%s\n%s\n", name, strings.Join(f.trace(), "\n"))
		}
		if failures != nil {
			t.Fatalf("%s\n%s", failures[0], howToSee(name, f.trace()))
		}
		for _, facts := range f.history.facts {
			for _, op := range facts {
				counts["times that "+string(op.Input.(fact).kind)+" a host"]++
			}
		}
	}
	t.Logf("%d fleets\n%v", count, counts)
}

// trace merges those of the hosts, whose lines begin with the time.
func (f *fleetSimulation) trace() (lines []string) {
	const stamp = len("00:00.000 ")
	for _, h := range f.hosts {
		for _, line := range h.trace {
			lines = append(lines, line[:stamp]+h.name+" "+line[stamp:])
		}
	}
	slices.SortStableFunc(lines, func(a, b string) int { return strings.Compare(a[:stamp], b[:stamp]) })
	return lines
}

type fleetSimulation struct {
	restores   bool
	fenceAfter time.Duration

	hosts   []*simHost
	etcd    fakeetcd.Etcd
	history history
	// closed keeps the hosts from etcd while it is being restored.
	closed   atomic.Bool
	inFlight sync.WaitGroup
}

func (f *fleetSimulation) Txn(ctx context.Context, txn etcd.Txn) (etcd.Reply, error) {
	if f.closed.Load() {
		return etcd.Reply{}, errors.New("etcd is down")
	}
	return f.etcd.Txn(ctx, txn)
}

func (f *fleetSimulation) play(ctx context.Context, seed uint64) {
	ids := pick(rand.New(rand.NewPCG(seed, 0)), [][]string{{"socket"}, {"launcher"}, {"none"}, {"exec"}, {"socket", "kept"}, poolIDs(), {"socket", "port"}, {"none", "kept"}}...)
	for i := range uint64(3) {
		h := &simHost{simulation: &simulation{world: newWorld(3*seed+i, tally{}), ids: ids}, fleet: f, name: string(rune('a' + i))}
		h.link = &fakeetcd.Link{To: f, Random: rand.New(rand.NewPCG(seed, 10+i)), Late: 20 * time.Second, InFlight: &f.inFlight}
		h.link.Set(false, 5)
		h.heldElsewhere = func(id string) bool {
			return slices.ContainsFunc(f.hosts, func(other *simHost) bool {
				return other != h && read(other.world, func() bool { return other.isHeld(id) })
			})
		}
		h.losesClaims = f.restores
		h.fit, h.stored.Intents = h.equip, map[string]string{}
		h.census = func(id string, change int) {
			f.history.since(f.history.now(), id, fact{kind: map[int]factKind{1: born, -1: died}[change], host: h.name})
		}
		if seed%11 == 0 {
			h.containers = map[uint64]bool{}
		}
		f.hosts = append(f.hosts, h)
	}
	ctx, cancel := context.WithCancel(ctx)
	var daemons, users sync.WaitGroup
	for i, h := range f.hosts {
		random := rand.New(rand.NewPCG(seed, 20+uint64(i)))
		crashAt := 1 + random.IntN(60)
		daemons.Go(func() { h.runDaemons(ctx, crashAt) })
		users.Go(func() { h.work(random) })
		users.Go(func() { f.meddle(rand.New(rand.NewPCG(seed, 30+uint64(i))), f.restores && i == 0) })
	}
	users.Wait()
	for _, h := range f.hosts {
		h.link.Set(false, 0)
		h.stopFaults()
	}
	f.checkUsable()
	cancel()
	daemons.Wait()
	f.inFlight.Wait()
	for _, h := range f.hosts {
		h.stopTimers()
	}
}

// work is a host's users.
func (h *simHost) work(random *rand.Rand) {
	if slices.Contains(h.ids, "kept") {
		h.orderKept()
	}
	for range 6 {
		h.act(random)
		if slices.Contains(h.ids, "port") {
			request := simRequest("port", true, "")
			request.Port = "auto"
			h.ensure(request)
			h.stop("port")
		}
	}
}

// meddle is an operator, and bad luck.
func (f *fleetSimulation) meddle(random *rand.Rand, restores bool) {
	ctx, backup := context.Background(), f.etcd.Backup()
	wait := func() { time.Sleep(time.Duration(random.Int64N(int64(12 * time.Second)))) }
	for range 5 {
		wait()
		h, other := f.hosts[random.IntN(3)], f.hosts[random.IntN(3)]
		var member *fleet.Member
		other.do(func() { member = other.member })
		switch kind := random.IntN(9); {
		case restores && kind < 2:
			backup = f.etcd.Backup()
		case restores && kind < 6:
			f.restore(backup)
		case kind < 2:
			h.link.Set(kind == 0, 40)
			wait()
			h.link.Set(false, 5)
		case kind < 4:
			h.do(func() {
				if h.daemon != nil {
					h.daemon.crashAt = h.effects + 1 + random.IntN(20)
				}
			})
		case kind == 4:
			h.do(h.cutPower)
		case kind == 5:
			f.etcd.Fill(true)
			wait()
			f.etcd.Fill(false)
		case member == nil:
		case kind == 6:
			h.do(func() { h.off++; h.cutPower() })
			_, err := member.Attest(ctx, fleet.AttestRequest{Host: h.name, Why: "it is off"})
			h.do(func() { h.off--; h.log("an attestation: %v", err) })
		default:
			_, err := member.Fence(ctx, fleet.FenceRequest{Host: h.name})
			h.do(func() { h.log("a fence: %v", err) })
		}
	}
}

// restore follows the runbook: no host reaches etcd before it is frozen.
func (f *fleetSimulation) restore(backup fakeetcd.Snapshot) {
	f.closed.Store(true)
	defer f.closed.Store(false)
	time.Sleep(time.Millisecond)
	for _, id := range f.hosts[0].ids {
		f.history.since(f.history.now(), id, fact{kind: restored})
	}
	f.etcd.Restore(backup)
	var ops []etcd.Op
	for _, h := range f.hosts {
		h.do(func() { h.log("etcd is restored") })
		ops = append(ops, etcd.Put("/awaited/"+h.name, fmt.Sprint(time.Now())))
	}
	for {
		if _, err := f.etcd.Txn(context.Background(), etcd.Txn{Then: ops}); err == nil {
			return
		}
		time.Sleep(time.Second) // it is full
	}
}

func (f *fleetSimulation) checkUsable() {
	time.Sleep(90 * time.Second)
	for _, h := range f.hosts {
		h.checkSettled()
	}
	first := f.hosts[0]
	complain := first.complain
	living := func(id string) (count int) {
		for _, h := range f.hosts {
			h.do(func() { count += len(h.living(id)) })
		}
		return count
	}
	if slices.Contains(first.ids, "kept") && living("kept") == 0 {
		complain("kept: no standby has taken it over")
	}
	// Twice, since a standby may take what another host stops.
	for _, h := range slices.Concat(f.hosts, f.hosts) {
		for _, id := range h.ids {
			h.forceStop(id)
		}
	}
	for _, id := range first.ids {
		for i, h := range f.hosts {
			if result, _ := h.ensure(simRequest(id, true, "")); !answer.Usable(result) {
				complain("%s: after the faults, ensure on %s gave %q", id, h.name, result.Outcome)
			}
			if result, _ := f.hosts[(i+1)%3].ensure(simRequest(id, true, "")); result.Outcome != ipc.OutcomeOccupied {
				complain("%s: while %s runs it, ensure on another gave %q", id, h.name, result.Outcome)
			}
			h.stop(id)
		}
	}
	time.Sleep(time.Second)
	for _, prefix := range []string{"/ids/", "/held/", "/fences/", "/awaited/"} {
		if reply, err := f.etcd.Txn(context.Background(), etcd.Txn{Then: []etcd.Op{etcd.Count(prefix)}}); err != nil || reply.Results[0].Range.Count > 0 {
			complain("keys are left under %s (%v)", prefix, err)
		}
	}
	for _, h := range f.hosts {
		h.do(func() {
			if len(h.stored.Intents) > 0 {
				h.violate("intents are left: %v", h.stored.Intents)
			}
		})
	}
}
