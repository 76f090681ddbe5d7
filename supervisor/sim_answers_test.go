package supervisor

import (
	"slices"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

// An answer is true if it held at some time during its call. Everything in this
// file needs the world's mutex held, and returns what is wrong with one, or "".

// call is a request that a daemon has lived to answer.
type call struct {
	id     string
	daemon *incarnation
	began  moment
	// patience is the request's timeout.
	patience time.Duration
}

// noticeTime is how long a daemon may take to act on what has happened, since calls can be slow.
const noticeTime = 2 * time.Second

// unnoticed reports whether the daemon need not have acted on an event when the call began.
func (w *world) unnoticed(event moment, c call) bool {
	if !event.happened() {
		return false
	}
	return w.troubled(c) || c.began.time.Sub(event.time) < noticeTime || c.began.time.Sub(c.daemon.started.time) < noticeTime
}

// troubled reports whether a call of a seam has failed during the call, or shortly before.
func (w *world) troubled(c call) bool {
	return w.lastFault.happened() && c.began.time.Sub(w.lastFault.time) < noticeTime
}

// wrongWithEnsure judges the answer to an ensure or a restart.
func (w *world) wrongWithEnsure(c call, result ipc.Result) string {
	w.counts["answers of "+string(result.Outcome)]++
	switch result.Outcome {
	case ipc.OutcomeReady, ipc.OutcomeRunning:
		return w.wrongWithUsable(c, result)
	case ipc.OutcomeExited:
		return w.wrongWithExited(c, result)
	case ipc.OutcomeStartFailed:
		return w.wrongWithStartFailed(c, result)
	case ipc.OutcomeRetained:
		return w.wrongWithRetained(c, result)
	case ipc.OutcomeOccupied:
		return w.wrongWithOccupied(c, result)
	case outcomeUnknown:
		return w.host.wrongWithUnknown(c)
	case ipc.OutcomePending:
		if c.patience == 0 || time.Since(c.began.time) < c.patience {
			return "its timeout has not passed"
		}
		w.past(c.id).pending = w.now()
		return ""
	}
	return "that is no answer to it"
}

// named finds the process that an answer names. Pids are reused, and after a prune generations too.
func (w *world) named(c call, result ipc.Result) (found *process, wrong string) {
	past := w.past(c.id)
	wrong = "it has had no process with that pid"
	for _, p := range slices.Backward(w.find(func(p *process) bool { return p.of(c.id) && p.PID == result.PID })) {
		if p.life.generation == result.Generation && p.life.resumed == result.Resumed {
			return p, ""
		}
		if past.lostSummary.since(p.life.born) && past.lostRecord.since(p.life.born) {
			w.excuse(forgottenGeneration)
			return p, ""
		}
		wrong = "that process was given another generation, or another word on resuming"
	}
	return nil, wrong
}

func (w *world) wrongWithUsable(c call, result ipc.Result) string {
	p, wrong := w.named(c, result)
	if p == nil {
		return wrong
	}
	life := p.life
	// A caller may join a start just after its child was seen up, and shares that answer.
	first := life.firstAnswered[c.daemon]
	joined := !first.happened() || first.since(c.began) || first.time.Equal(time.Now())
	checked := result.Outcome == ipc.OutcomeReady
	if checked && life.kind != server && life.kind != launcher && w.termsAreLost(life) {
		w.excuse(lostCommand) // Its socket is all that is left to go by.
		life.kind = server
	}
	switch {
	case !result.Managed:
		return "it is holdfast's own"
	case life.kind == preStart, life.kind == copying, life.kind == execution, checked == (life.kind == unchecked):
		return "that process is " + string(life.kind)
	case result.Spawned && life.daemon != c.daemon:
		return "this daemon did not spawn it"
	case checked && !life.listened.happened():
		return "it has never listened"
	case checked && life.unlistened.happened() && !life.unlistened.since(c.began) && (!joined || !w.unnoticed(life.unlistened, c)):
		return "it has not listened since the call began"
	case !p.aliveSince(c.began) && !w.unnoticed(p.ended, c):
		return "that process has long ended"
	case life.stopSignalled[c.daemon].happened() && !life.stopSignalled[c.daemon].since(c.began):
		return "it had been told to stop"
	case life.drained[c.daemon].happened() && !life.drained[c.daemon].since(c.began):
		return "it had been drained"
	case w.past(c.id).disabled.happened() && !w.past(c.id).disabled.since(c.began):
		return "it is disabled"
	}
	w.noteAnswered(p, c.daemon)
	return ""
}

func (w *world) noteAnswered(p *process, daemon *incarnation) {
	life, past := p.life, w.past(p.life.id)
	p.named = p.named || p.alive()
	life.answered = w.now()
	if !life.firstAnswered[daemon].happened() {
		life.firstAnswered[daemon] = life.answered
	}
	// If a prune has overtaken this answer, it has reset the generation too.
	past.mustResume = past.mustResume || past.generation >= life.generation && life.kind != execution
	if w.host != nil && life.kind != execution {
		w.host.noteUsable(life)
	}
}

func (w *world) wrongWithExited(c call, result ipc.Result) string {
	if result.Exit == nil {
		return "it has no status"
	}
	if result.PID == 0 {
		if result.Spawned {
			return "it was spawned, and has no pid"
		}
		return "" // an earlier daemon began it, and never learnt the pid
	}
	p, wrong := w.named(c, result)
	if p == nil {
		return wrong
	}
	hadStatus := func(other *process) bool {
		return other.life == p.life && exits.Describe(other.exit) == exits.Describe(ipc.Exit{Code: result.Code, Signal: result.Signal})
	}
	switch {
	case w.any(func(other *process) bool { return other.life == p.life && other.alive() }):
		return "a process of that generation lives"
	case (result.Code != nil || result.Signal != nil) && !w.any(hadStatus):
		return "no process of it had that status"
	case result.TimedOut && time.Since(p.life.born.time) < simReadyTimeout-longestCall:
		return "its ready_timeout has not passed"
	}
	w.judgeExit(c.id, result.Generation, result.Exit)
	return ""
}

func (w *world) wrongWithStartFailed(c call, result ipc.Result) string {
	past := w.past(c.id)
	switch {
	case result.PID != 0 || result.Spawned:
		return "it names a process"
	case result.Reason == "crash-loop":
		if len(past.lives) < 5 {
			return "it has not had five lives"
		}
	case result.Reason == "stopped":
		if !past.stops.since(c.began) && !w.unnoticed(past.stops.ended, c) {
			return "nobody has asked for a stop"
		}
	case c.id != "app" && !w.troubled(c):
		return "nothing has failed"
	}
	return ""
}

func (w *world) wrongWithRetained(c call, result ipc.Result) string {
	if result.Host != "" {
		return w.host.wrongWithElsewhere(c, result)
	}
	past, life := w.past(c.id), w.lastLife(c.id)
	lived := func(p *process) bool { return (p.of(c.id) || p.wants == c.id) && p.aliveSince(c.began) }
	lingered := func(p *process) bool { return lived(p) || p.of(c.id) && w.unnoticed(p.ended, c) }
	switch {
	case result.Retained == nil:
		return "it has no evidence"
	case result.Retained.Alive && !w.any(func(p *process) bool { return lingered(p) && p.PID == result.PID }):
		return "that process is not alive"
	case result.Reason == "kill-unconfirmed" && life != nil && life.generation == result.Generation && life.kind == server && !life.signalled.happened() && len(w.living(c.id)) > 0:
		return "it was never signalled"
	case w.any(lingered), w.troubled(c), w.containers != nil:
	case c.id != "launcher" && !past.lostCommand.happened():
		return "nothing of it runs, and no look has failed"
	}
	return ""
}

func (w *world) wrongWithOccupied(c call, result ipc.Result) string {
	switch result.Reason {
	case "elsewhere":
		return w.host.wrongWithElsewhere(c, result)
	case "cordoned":
		if !w.host.cordon.mayHaveHeld(c.began) {
			return "nobody has cordoned this host"
		}
	case "disabled", "removing":
		return w.wrongWithBarred(c, result)
	case "held":
		holds := func(p *process) bool {
			outOfSight := p.namespace != c.daemon.namespace
			return (p.wants == c.id || p.of(c.id) && p.life.kind == copying) && (p.aliveSince(c.began) || w.unnoticed(p.ended, c) || outOfSight)
		}
		if !w.any(holds) && !w.past(c.id).moves.since(c.began) {
			return "no exec or move has it"
		}
	case "unreachable":
		p, wrong := w.named(c, result)
		if p == nil {
			return wrong
		}
		if !p.life.unlistened.happened() && p.aliveSince(w.now()) && !w.troubled(c) {
			return "it is reachable"
		}
	case "at-capacity":
		inUse := slices.DeleteFunc(poolIDs(), func(id string) bool { return id == c.id || !w.mayHaveHadASeat(id, c) })
		if !slices.Contains(poolIDs(), c.id) || len(inUse) < simCap && !w.troubled(c) {
			return "its service is below its cap"
		}
	default:
		if !w.troubled(c) {
			return "nothing has failed"
		}
	}
	return ""
}

// mayHaveHadASeat is true of an ID that has run, or was on its way to, at about the time of the call.
func (w *world) mayHaveHadASeat(id string, c call) bool {
	past := w.past(id)
	recent := func(requests requestLog) bool { return requests.since(c.began) || w.unnoticed(requests.ended, c) }
	lived := w.any(func(p *process) bool { return p.of(id) && (p.aliveSince(c.began) || w.unnoticed(p.ended, c)) })
	queued := past.pending.happened() && !w.any(func(p *process) bool { return p.of(id) && p.born.since(past.pending) })
	return lived || queued || w.isHeld(id) || w.disk.orders[id].present || recent(past.starts) || recent(past.stops) || w.containers != nil && past.starts.ever > 0
}

// wrongWithStop judges the answer to a stop.
func (w *world) wrongWithStop(c call, result ipc.Result) string {
	w.counts["answers of "+string(result.Outcome)]++
	switch result.Outcome {
	case ipc.OutcomeRetained:
		return w.wrongWithRetained(c, result)
	case ipc.OutcomeOccupied:
		if result.Reason == "elsewhere" {
			return w.host.wrongWithElsewhere(c, result)
		}
	case ipc.OutcomeStopped:
		if w.any(func(p *process) bool { return p.alive() && p.of(c.id) && !p.life.born.since(c.began) }) {
			return "its process lives"
		}
		if past := w.past(c.id); c.began.since(past.stopped) {
			past.stopped = c.began
		}
		return ""
	}
	return "that is no answer to it"
}

// wrongWithStatus judges one entry.
func (w *world) wrongWithStatus(c call, entry ipc.Entry) string {
	w.counts["statuses"]++
	life := w.lastLife(c.id)
	switch entry.State {
	case ipc.StateDormant, ipc.StateBackoff:
		if len(w.living(c.id)) > 0 && !life.born.since(c.began) {
			return "it lives"
		}
	case ipc.StateReady:
		served := func(p *process) bool { return p.of(c.id) && p.PID == entry.PID && p.life.listened.happened() }
		if !w.any(served) {
			return "no process with that pid has served it"
		}
	default:
	}
	return ""
}

// wrongWithExec judges the answer to p, which runs its command if that is yes.
func (w *world) wrongWithExec(c call, result ipc.Result, p *process, lastGeneration uint64) string {
	w.counts["execs"]++
	past := w.past(c.id)
	switch {
	case result.Reason == "removing":
		return w.wrongWithBarred(c, result)
	case result.Outcome != ipc.OutcomeRunning:
		if past.starts.ever == 1 && !w.troubled(c) && w.host == nil {
			return "nobody else has ever asked for it"
		}
		return ""
	case !p.alive():
		return "" // a stop has overtaken the answer
	case result.PID != p.PID:
		return "that is another's pid"
	case len(w.living(c.id)) > 0:
		return "another process of it lives"
	case result.Generation <= min(lastGeneration, past.generation):
		return "that generation has been given before"
	}
	life := w.newLife(c.id, execution, result.Generation, result.Resumed, c.daemon)
	life.root, life.asked, past.mayResume = p, c.began, true
	w.join(p, life)
	w.noteAnswered(p, c.daemon)
	return ""
}
