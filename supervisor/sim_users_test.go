package supervisor

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

const (
	simReadyTimeout   = 3 * time.Second
	simKillGrace      = 2 * time.Second
	simIdleTimeout    = 2 * time.Second
	simHealthFailures = 2
	simCap            = 2
	// simConnectTime is what the manual promises a caller before an eviction.
	simConnectTime = time.Second
)

// poolIDs come and go by themselves, under a cap.
func poolIDs() []string { return []string{"pool@a", "pool@b", "pool@c"} }

func simSpec() ipc.Spec {
	return ipc.Spec{Command: []string{"child"}, ReadyTimeout: ipc.Duration(simReadyTimeout), KillGrace: ipc.Duration(simKillGrace)}
}

// simRequest gives each ID what its name says. Only app, db, tenant and ledger are declared with a command.
func simRequest(id string, forceKill bool, restart string) ipc.EnsureRequest {
	request := ipc.EnsureRequest{ID: id, Spec: simSpec()}
	request.Restart, request.ForceKill = restart, &forceKill
	switch name, _, _ := strings.Cut(id, "@"); name {
	case "launcher":
		request.Launcher = true
	case "none":
		request.Ready = "none"
	case "watchdog":
		request.Watchdog = ipc.Duration(time.Second)
	case "pool":
		request.IdleTimeout, request.BusyCheck = ipc.Duration(simIdleTimeout), id
		request.HealthCheck, request.HealthInterval, request.HealthFailures = "http:/", ipc.Duration(time.Second), simHealthFailures
	case "app", "db", tenantID, ledger:
		request.Spec = ipc.Spec{}
	}
	return request
}

// appFile is what a reload can change of the service app, which requires db.
type appFile struct {
	removed bool
	restart string
	// arguments tells its versions apart.
	arguments int
	// reloaded is true if a daemon has said that it has applied all this.
	reloaded bool
}

// findService is Config.Services.
func (w *world) findService(id, _ string) (service Service, declared bool, _ error) {
	switch name, _, _ := strings.Cut(id, "@"); name {
	case "pool":
		return Service{MaxInstances: simCap, MaxStarting: 1, QueueTimeout: w.queueTimeout}, true, nil
	case "db":
		service.Spec = simSpec()
		service.IdleTimeout, service.BusyCheck = ipc.Duration(simIdleTimeout), id
		return service, true, nil
	case tenantID:
		return Service{Spec: simSpec(), DataDir: "data", ResumeIfExists: "data/saved"}, true, nil
	case "app":
		file := read(w, func() appFile { return w.app })
		if file.removed {
			return service, false, nil
		}
		service = Service{Spec: simSpec(), Requires: []string{"db"}}
		service.Command, service.Restart = slices.Repeat(service.Command, 1+file.arguments), file.restart
		return service, true, nil
	}
	return service, false, nil
}

// verb is a kind of request.
type verb struct {
	name string
	// starts and stops say what it may lead to.
	starts, stops bool
	patience      time.Duration
	send          func(*Supervisor) (ipc.Result, error)
	wrongWith     func(call, ipc.Result) string
}

// awaitDaemon returns one that takes requests.
func (sim *simulation) awaitDaemon() *incarnation {
	for {
		daemon := read(sim.world, func() *incarnation {
			if sim.current == nil {
				return nil
			}
			return sim.daemon
		})
		if daemon != nil {
			return daemon
		}
		time.Sleep(time.Second)
	}
}

// ask sends a request and judges its answer. After an error or a crash, there is none.
func (sim *simulation) ask(id string, v verb) (result ipc.Result, answered bool) {
	c := call{id: id, daemon: sim.awaitDaemon(), patience: v.patience}
	sim.do(func() {
		sim.log("%s: a user asks for %s", id, v.name)
		c.began = sim.now()
		sim.countInFlight(id, v, 1)
	})
	hang := time.AfterFunc(10*time.Minute, func() {
		sim.do(func() {
			sim.violate("%s: %s is never answered", id, v.name)
			c.daemon.crash()
		})
	})
	defer hang.Stop()
	result, err := v.send(c.daemon.supervisor)
	sim.do(func() {
		defer sim.countInFlight(id, v, -1)
		if c.daemon.dead() {
			return
		}
		sim.log("%s: %s gave %s, pid %d, generation %d, resumed %t: %s (%v)", id, v.name, result.Outcome, result.PID, result.Generation, result.Resumed, result.Message, err)
		answered = err == nil
		if !answered || v.wrongWith == nil {
			return
		}
		if wrong := v.wrongWith(c, result); wrong != "" {
			sim.violate("%s: %s gave %s, but %s", id, v.name, result.Outcome, wrong)
		}
	})
	return result, answered
}

