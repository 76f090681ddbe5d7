package supervisor

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

// limit is something that no supervisor could know, by its name in the manual.
// Each excuses one check, and is decided from what the world has done.
type limit string

const (
	unseenLaunch        limit = "An unseen launch"
	lostRecord          limit = "A lost record"
	lostOrder           limit = "A lost order"
	forgottenGeneration limit = "A forgotten generation"
	lostCommand         limit = "A lost command"
)

func TestTheManualNamesEachLimit(t *testing.T) {
	page, err := os.ReadFile("../docs/guarantee.md")
	check.NoError(t, err)
	for _, name := range []limit{unseenLaunch, lostRecord, lostCommand, lostOrder, forgottenGeneration} {
		check.Mentions(t, string(page), "**"+string(name)+"**")
	}
}

// tally counts what has been judged, and excused.
type tally map[string]int

func (t tally) String() (text string) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		text += fmt.Sprintf("%9d %s\n", t[name], name)
	}
	return text
}

// excuse needs w.mu held.
func (w *world) excuse(why limit) {
	w.log("excused: %s", why)
	w.counts["excused: "+strings.ToLower(string(why))]++
}

// settlingTime is longer than any backoff.
const settlingTime = 3 * time.Minute

func (sim *simulation) complain(format string, args ...any) {
	sim.do(func() { sim.violate(format, args...) })
}

// checkSettled checks that each ID has come to the right state with no help.
func (sim *simulation) checkSettled() {
	for _, id := range sim.ids {
		entry := sim.status(id)
		sim.do(func() {
			sim.counts["settled IDs"]++
			if id == "launcher" {
				sim.counts["settled IDs of a launcher"]++
			}
			if wrong := sim.wrongWithSettled(id, entry); wrong != "" {
				sim.violate("%s: it is %s, but %s", id, entry.State, wrong)
			}
		})
	}
}

// wrongWithSettled needs w.mu held.
func (w *world) wrongWithSettled(id string, entry ipc.Entry) string {
	past, life := w.past(id), w.lastLife(id)
	if len(w.living(id)) == 0 {
		switch {
		case entry.State == ipc.StateBackoff && (w.host != nil && w.host.mustStandBy(id) || w.waitsForAnother(id)):
			return ""
		case entry.State == ipc.StateBackoff && past.lostOrder.happened() && (past.lostCommand.happened() || !w.disk.launches[id].present):
			w.excuse(lostOrder)
			return ""
		case id == "kept":
			return "its order was lost"
		case entry.State == ipc.StateDormant:
			return ""
		case entry.State == ipc.StateRetained && w.unknowable(id) != "":
			w.excuse(w.unknowable(id))
			if w.unknowable(id) == unseenLaunch && life != nil && life.listened.happened() {
				w.counts["excused: an unseen launch, though its server listened for a moment"]++
			}
			return ""
		}
		return "nothing of it runs"
	}
	up := entry.State == ipc.StateReady || entry.State == ipc.StateRunning
	required := id == "db" && w.isHeld("app")
	mayStop := life.signalled.happened() || past.stops.since(life.asked) || life.ill || life.idles || w.losesClaims
	switch {
	case up && (life.idles && !required || !life.hungSince.IsZero()):
		if !w.termsAreLost(life) {
			return "it has been unused, or hung, for minutes"
		}
		w.excuse(lostCommand)
	case !up && w.listeners[id] != nil && !mayStop:
		if life.kind != unchecked || !past.lostRecord.since(life.born) {
			return "it serves, and nobody wants it stopped"
		}
		w.excuse(lostRecord)
	}
	return ""
}

// isHeld is true of an ID that runs, or cannot be known not to. It needs w.mu held.
func (w *world) isHeld(id string) bool { return len(w.living(id)) > 0 || w.unknowable(id) != "" }

// waitsForAnother reports whether another ID keeps this one from starting. It needs w.mu held.
func (w *world) waitsForAnother(id string) bool {
	if id == "app" {
		return w.disk.bars["db"].present || w.isHeld("db") && (w.listeners["db"] == nil || w.lastLife("db").signalled.happened())
	}
	held := slices.DeleteFunc(poolIDs(), func(other string) bool { return other == id || !w.isHeld(other) })
	return slices.Contains(poolIDs(), id) && len(held) >= simCap
}

// termsAreLost is true if neither record says any more how a life was started. It needs w.mu held.
func (w *world) termsAreLost(life *trueLife) bool {
	past := w.past(life.id)
	return past.lostRecord.since(life.born) && past.lostCommand.since(life.born)
}

