package supervisor

import (
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

// Everything in this file needs the world's mutex held.

func (w *world) judgeSpawn(id string, told record.Life, daemon *incarnation) {
	w.counts["spawns"]++
	past := w.past(id)
	if w.host != nil {
		w.host.judgeSpawnInFleet(id, told)
	}
	switch others := w.living(id); {
	case len(others) > 0:
		w.violate("%s: spawned while %v lives", id, others[0].Identity)
	case !w.disk.claims[id].present:
		w.violate("%s: spawned with no claim on disk", id)
	case told.Generation <= past.generation:
		w.violate("%s: spawned as generation %d, after %d", id, told.Generation, past.generation)
	case told.MovingTo != "":
	case past.disabled.happened():
		w.violate("%s: spawned while it is disabled", id)
	case id == tenantID:
		w.judgeTenantsSpawn(told)
	case past.mustResume && !told.Resumed && !w.fleetRemembers(id):
		w.violate("%s: started anew, though it has been usable", id)
	case !past.mayResume && told.Resumed && !w.fleetRemembers(id):
		w.violate("%s: resumed, though it has never been usable", id)
	case !past.starts.since(past.stopped) && id != "db":
		w.violate("%s: spawned, though nobody has asked for it since it was stopped", id)
	}
	for _, required := range told.Requires {
		if !slices.ContainsFunc(w.past(required).lives, func(life *trueLife) bool { return life.listenedWithin(simReadyTimeout + noticeTime) }) {
			w.violate("%s: spawned, though %s has not been up", id, required)
		}
	}
	if slices.Contains(poolIDs(), id) {
		w.judgeCaps(id, daemon)
	}
}

// fleetRemembers is true of an ID whose past is that of all the hosts together.
func (w *world) fleetRemembers(id string) bool { return w.host != nil && w.host.fleet.declares(id) }

func (life *trueLife) listenedWithin(d time.Duration) bool {
	return life.listened.happened() && (!life.unlistened.happened() || time.Since(life.unlistened.time) <= d)
}

func (w *world) judgeCaps(id string, daemon *incarnation) {
	others := slices.DeleteFunc(poolIDs(), func(other string) bool { return len(w.living(other)) == 0 })
	if len(others) >= simCap {
		w.violate("%s: spawned while %q live, past max_instances", id, others)
	}
	for _, other := range others {
		// A start that ends as retained no longer counts, which takes a signal first.
		life := w.lastLife(other)
		if life.daemon == daemon && !life.listened.happened() && !life.signalled.happened() && !w.lastFault.since(life.born) {
			w.violate("%s: spawned while %s starts, past max_starting", id, other)
		}
	}
}

// judgeSignal checks that a life which callers were given is signalled only for a cause.
func (w *world) judgeSignal(tree proc.Tree, signal unix.Signal, daemon *incarnation) {
	if daemon.dead() {
		return
	}
	if !daemon.sees(tree) {
		w.violate("signalled a tree that it cannot see")
	}
	w.counts["signals"]++
	// A signal also casts doubt on the status of a process that could not be seen to end first.
	for _, p := range w.find(func(p *process) bool { return p.Identity == tree.Root && !p.alive() && p.life != nil }) {
		if !p.life.signalled.happened() && (w.lastFault.since(p.ended) || time.Since(p.ended.time) <= longestCall) {
			p.life.signalled = w.now()
		}
	}
	for _, p := range w.members(tree) {
		life := p.life
		if life == nil {
			continue
		}
		if !life.signalled.happened() {
			life.signalled = w.now()
			w.judgeDrain(life, signal, daemon)
		}
		if !life.answered.happened() || life.stopSignalled[daemon].happened() {
			continue
		}
		life.stopSignalled[daemon] = w.now()
		if !w.hasCauseToStop(life) {
			w.violate("%s: %v was signalled for no cause", life.id, p.Identity)
		}
	}
}

// judgeDrain checks that a whole and healthy life, which only an operator would stop, has been drained.
// A first signal that is SIGKILL comes from `resolve --kill`, which waits for nothing.
func (w *world) judgeDrain(life *trueLife, signal unix.Signal, daemon *incarnation) {
	broken := life.ill || w.any(func(p *process) bool { return p.life == life && !p.alive() })
	if !life.answered.happened() || life.kind == execution || signal == unix.SIGKILL || broken || life.idles || w.losesClaims {
		return
	}
	w.counts["drains"]++
	if !life.drained[daemon].happened() {
		w.violate("%s: signalled while a gateway may have had requests open", life.id)
	}
}

func (w *world) hasCauseToStop(life *trueLife) bool {
	past := w.past(life.id)
	switch {
	case past.stops.since(life.asked), life.ill, life.idles, w.losesClaims:
		return true
	case life.kind == launcher || life.kind == execution:
		return false
	}
	// A process may leave the rest of its tree behind, but only one that callers could be told of.
	return w.any(func(p *process) bool {
		return p.life == life && !p.alive() && (life.kind == unchecked || p.named || p.ended.since(life.listened))
	})
}

// judgeCause checks the cause for which holdfast itself has chosen to stop an ID.
func (w *world) judgeCause(id, cause string) {
	if cause == "" || len(w.living(id)) == 0 {
		return
	}
	w.counts["stops as "+cause]++
	life := w.lastLife(id)
	if cause == "unhealthy" && !life.ill {
		w.violate("%s: stopped as unhealthy, though it is well", id)
	}
	promised, unused := map[string]time.Duration{"idle": simIdleTimeout, "evicted": simConnectTime}[cause]
	switch {
	case !unused:
	case !life.idles:
		w.violate("%s: stopped as %s, though it has no idle timeout", id, cause)
	case w.connected(id):
		w.violate("%s: stopped as %s under a client", id, cause)
	case time.Since(life.answered.time) < promised:
		w.violate("%s: stopped as %s %v after a caller was given it", id, cause, time.Since(life.answered.time))
	case time.Now().Before(life.busyUntil):
		w.violate("%s: stopped as %s while it is busy", id, cause)
	case id != "db" || life.signalled.happened() || len(w.living("app")) == 0 || w.lastLife("app").requires == nil:
	case w.termsAreLost(w.lastLife("app")):
		w.excuse(lostCommand)
	case w.past("app").undeclared && w.past("app").lostRecord.since(w.lastLife("app").born):
		w.excuse(lostRecord)
	default:
		w.violate("%s: stopped as %s while another requires it", id, cause)
	}
}

// judgeRelease checks that what a permit says was observed is true.
func (w *world) judgeRelease(id, nonce string, permit release.Permit) {
	w.counts["releases"]++
	instance := w.disk.instances[id]
	switch living := w.living(id); {
	case !permit.Covers(nonce):
		w.violate("%s: released with no permit", id)
	case permit.Observation() != release.Ready:
		if len(living) > 0 {
			w.violate("%s: released on %v while %v lives", id, permit.Observation(), living[0].Identity)
		}
	case !instance.present || instance.damaged:
		w.violate("%s: released as ready with no instance record", id)
	case !w.lastLife(id).listened.happened():
		w.violate("%s: released as ready, but this generation never listened", id)
	}
}

// judgeExit checks the status that is given to a generation, on the disk or in an answer.
func (w *world) judgeExit(id string, generation uint64, exit *ipc.Exit) {
	life := w.lastLife(id)
	if exit == nil || life == nil || life.generation != generation || !exits.Zero(*exit) || w.past(id).generation != generation {
		return
	}
	if life.failed {
		w.violate("%s: its leader failed, and it is called a success", id)
	}
}
