package supervisor

import (
	"context"
	"math/rand/v2"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/ipc"
)

// tenantID is a service with a data directory, which resumes by what is in it.
const tenantID = "tenant"

// key is the part of an ID's past that outlasts its lives.
type key struct {
	// data is when its directory was made, and saved is true once a child has written to it.
	data  moment
	saved bool
	// disables, enables and removes are those requests, and deletes and spares the removes that do and do not name the data.
	disables, enables, removes, deletes, spares requestLog
	// moves and prunes are those requests too.
	moves, prunes requestLog
	// disabled is when a disable succeeded that no enable or remove can have undone.
	disabled moment
	// lifted is when the last enable or remove that succeeded was asked for.
	lifted  moment
	lostBar moment
}

// simKeys is the seam to data directories.
type simKeys struct{ *incarnation }

func (k simKeys) Settle(id string, _ record.Launch) error {
	return k.write("settle", id, func() error {
		if past := k.w.past(id); !past.data.happened() {
			past.data = k.w.now()
		}
		return nil
	})
}

func (k simKeys) Exists(string) (exists bool, err error) {
	err = k.effect("look for what it has saved", tenantID, func() error {
		if k.w.chance(15) {
			return k.w.fault(unix.EACCES)
		}
		exists = k.w.past(tenantID).saved
		return nil
	})
	return exists, err
}

// Disown takes a while over a deletion, and judges it at both ends.
func (k simKeys) Disown(_ context.Context, id string, deleteData bool) (tenancy.Disowned, error) {
	judge := func() {
		past := k.w.past(id)
		k.w.counts["looks at data that is given up"]++
		switch living := k.w.living(id); {
		case len(living) > 0:
			k.w.violate("%s: its data is given up while %v lives", id, living[0].Identity)
		case !k.flocks[id]:
			k.w.violate("%s: its data is given up without its lock", id)
		case deleteData && past.deletes.ever == 0:
			k.w.violate("%s: its data is deleted, though nobody has asked for that", id)
		}
	}
	err := k.effect("begin to disown", id, func() error {
		judge()
		return nil
	})
	if err != nil {
		return tenancy.Disowned{}, err
	}
	time.Sleep(read(k.w, func() time.Duration { return k.w.upTo(time.Second) }))
	return tenancy.Disowned{Dir: "data", Deleted: deleteData}, k.write("disown", id, func() error {
		if past := k.w.past(id); deleteData {
			past.data, past.saved = moment{}, false
		}
		if k.w.host != nil {
			k.w.host.noteDisowned(id, deleteData)
		}
		judge()
		return nil
	})
}

// judgeTenantsSpawn needs w.mu held. Each child saves something half of the time.
func (w *world) judgeTenantsSpawn(told record.Life) {
	past := w.past(tenantID)
	switch {
	case !past.data.happened():
		w.violate("%s: spawned with no data directory", tenantID)
	case told.Resumed != past.saved:
		w.violate("%s: told that resuming is %t, which its data does not bear out", tenantID, told.Resumed)
	}
	past.saved = past.saved || w.random.IntN(2) == 0
}

// operate is an operator's request.
func (sim *simulation) operate(id string, random *rand.Rand) {
	switch random.IntN(5) {
	case 0, 1:
		sim.disable(id)
	case 2:
		sim.enable(id)
	default:
		sim.remove(id, random.IntN(3) > 0)
	}
}

// during counts a request in logs for as long as it is in flight.
func (sim *simulation) during(logs ...*requestLog) (end func()) {
	count := func(change int) {
		sim.do(func() {
			for _, log := range logs {
				log.count(change, sim.now())
			}
		})
	}
	count(1)
	return func() { count(-1) }
}

func (sim *simulation) keyOf(id string) *key {
	return &read(sim.world, func() *past { return sim.past(id) }).key
}

func (sim *simulation) disable(id string) {
	key := sim.keyOf(id)
	defer sim.during(&key.disables)()
	sim.ask(id, verb{
		name: "disable", stops: true,
		send: func(s *Supervisor) (ipc.Result, error) { return s.Disable(context.Background(), id, "why") },
		wrongWith: func(c call, result ipc.Result) string {
			if key.enables.since(c.began) || key.removes.since(c.began) {
				return "" // It may have been undone, and the ID started again, by now.
			}
			if result.Outcome != ipc.OutcomeStopped {
				return sim.wrongWithStop(c, result)
			}
			sim.counts["disables"]++
			if !sim.disk.bars[id].present {
				return "it is not on the disk"
			}
			if sim.any(func(p *process) bool { return p.alive() && p.of(id) && p.life.kind != execution }) {
				return "its process lives"
			}
			key.disabled = sim.now()
			return ""
		},
	})
}