// unknowable says why an ID of which nothing runs cannot be known to be free. It needs w.mu held.
func (w *world) unknowable(id string) limit {
	past, life := w.past(id), w.lastLife(id)
	var born moment
	if life != nil {
		born = life.born
	}
	switch {
	case (past.lostRecord.since(born) || past.endUnrecorded) && (id == "launcher" || past.lostCommand.happened()):
		return lostRecord
	case id != "launcher":
		return ""
	case past.unspawned.since(born), life != nil && life.kind == launcher && life.daemon.boot == w.boot && !w.couldBeSeen(life):
		return unseenLaunch
	}
	return ""
}

// couldBeSeen reports whether a daemon had the time to see, and to record, that
// a launcher has failed by itself or that its server listens.
func (w *world) couldBeSeen(life *trueLife) bool {
	const ample = 2 * noticeTime
	until := func(end moment) time.Time {
		if end.happened() {
			return end.time
		}
		return time.Now()
	}
	if root := life.root; root.exit.Code != nil && *root.exit.Code != 0 && !life.signalled.happened() {
		return until(life.daemon.died).Sub(root.ended.time) > ample
	}
	return life.answered.happened() || life.listened.happened() && slices.ContainsFunc(w.daemons, func(in *incarnation) bool {
		from := slices.MaxFunc([]time.Time{in.started.time, life.listened.time}, time.Time.Compare)
		to := slices.MinFunc([]time.Time{until(in.died), until(life.unlistened)}, time.Time.Compare)
		return in.namespace == life.daemon.namespace && to.Sub(from) > ample
	})
}

// checkPolicy checks that the last reload has reached the live app.
func (sim *simulation) checkPolicy() {
	if sim.ids[0] != "app" {
		return
	}
	sim.forceStop("db")
	if sim.status("app").State != ipc.StateReady {
		sim.forceStop("app")
		return
	}
	file := read(sim.world, func() appFile { return sim.app })
	if !file.reloaded {
		sim.reload(file)
	}
	entry := sim.status("app")
	var life *trueLife
	var fromService bool
	sim.do(func() {
		sim.counts["reloaded services"]++
		life = sim.lastLife("app")
		fromService = life.requires != nil && !sim.past("app").lostCommand.since(life.born)
		if outdated := file.removed || life.appVersion != 1+file.arguments; fromService && entry.Outdated != outdated {
			sim.violate("app: status says that outdated is %t", entry.Outdated)
		}
		for _, p := range sim.living("app") {
			sim.end(p, ipc.Exit{Code: new(1)})
		}
	})
	time.Sleep(settlingTime)
	sim.do(func() {
		restarted := sim.lastLife("app") != life
		switch {
		case life.requires == nil, restarted == (file.restart == "always" && !file.removed):
		case restarted && sim.past("app").ordered.since(life.born):
			// A start that could not reach this life has left an order for the next.
		case sim.past("app").lostOrder.happened() && !restarted:
			sim.excuse(lostOrder)
		case !fromService:
			sim.excuse(lostCommand)
		default:
			sim.violate("app: under %+v, restarted is %t", file, restarted)
		}
	})
}

// checkUsable checks that each ID can be stopped and started, and then leaves nothing behind.
func (sim *simulation) checkUsable() {
	sim.do(func() { sim.app = appFile{} })
	for _, id := range sim.ids {
		sim.forceStop(id)
	}
	for _, id := range sim.ids {
		if result, _ := sim.ensure(simRequest(id, true, "")); !answer.Usable(result) {
			sim.complain("%s: after the faults, ensure gave %q", id, result.Outcome)
		}
		if outcome := sim.stop(id); outcome != ipc.OutcomeStopped {
			sim.complain("%s: after the faults, stop gave %q", id, outcome)
		}
	}
	time.Sleep(settlingTime)
	sim.do(func() {
		if sim.any((*process).alive) || len(sim.disk.claims)+len(sim.disk.instances)+len(sim.disk.orders) > 0 {
			sim.violate("a process, claim, instance or order is left after every stop")
		}
	})
}

// forceStop follows the runbook for a retained lock.
func (sim *simulation) forceStop(id string) {
	if sim.stop(id) != ipc.OutcomeRetained {
		return
	}
	// What holdfast cannot see, the operator finds and ends.
	sim.do(func() {
		for _, p := range sim.living(id) {
			if p.outside {
				sim.end(p, ipc.Exit{})
			}
		}
	})
	sim.resolve(id, true)
}
