package supervisor

import (
	"context"
	"flag"
	"fmt"
	"hash/crc64"
	"math/rand/v2"
	"os"
	"runtime/pprof"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/replay"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// The simulation runs the real supervisor in a simulated host.
//
//	sim_world_test.go     the host and its processes: the truth
//	sim_daemon_test.go    one daemon's way to it, with crashes and faults
//	sim_machine_test.go   the seams to processes and sockets
//	sim_disk_test.go      the seam to the records
//	sim_keys_test.go      data directories, and judges of disable and remove
//	sim_users_test.go     what is asked of the daemon
//	sim_effects_test.go   judges each spawn, signal and release
//	sim_answers_test.go   judges each answer
//	sim_liveness_test.go  judges what is left once the faults stop
//	sim_replay_test.go    checks that a seed is the whole run

var (
	schedules  = flag.Int("schedules", 1000, "simulate at least so many schedules")
	firstSeed  = flag.Uint64("seed", 1, "the first seed to simulate")
	seeds      = flag.Uint64("seeds", 0, "simulate exactly so many seeds, in place of -schedules and -fleets")
	printTrace = flag.Bool("print", false, "print traces to the standard error")
	onlyCrash  = flag.Int("crash", 0, "with -print, the effect before which the printed schedule crashes")
)

// schedule is one run: a seed, and the effect before which the first daemon crashes, if any.
type schedule struct {
	seed    uint64
	crashAt int
}

func (s schedule) String() string { return fmt.Sprintf("SEED=%d CRASH=%d", s.seed, s.crashAt) }

// TestSimulation plays each seed once to count its effects, and then again with a
// crash just before some of them, or for one seed in sixteen before each in turn.
func TestSimulation(t *testing.T) {
	counts, played, seed := tally{}, 0, *firstSeed
	for ; *seeds == 0 && played < *schedules || seed < *firstSeed+*seeds; seed++ {
		whole := simulate(t, schedule{seed: seed}, counts)
		if *onlyCrash > whole.effectsBeforeCalm {
			t.Fatalf("seed %d can crash only before the effects 1 to %d", seed, whole.effectsBeforeCalm)
		}
		crashes := crashPoints(seed, whole.effectsBeforeCalm)
		for _, crashAt := range crashes {
			crashed := simulate(t, schedule{seed, crashAt}, counts)
			before := slices.IndexFunc(crashed.trace, func(line string) bool { return strings.HasSuffix(line, crashLine) })
			if replay.Exact && (before < 0 || !slices.Equal(crashed.trace[:before], whole.trace[:before])) {
				t.Fatalf("%v is not the run of its seed up to that crash", schedule{seed, crashAt})
			}
		}
		played += 1 + len(crashes)
	}
	t.Logf("%d schedules from %d seeds\n%v", played, seed-*firstSeed, counts)
}

func crashPoints(seed uint64, effects int) []int {
	points := rand.New(rand.NewPCG(seed, 0)).Perm(effects)
	if seed%16 != 0 {
		points = points[:min(3, effects)]
	}
	for i := range points {
		points[i]++
	}
	if *onlyCrash != 0 {
		return []int{*onlyCrash}
	}
	return slices.Sorted(slices.Values(points))
}

// simulation keeps one daemon running in a world, and acts as its users.
type simulation struct {
	*world
	// current is nil while no daemon takes requests, and daemon while none runs.
	current *Supervisor
	daemon  *incarnation
	ids     []string
	// fit, if set, adds to each daemon, and returns what ends that.
	fit func(*incarnation, *Config, *machine.Seams) func()

	effectsBeforeCalm int
}

// workloads are the sets of IDs that a run may use. An ID's name says what it is: see simRequest.
func workloads() [][]string {
	return [][]string{{"socket"}, {"launcher"}, {"none"}, {"socket", "kept"}, poolIDs(), {"exec"}, {"app", "db"}, {"watchdog"}, {tenantID}}
}

func simulate(t *testing.T, plan schedule, counts tally) *simulation {
	sim := &simulation{}
	stuck := runSeed(t, plan.seed, plan.String(), func(ctx context.Context) {
		sim.world = newWorld(plan.seed, counts)
		sim.ids = pick(sim.random, workloads()...)
		if sim.random.IntN(7) == 0 {
			sim.containers = map[uint64]bool{}
		}
		sim.play(ctx, plan)
	})
	failures := append(sim.violations, stuck...)
	if *printTrace && (plan.crashAt == *onlyCrash || failures != nil) {
		fmt.Fprintf(os.Stderr, "%v\n%s\n", plan, strings.Join(sim.trace, "\n"))
	} else if *printTrace {
		fmt.Fprintf(os.Stderr, "%v passes, with the trace %016x\n", plan, digest(sim.trace))
	}
	if failures != nil {
		t.Fatalf("%s\n%s", failures[0], howToSee(plan.String(), sim.trace))
	}
	return sim
}

// runSeed reports it if play ends with goroutines that wait for ever.
func runSeed(t *testing.T, seed uint64, name string, play func(context.Context)) (stuck []string) {
	defer func() {
		if deadlock := recover(); deadlock != nil {
			stuck = []string{fmt.Sprint(deadlock)}
		}
	}()
	// Under GODEBUG=tracebacklabels=1, a panic in the product then names its seed.
	replay.Run(t, seed, func(t *testing.T) { pprof.Do(t.Context(), pprof.Labels("replay", name), play) })
	return nil
}

func howToSee(name string, trace []string) string {
	if replay.Exact {
		return "for the trace: make replay " + name
	}
	return name + ", in an order that may not come again:\n" + strings.Join(trace, "\n")
}

func digest(trace []string) uint64 {
	return crc64.Checksum([]byte(strings.Join(trace, "\n")), crc64.MakeTable(crc64.ISO))
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func (sim *simulation) play(ctx context.Context, plan schedule) {
	ctx, cancel := context.WithCancel(ctx)
	var daemons, users sync.WaitGroup
	daemons.Go(func() { sim.runDaemons(ctx, plan.crashAt) })
	if slices.Contains(sim.ids, "kept") {
		sim.orderKept()
	}
	for user := range uint64(3) {
		users.Go(func() { sim.act(rand.New(rand.NewPCG(plan.seed, 2+user))) })
	}
	users.Wait()
	sim.stopFaults()
	time.Sleep(settlingTime)
	sim.checkSettled()
	sim.checkKeys()
	sim.checkPolicy()
	sim.checkUsable()
	cancel()
	daemons.Wait()
	sim.stopTimers()
}

// stopFaults also brings the daemon out of its container, and ends them all.
func (sim *simulation) stopFaults() {
	sim.do(func() {
		sim.log("the faults stop")
		sim.calm = true
		sim.effectsBeforeCalm = sim.effects
		if sim.daemon != nil && sim.daemon.namespace != 0 {
			sim.daemon.crash()
		}
		sim.endContainers(100)
	})
}

func (sim *simulation) runDaemons(ctx context.Context, crashAt int) {
	for ctx.Err() == nil {
		sim.runDaemon(ctx, crashAt)
		var downtime time.Duration
		sim.do(func() {
			downtime = sim.upTo(3 * time.Second)
			crashAt = 0
			if sim.chance(30) {
				crashAt = sim.effects + 1 + sim.random.IntN(15) // which is often during the sweep
			}
			if sim.chance(10) {
				sim.reboot()
			}
			sim.endContainers(50)
			sim.damageRecords(sim.ids[0])
		})
		_ = sleep.For(ctx, downtime)
	}
}

func (sim *simulation) runDaemon(ctx context.Context, crashAt int) {
	var in *incarnation
	sim.do(func() {
		in = sim.newIncarnation(crashAt)
		sim.daemon = in
	})
	config, parts, leave := Config{Services: sim.findService, Events: in.event, Gateways: in}, in.seams(), func() {}
	if sim.fit != nil {
		leave = sim.fit(in, &config, &parts)
	}
	s, _ := newSupervisor(config, parts) // the simulated namespace is always known
	sim.do(func() { in.supervisor = s })
	s.sweep()
	sim.do(func() { sim.current = s })
	select {
	case <-in.crashed:
	case <-ctx.Done():
	}
	sim.do(func() { sim.current, sim.daemon = nil, nil })
	leave()
	s.Close()
}
