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
	"github.com/holdfast/holdfast/supervisor/internal/plan"
)

// The fleet's simulation adds these to the files of a single host's.
//
//	fleet_host_test.go       one host, and what its Member can reach
//	fleet_files_test.go      service files that differ, and judges of what runs unclaimed
//	fleet_keys_test.go       each key's data and past: the truth
//	fleet_judges_test.go     judges each spawn, claim and answer by that
//	fleet_operators_test.go  moves, drains and suspensions
//	fleet_model_test.go      the model of an ID's claims
//	fleet_liveness_test.go   judges what is left once the faults stop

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
		f.keys, f.etcd.Changed = map[string]*fleetKey{}, f.keyChanged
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

	workload

	hosts   []*simHost
	etcd    fakeetcd.Etcd
	history history
	// closed keeps the hosts from etcd while it is being restored.
	closed   atomic.Bool
	inFlight sync.WaitGroup

	// The worlds' mutex guards the rest.
	keys map[string]*fleetKey
	// inForce is when a key of the service was first claimed or disabled, and restored when etcd last was.
	inForce, restored moment
}

// workload is the IDs of a run, and what the files say of them.
type workload struct {
	ids []string
	// service is "" if the IDs belong to none.
	service string
	local   bool
	drift   drift
}

func pickWorkload(random *rand.Rand) workload {
	if random.IntN(5) < 3 {
		return workload{ledgerIDs(), ledger, random.IntN(3) > 0, pick(random, noDrift, noDrift, noDrift, lacksScope, lacksStorage, lacksService, hostScopeFirst, hostScopeFirst)}
	}
	return pick(random, workload{ids: []string{"socket"}}, workload{ids: []string{"launcher"}}, workload{ids: []string{"none"}}, workload{ids: []string{"exec"}},
		workload{ids: []string{"socket", "kept"}}, workload{ids: []string{"socket", "port"}}, workload{ids: []string{"none", "kept"}}, workload{ids: poolIDs(), service: "pool"})
}

func (w workload) declares(id string) bool { return plan.ServiceName(id) == w.service }

func (f *fleetSimulation) host(name string) *simHost { return f.hosts[name[0]-'a'] }

// keyChanged is told what happens in etcd.
func (f *fleetSimulation) keyChanged(key, before, after string) {
	kind, name, _ := strings.Cut(key[1:], "/")
	if kind == "ids" {
		f.history.claimChanged(name, before, after)
	}
	first := f.hosts[0]
	first.mu.Lock()
	defer first.mu.Unlock()
	switch {
	case kind == "ids":
		first.log("%s: etcd has it as held by %q", name, holderIn(after))
		f.key(name).passClaim(holderIn(before), holderIn(after), first.now())
	case kind == "known", kind == "services", kind == "cordons":
		first.log("etcd has %s as %s", key, after)
	case kind == "profiles":
		f.host(name).announced = strings.Contains(after, f.service)
	case kind == "awaited" && name != "" && after == "":
		first.log("etcd no longer awaits %s", name)
		f.host(name).noteThaw()
	}
}

func (f *fleetSimulation) Txn(ctx context.Context, txn etcd.Txn) (etcd.Reply, error) {
	if f.closed.Load() {
		return etcd.Reply{}, errors.New("etcd is down")
	}
	return f.etcd.Txn(ctx, txn)
}

// latestRequest is how long after it was sent a request may land.
const latestRequest = 20 * time.Second

func (f *fleetSimulation) play(ctx context.Context, seed uint64) {
	f.workload = pickWorkload(rand.New(rand.NewPCG(seed, 0)))
	shared := &chronicle{}
	for i := range uint64(3) {
		h := &simHost{simulation: &simulation{world: newWorld(3*seed+i, tally{}), ids: f.ids}, fleet: f, name: string(rune('a' + i))}
		h.link = &fakeetcd.Link{To: f, Random: rand.New(rand.NewPCG(seed, 10+i)), Late: latestRequest, InFlight: &f.inFlight}
		h.link.Set(false, 5)
		h.chronicle, h.host, h.losesClaims = shared, h, f.restores
		h.file, h.claimed, h.configuring = f.firstFile(h.name), map[string]moment{}, make(chan struct{}, 1)
		h.fit, h.stored.Intents = h.equip, map[string]string{}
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
		if f.drift != noDrift && random.IntN(4) == 0 {
			users.Go(h.cutOff(pick(random, 0, 2*time.Second), time.Duration(random.IntN(25))*time.Second))
		}
		daemons.Go(func() { h.runDaemons(ctx, crashAt) })
		users.Go(func() { h.work(random) })
		if f.service == ledger {
			users.Go(func() { h.administer(rand.New(rand.NewPCG(seed, 40+uint64(i)))) })
		}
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

// cutOff returns what keeps a host from etcd for a while, so that it may miss the coming of a service.
func (h *simHost) cutOff(from, lasting time.Duration) func() {
	return func() {
		time.Sleep(from)
		h.link.Set(true, 5)
		time.Sleep(lasting)
		h.link.Set(false, 5)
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
			end := h.during(&h.frees)
			_, err := member.Attest(ctx, fleet.AttestRequest{Host: h.name, Why: "it is off"})
			end()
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
	f.hosts[0].do(f.noteRestore)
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