// lifting is for a request that may end a suspension.
func (sim *simulation) lifting(key *key, logs ...*requestLog) (end func()) {
	end = sim.during(logs...) // From now on no disable counts as lasting.
	sim.do(func() { key.disabled = moment{} })
	return end
}

func (sim *simulation) enable(id string) {
	key := sim.keyOf(id)
	defer sim.lifting(key, &key.enables)()
	sim.ask(id, verb{
		name: "enable",
		send: func(s *Supervisor) (ipc.Result, error) { return s.Enable(id) },
		wrongWith: func(c call, result ipc.Result) string {
			if result.Outcome != ipc.OutcomeEnabled {
				return sim.wrongWithOccupied(c, result)
			}
			return sim.wrongWithLifted(c)
		},
	})
}

func (sim *simulation) remove(id string, data bool) {
	key := sim.keyOf(id)
	kind := &key.spares
	if data {
		kind = &key.deletes
	}
	defer sim.lifting(key, &key.removes, kind)()
	others := read(sim.world, func() int { return key.removes.ever - key.removes.inFlight })
	sim.ask(id, verb{
		name: "remove", stops: true,
		send: func(s *Supervisor) (ipc.Result, error) { return s.Remove(context.Background(), id, data) },
		wrongWith: func(c call, result ipc.Result) string {
			switch result.Outcome {
			case ipc.OutcomeRemoved:
			case ipc.OutcomeRetained:
				return sim.wrongWithRetained(c, result)
			default:
				return sim.wrongWithOccupied(c, result)
			}
			sim.counts["removals"]++
			if sim.host != nil {
				sim.host.noteRemoved(c)
			}
			past, alone := sim.past(id), key.removes.ever == others+1
			kept := past.data.happened() && !past.data.since(c.began)
			switch saysDeleted := strings.HasPrefix(result.Message, "deleted"); {
			case saysDeleted && kept:
				return "its data is still there"
			case data && !saysDeleted && (key.spares.ever == 0 || result.Warning == ""):
				return "it has kept the data, though nobody has asked for that, or with no warning"
			}
			if !sim.askedForSince(id, c.began) && (sim.disk.summaries[id].present || sim.disk.orders[id].present || sim.disk.launches[id].present) {
				return "it has records"
			}
			result.Outcome = ipc.OutcomeStopped
			if wrong := sim.wrongWithStop(c, result); wrong != "" || !alone {
				return wrong
			}
			return sim.wrongWithLifted(c)
		},
	})
}

// The methods below need w.mu held.

// askedForSince reports whether a request has asked for the ID, or for app, which brings up db.
func (w *world) askedForSince(id string, then moment) bool {
	return w.past(id).starts.since(then) || id == "db" && w.past("app").starts.since(then)
}

func (w *world) wrongWithLifted(c call) string {
	past := w.past(c.id)
	barring := past.disables.since(c.began) || past.removes.inFlight > 1 || past.enables.inFlight > 0 && past.removes.since(c.began)
	if barring {
		return ""
	}
	if w.disk.bars[c.id].present {
		return "its bar is still on the disk"
	}
	if c.began.since(past.lifted) {
		past.lifted = w.now()
	}
	return ""
}

// wrongWithBarred judges an answer that says that the ID is disabled, or being removed.
func (w *world) wrongWithBarred(c call, result ipc.Result) string {
	if result.Reason == "disabled" && w.host != nil {
		return w.host.wrongWithDisabled(c)
	}
	past := w.past(c.id)
	asked := past.disables
	if result.Reason == "removing" {
		asked = past.removes
	}
	if !asked.since(past.lifted) && !past.lifted.since(c.began) && !past.lostBar.since(past.lifted) {
		return "nobody has asked for that"
	}
	return ""
}

// checkKeys checks that each removal has been finished and each suspension kept, and then lifts those.
func (sim *simulation) checkKeys() {
	for _, id := range sim.ids {
		entry := sim.status(id)
		sim.do(func() {
			past := sim.past(id)
			switch {
			case entry.Removing && entry.State != ipc.StateRetained:
				sim.violate("%s: its removal has not been finished", id)
			case past.disabled.happened() && entry.Disabled == nil:
				sim.violate("%s: it is no longer disabled", id)
			case entry.Disabled != nil && entry.State != ipc.StateDormant && entry.State != ipc.StateRetained:
				sim.violate("%s: it is disabled, and %s", id, entry.State)
			}
		})
		if entry.Removing {
			sim.forceStop(id)
			time.Sleep(settlingTime)
		}
		if entry.Disabled != nil {
			sim.enable(id)
			time.Sleep(settlingTime)
		}
	}
}