func (w *world) countInFlight(id string, v verb, change int) {
	past := w.past(id)
	if v.starts {
		past.starts.count(change, w.now())
	}
	if v.name == "start" {
		past.ordered = w.now()
	}
	if v.stops {
		past.stops.count(change, w.now())
	}
}

// orderKept places an order that nobody withdraws, so it must stand at the end.
func (sim *simulation) orderKept() {
	for !sim.start(simRequest("kept", true, "always")) {
		time.Sleep(time.Millisecond)
	}
}

// act is one user's requests.
func (sim *simulation) act(random *rand.Rand) {
	for range 3 {
		time.Sleep(time.Duration(random.IntN(8)) * time.Second / 2)
		id := sim.ids[0]
		switch {
		case slices.Contains(poolIDs(), id):
			id = pick(random, poolIDs()...)
		case slices.Contains(ledgerIDs(), id):
			id = sim.host.pickLedger(random)
		case id == "exec" && random.IntN(2) == 0:
			sim.exec(id, random.IntN(2) == 0)
			continue
		case id == "app" && random.IntN(3) == 0:
			sim.reload(appFile{removed: random.IntN(5) == 0, restart: pick(random, "", "always"), arguments: random.IntN(2)})
			continue
		case id == "app":
			id = pick(random, "app", "app", "app", "db")
		case id == tenantID && random.IntN(6) == 0:
			sim.exec(id, random.IntN(2) == 0)
			continue
		}
		if id == tenantID && random.IntN(2) == 0 || sim.host == nil && random.IntN(12) == 0 {
			sim.operate(id, random)
			continue
		}
		request := randomRequest(id, random)
		if sim.host != nil {
			sim.host.vary(&request, random)
		}
		sim.actOn(request, random)
	}
}

func randomRequest(id string, random *rand.Rand) ipc.EnsureRequest {
	request := simRequest(id, random.IntN(3) > 0, pick(random, "", "", "on-failure", "always"))
	request.StopMode = pick(random, "", "main")
	request.StopCommand = pick(random, nil, nil, nil, []string{"quit"})
	request.PreStart = pick(random, nil, nil, nil, nil, []string{"prepare"})
	request.Timeout = ipc.Duration(pick(random, 0, 0, 0, 0, 0, time.Second))
	if len(request.Command) > 0 {
		request.CallerPID, request.Environ = 1, []byte{}
	}
	return request
}

func (sim *simulation) actOn(request ipc.EnsureRequest, random *rand.Rand) {
	id := request.ID
	switch random.IntN(15) {
	case 0, 1, 2, 3, 4, 5:
		sim.use(request, random)
	case 6:
		sim.start(request)
	case 7:
		sim.ask(id, verb{
			name: "restart", starts: true, stops: true, patience: time.Duration(request.Timeout), wrongWith: sim.wrongWithEnsure,
			send: func(s *Supervisor) (ipc.Result, error) { return s.Restart(context.Background(), request) },
		})
	case 8, 9:
		sim.stop(id)
	case 10:
		sim.resolve(id, random.IntN(2) == 0)
	case 11:
		names := pick(random, nil, []string{id})
		sim.prune(id, names)
	case 12:
		sim.do(func() {
			sim.log("%s: a cleaner deletes its socket", id)
			sim.unlisten(id)
		})
	case 13:
		sim.status(id)
	case 14:
		sim.ask(id, verb{name: "a wait", send: func(s *Supervisor) (ipc.Result, error) {
			ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
			defer cancel()
			_, err := s.Await(ctx, id, func(entry ipc.Entry) bool { return entry.State == ipc.StateReady })
			return ipc.Result{}, err
		}})
	}
}

func (sim *simulation) prune(id string, names []string) {
	if sim.host != nil {
		defer sim.host.pruning(names)()
	}
	sim.ask(id, verb{name: "prune", send: func(s *Supervisor) (ipc.Result, error) {
		_, err := s.Prune(names...)
		return ipc.Result{}, err
	}})
}

// outcomeUnknown stands for the error that refuses an ID which has never run, so that it is judged as an answer.
const outcomeUnknown ipc.Outcome = "unknown"

func (sim *simulation) ensure(request ipc.EnsureRequest) (ipc.Result, bool) {
	return sim.ask(request.ID, verb{
		name: "ensure", starts: true, patience: time.Duration(request.Timeout), wrongWith: sim.wrongWithEnsure,
		send: func(s *Supervisor) (ipc.Result, error) {
			result, err := s.Ensure(context.Background(), request)
			if request.Existing && err != nil && err.Error() == answer.NeverRan(request.ID).Error() {
				return ipc.Result{Outcome: outcomeUnknown}, nil
			}
			return result, err
		},
	})
}

