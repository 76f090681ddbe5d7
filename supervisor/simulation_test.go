package supervisor

import (
	"context"
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

var (
	schedules = flag.Int("schedules", 1000, "simulate at least so many schedules")
	firstSeed = flag.Uint64("seed", 1, "the first seed to simulate")
)

const (
	simReadyTimeout = 3 * time.Second
	simKillGrace    = 2 * time.Second
	simIdleTimeout  = 2 * time.Second
	simCap          = 2
)

// poolIDs come and go by themselves, under a cap.
func poolIDs() []string { return []string{"pool@a", "pool@b", "pool@c"} }

func simServices(id, _ string) (Service, bool, error) {
	return Service{MaxInstances: simCap, MaxStarting: 1}, serviceName(id) == "pool", nil
}

// TestSimulation runs the real supervisor in a simulated world. Each seed gives
// a workload, children's behaviour and faults. It is played once to count its
// effects, and then once for each with a crash just before it. The order of
// goroutines that wake at the same instant is the runtime's, not the seed's.
func TestSimulation(t *testing.T) {
	t.Parallel()
	played, seed := 0, *firstSeed
	for ; played < *schedules; seed++ {
		effects := simulate(t, seed, 0)
		for crashAt := 1; crashAt <= effects; crashAt++ {
			simulate(t, seed, crashAt)
		}
		played += 1 + effects
	}
	t.Logf("%d schedules from %d seeds", played, seed-*firstSeed)
}

// simulation keeps one daemon running in a world, and acts as its users.
type simulation struct {
	*world
	current *Supervisor
	seams   *incarnation
	ids     []string
	// fit, if set, adds to each daemon, and returns what ends that.
	fit func(*incarnation, *Config, *seams) func()
}

// simulate plays one schedule, and returns how many effects came before the calm.
func simulate(t *testing.T, seed uint64, crashAt int) (effects int) {
	sim := &simulation{}
	synctest.Test(t, func(t *testing.T) {
		sim.world = newWorld(seed)
		sim.ids = [][]string{{"socket"}, {"launcher"}, {"none"}, {"socket", "kept"}, poolIDs()}[seed%5]
		if seed%7 == 0 {
			sim.containers = map[uint64]bool{}
		}
		ctx, cancel := context.WithCancel(t.Context())
		var daemons, users sync.WaitGroup
		daemons.Go(func() { sim.runDaemons(ctx, crashAt) })
		if slices.Contains(sim.ids, "kept") {
			sim.orderKept()
		}
		for user := range uint64(3) {
			users.Go(func() { sim.act(rand.New(rand.NewPCG(seed, 2+user))) })
		}
		users.Wait()
		sim.do(func() {
			sim.log("the faults stop")
			sim.calm, effects = true, sim.effects
			if sim.endContainers(100); sim.seams != nil && sim.seams.namespace != 0 {
				sim.seams.crash()
			}
		})
		sim.checkUsable()
		cancel()
		daemons.Wait()
		for _, timer := range sim.timers {
			timer.Stop()
		}
	})
	if len(sim.violations) > 0 {
		t.Fatalf("seed %d, crash before effect %d: %s\n%s", seed, crashAt, sim.violations[0], strings.Join(sim.trace, "\n"))
	}
	return effects
}

func (sim *simulation) runDaemons(ctx context.Context, crashAt int) {
	for ctx.Err() == nil {
		seams := &incarnation{w: sim.world, crashAt: crashAt, crashed: make(chan struct{}), flocks: map[string]bool{}}
		sim.do(func() {
			if seams.boot, sim.seams = sim.boot, seams; sim.containers != nil && sim.chance(50) {
				seams.namespace = uint64(len(sim.containers) + 1)
				sim.containers[seams.namespace] = false
				sim.log("the daemon starts in container %d", seams.namespace)
			}
		})
		config, parts, leave := Config{Services: simServices}, seams.seams(), func() {}
		if sim.fit != nil {
			leave = sim.fit(seams, &config, &parts)
		}
		s, _ := newSupervisor(config, parts)
		s.sweep()
		sim.do(func() { sim.current = s })
		select {
		case <-seams.crashed:
		case <-ctx.Done():
		}
		sim.do(func() { sim.current, sim.seams = nil, nil })
		leave()
		s.Close()
		var downtime time.Duration
		sim.do(func() {
			downtime, crashAt = sim.upTo(3*time.Second), 0
			if sim.chance(30) {
				crashAt = sim.effects + 1 + sim.random.IntN(15) // often during the sweep
			}
			if sim.chance(10) {
				sim.reboot()
			}
			id := sim.ids[0]
			damage(sim.world, sim.disk.claims, id)
			damage(sim.world, sim.disk.instances, id)
			// Between namespaces, the promise rests on one of these three.
			if sim.endContainers(50); sim.containers == nil {
				damage(sim.world, sim.disk.summaries, id)
			}
			damage(sim.world, sim.disk.launches, id)
			damage(sim.world, sim.disk.orders, id)
		})
		_ = sleep(ctx, downtime)
	}
}

// call sends a request to the daemon, and reports whether it lived to answer.
func (sim *simulation) call(name, id string, send func(*Supervisor) (ipc.Result, error)) (result ipc.Result, answered bool) {
	var s *Supervisor
	var seams *incarnation
	for {
		if sim.do(func() { s, seams = sim.current, sim.seams }); s != nil {
			break
		}
		time.Sleep(time.Second)
	}
	sim.do(func() { sim.log("%s: user asks for %s", id, name) })
	result, err := send(s)
	sim.do(func() {
		answered = err == nil && !seams.dead
		sim.log("%s: %s gave %s %s (%v)", id, name, result.Outcome, result.Message, err)
	})
	return result, answered
}

func simRequest(id string, forceKill bool, restart string) ipc.EnsureRequest {
	request := ipc.EnsureRequest{ID: id, Spec: ipc.Spec{
		Command: []string{"child"}, Launcher: id == "launcher", Restart: restart, ForceKill: &forceKill,
		ReadyTimeout: ipc.Duration(simReadyTimeout), KillGrace: ipc.Duration(simKillGrace),
	}}
	if id == "none" {
		request.Ready = "none"
	}
	if serviceName(id) == "pool" {
		request.IdleTimeout, request.BusyCheck = ipc.Duration(simIdleTimeout), "busy"
		request.HealthCheck, request.HealthInterval, request.HealthFailures = "http:/", ipc.Duration(time.Second), 2
	}
	return request
}

// orderKept places an order that nobody withdraws, so it must stand at the end.
func (sim *simulation) orderKept() {
	for answered := false; !answered; time.Sleep(time.Millisecond) {
		_, answered = sim.call("start", "kept", func(s *Supervisor) (ipc.Result, error) {
			return s.Start(context.Background(), simRequest("kept", true, "always"))
		})
	}
}

// act is one user's requests.
func (sim *simulation) act(random *rand.Rand) {
	ctx, id := context.Background(), sim.ids[0]
	for range 3 {
		time.Sleep(time.Duration(random.IntN(8)) * time.Second / 2)
		if serviceName(id) == "pool" {
			id = sim.ids[random.IntN(len(sim.ids))]
		}
		request := simRequest(id, random.IntN(3) > 0, []string{"", "", "on-failure", "always"}[random.IntN(4)])
		if request.StopMode = []string{"", "main"}[random.IntN(2)]; random.IntN(4) == 0 {
			request.StopCommand = []string{"quit"}
		}
		if random.IntN(5) == 0 {
			request.PreStart = []string{"prepare"}
		}
		switch random.IntN(11) {
		case 0, 1, 2, 3:
			sim.use(request, random)
		case 4:
			sim.call("start", id, func(s *Supervisor) (ipc.Result, error) { return s.Start(ctx, request) })
		case 5:
			sim.call("restart", id, func(s *Supervisor) (ipc.Result, error) { return s.Restart(ctx, request) })
		case 6, 7:
			sim.stop(id)
		case 8:
			sim.resolve(id, random.IntN(2) == 0)
		case 9:
			sim.call("prune", id, func(s *Supervisor) (ipc.Result, error) {
				_, err := s.Prune()
				return ipc.Result{}, err
			})
		case 10:
			sim.do(func() {
				sim.log("%s: a cleaner deletes its socket", id)
				delete(sim.listeners, id)
			})
		}
	}
}

func (sim *simulation) ensure(request ipc.EnsureRequest) ipc.Outcome {
	result, _ := sim.call("ensure", request.ID, func(s *Supervisor) (ipc.Result, error) { return s.Ensure(context.Background(), request) })
	return result.Outcome
}

// use ensures the ID, and if that idles, connects in time and stays a while.
func (sim *simulation) use(request ipc.EnsureRequest, random *rand.Rand) {
	var told *process
	sim.call("ensure", request.ID, func(s *Supervisor) (ipc.Result, error) {
		result, err := s.Ensure(context.Background(), request)
		sim.do(func() {
			if p := sim.listeners[request.ID]; p != nil && p.PID == result.PID && result.Outcome == ipc.OutcomeReady && result.IdleTimeout > 0 {
				told = p
			}
		})
		return result, err
	})
	if told != nil {
		time.Sleep(time.Duration(random.IntN(3)) * connectTime / 2)
		sim.do(func() { told.clients++ })
		time.Sleep(time.Duration(random.IntN(4)) * simIdleTimeout)
		sim.do(func() { told.clients-- })
	}
}

func (sim *simulation) stop(id string) ipc.Outcome {
	var before []*process
	sim.do(func() { before = sim.living(id) })
	result, answered := sim.call("stop", id, func(s *Supervisor) (ipc.Result, error) { return s.Stop(context.Background(), id) })
	sim.do(func() {
		if answered && result.Outcome == ipc.OutcomeStopped && slices.ContainsFunc(before, func(p *process) bool { return p.alive }) {
			sim.violate("%s: stop returned while its process lives", id)
		}
	})
	return result.Outcome
}

// resolve attests whenever holdfast should be able to tell if that is wrong.
func (sim *simulation) resolve(id string, kill bool) {
	sim.call("resolve", id, func(s *Supervisor) (ipc.Result, error) {
		request := ipc.ResolveRequest{ID: id, Kill: kill}
		sim.do(func() {
			unseen := slices.ContainsFunc(sim.living(id), func(p *process) bool { return p.namespace != s.here.Inode })
			if len(sim.living(id)) == 0 || id != "launcher" && !sim.disk.launches[id].damaged && !unseen {
				request.Attest = "checked"
			}
		})
		return s.Resolve(context.Background(), request)
	})
}

// checkUsable checks that, with the faults over, each ID can be stopped and started.
func (sim *simulation) checkUsable() {
	const long = 3 * time.Minute
	time.Sleep(long)
	complain := func(format string, args ...any) { sim.do(func() { sim.violate(format, args...) }) }
	for _, id := range sim.ids {
		var entry ipc.Entry
		sim.call("status", id, func(s *Supervisor) (ipc.Result, error) {
			entries, err := s.Status(id)
			entry = entries[0]
			return ipc.Result{Outcome: ipc.Outcome(entry.State)}, err
		})
		var living int
		var launcherPossible bool
		sim.do(func() {
			// A daemon that could read neither the record nor the command has had to assume one.
			trace := strings.Join(sim.trace, "\n")
			assumed := strings.Contains(trace, id+": read launch: input/output error") && strings.Contains(trace, id+": its record.")
			living, launcherPossible = len(sim.living(id)), id == "launcher" || sim.disk.launches[id].damaged || assumed || sim.disk.claims[id].content.Launcher
		})
		switch {
		case living > 0 && (entry.State == ipc.StateDormant || entry.State == ipc.StateBackoff):
			complain("%s: status says %s, but it lives", id, entry.State)
		case entry.State == ipc.StateReady && entry.IdleTimeout > 0:
			complain("%s: nobody has used it for minutes, but it is still up", id)
		case living == 0 && id == "kept":
			complain("%s: its order was lost; it is %s", id, entry.State)
		case living == 0 && entry.State != ipc.StateDormant && entry.State != ipc.StateBackoff && !launcherPossible && entry.Retained == nil:
			complain("%s: nothing runs, but it is still %s", id, entry.State)
		case living == 0 && entry.Retained != nil && !launcherPossible && entry.Retained.Reason != recordUnreadable:
			complain("%s: nothing runs, but its lock has not freed itself", id)
		}
		sim.forceStop(id)
	}
	for _, id := range sim.ids {
		if outcome := sim.ensure(simRequest(id, true, "")); outcome != ipc.OutcomeReady && outcome != ipc.OutcomeRunning {
			complain("%s: after the faults, ensure gave %q", id, outcome)
		}
		if outcome := sim.stop(id); outcome != ipc.OutcomeStopped {
			complain("%s: after the faults, stop gave %q", id, outcome)
		}
	}
	time.Sleep(long)
	sim.do(func() {
		if slices.ContainsFunc(sim.processes, func(p *process) bool { return p.alive }) || len(sim.disk.claims)+len(sim.disk.instances)+len(sim.disk.orders) > 0 {
			sim.violate("a process, claim, instance or order is left after every stop")
		}
	})
}

func (sim *simulation) forceStop(id string) {
	if sim.stop(id) == ipc.OutcomeRetained {
		// What holdfast cannot see, the operator finds and ends.
		sim.do(func() {
			for _, p := range sim.living(id) {
				if p.outside {
					sim.end(p, ipc.Exit{})
				}
			}
		})
		sim.resolve(id, true)
		sim.resolve(id, true)
	}
}