// use ensures the ID, and if that idles, connects in time and stays a while.
func (sim *simulation) use(request ipc.EnsureRequest, random *rand.Rand) {
	result, answered := sim.ensure(request)
	told := read(sim.world, func() *process { return sim.listeners[request.ID] })
	if !answered || result.Outcome != ipc.OutcomeReady || result.IdleTimeout == 0 || told == nil || told.PID != result.PID {
		return
	}
	time.Sleep(time.Duration(random.IntN(3)) * simConnectTime / 2)
	sim.do(func() { told.clients++ })
	time.Sleep(time.Duration(random.IntN(4)) * simIdleTimeout)
	sim.do(func() { told.clients-- })
}

func (sim *simulation) start(request ipc.EnsureRequest) (answered bool) {
	_, answered = sim.ask(request.ID, verb{
		name: "start", starts: true,
		send: func(s *Supervisor) (ipc.Result, error) { return s.Start(context.Background(), request) },
		wrongWith: func(c call, result ipc.Result) string {
			if result.Outcome == ipc.OutcomeOrdered {
				return ""
			}
			if result.Reason == "removing" {
				return sim.wrongWithBarred(c, result)
			}
			if result.Host != "" {
				return sim.host.wrongWithElsewhere(c, result)
			}
			return sim.wrongWithUsable(c, result)
		},
	})
	return answered
}

func (sim *simulation) stop(id string) ipc.Outcome {
	result, _ := sim.ask(id, verb{
		name: "stop", stops: true,
		send: func(s *Supervisor) (ipc.Result, error) { return s.Stop(context.Background(), id) },
		wrongWith: func(c call, result ipc.Result) string {
			if wrong := sim.wrongWithStop(c, result); wrong != "" || sim.host == nil {
				return wrong
			}
			return sim.host.wrongWithStopInFleet(c, result)
		},
	})
	return result.Outcome
}

func (sim *simulation) status(id string) (entry ipc.Entry) {
	sim.ask(id, verb{
		name: "status",
		send: func(s *Supervisor) (ipc.Result, error) {
			entries, err := s.Status(id)
			entry = entries[0]
			return ipc.Result{Outcome: ipc.Outcome(entry.State), PID: entry.PID, Generation: entry.Generation, Message: entry.Detail}, err
		},
		wrongWith: func(c call, _ ipc.Result) string { return sim.wrongWithStatus(c, entry) },
	})
	return entry
}

// resolve attests whenever that is true, or holdfast should be able to tell that it is not.
func (sim *simulation) resolve(id string, kill bool) {
	sim.ask(id, verb{name: "resolve", stops: kill, send: func(s *Supervisor) (ipc.Result, error) {
		request := ipc.ResolveRequest{ID: id, Kill: kill}
		sim.do(func() {
			hidden := sim.any(func(p *process) bool {
				return p.alive() && p.of(id) && (p.outside || p.namespace != s.machine.Here.Inode)
			})
			mayHide := id == "launcher" || sim.containers != nil
			if !hidden && (sim.calm || !mayHide || !sim.past(id).starts.since(sim.now())) {
				request.Attest = "checked"
			}
		})
		return s.Resolve(context.Background(), request)
	}})
}

// reload changes the service app.
func (sim *simulation) reload(file appFile) {
	sim.do(func() {
		sim.app = file
		sim.past("app").undeclared = sim.past("app").undeclared || file.removed
	})
	_, answered := sim.ask("app", verb{
		name: fmt.Sprintf("a reload to %+v", file),
		send: func(s *Supervisor) (ipc.Result, error) { return ipc.Result{}, s.Reload(context.Background()) },
	})
	sim.do(func() {
		if sim.app == file {
			sim.app.reloaded = answered
		}
	})
}

// exec is `holdfast exec`: a process that runs its command only once it is told that it holds the ID.
func (sim *simulation) exec(id string, queue bool) {
	daemon := sim.awaitDaemon()
	var p *process
	var lastGeneration uint64
	sim.do(func() {
		p = sim.newProcess(daemon.namespace)
		p.wants, lastGeneration = id, sim.past(id).generation
		sim.log("%s: %v wants it", id, p.Identity)
	})
	sim.ask(id, verb{
		name: "exec", starts: true,
		send: func(s *Supervisor) (ipc.Result, error) {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			return s.AttachWith(ctx, id, p.PID, "", queue)
		},
		wrongWith: func(c call, result ipc.Result) string { return sim.wrongWithExec(c, result, p, lastGeneration) },
	})
	sim.do(func() {
		if p.life != nil {
			sim.exitLater(p, 5*time.Second, sim.random.IntN(2))
			return
		}
		// The daemon may have taken it for the holder, and counted a generation.
		sim.past(id).mayResume = true
		if p.alive() {
			sim.end(p, ipc.Exit{Code: new(5)})
		}
	})
}
