package supervisor

import (
	"cmp"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

// These are what no fleet could know.
const (
	unheardService limit = "An unheard service"
	splitKey       limit = "A split key"
	forgottenHome  limit = "A forgotten home"
	unnotedReady   limit = "An unnoted readiness"
	revivedKey     limit = "A revived key"
)

func TestTheManualNamesEachLimitOfAFleet(t *testing.T) {
	page, err := os.ReadFile("../docs/fleet.md")
	check.NoError(t, err)
	for _, name := range []limit{unheardService, splitKey, forgottenHome, unnotedReady, revivedKey} {
		check.Mentions(t, string(page), "**"+string(name)+"**")
	}
}

// Everything below needs the worlds' mutex held, but for pruning.

// fleetKey is the truth about an ID, on all the hosts together.
type fleetKey struct {
	// acknowledged numbers the last write, and copies has the last that each store holds along with all before it.
	acknowledged int
	copies       map[string]int
	// claims has the times in which etcd had it as each host's.
	claims map[string]*requestLog
	// places has the hosts that the fleet may rightly have it on, and left when each last ceased to be one.
	places map[string]bool
	left   map[string]moment
	// exists is when it was first spawned under a claim, if nobody may have had the fleet forget it since.
	exists moment
	// forgotten is when somebody last may have, and dropped is true until the next spawn.
	forgotten moment
	dropped   bool
	// removed is when a remove succeeded, unless the key may have been made anew. Admitted is when that last was.
	removed, admitted moment
	// usableOn has when a caller was last told on each host that it is usable, since it was forgotten.
	usableOn map[*simHost]moment
	// fresh is when it was last removed for certain.
	fresh    moment
	disabled toggle
	// offered is when a caller was last sent to a host with room.
	offered moment
	// moved is true once anybody has asked for a move.
	moved        bool
	ranUnclaimed map[*simHost]bool
	// doubted, once set, is why the fleet cannot know where its data is.
	doubted limit
}

// torn is a copy that a move_command has begun to overwrite, or that was deleted.
const torn = -1

func (f *fleetSimulation) key(id string) *fleetKey {
	if f.keys[id] == nil {
		f.keys[id] = &fleetKey{
			copies: map[string]int{}, claims: map[string]*requestLog{"a": {}, "b": {}, "c": {}},
			places: map[string]bool{}, left: map[string]moment{}, usableOn: map[*simHost]moment{}, ranUnclaimed: map[*simHost]bool{},
		}
	}
	return f.keys[id]
}

// store names the copy that a host works on.
func (h *simHost) store() string {
	if h.fleet.local {
		return h.name
	}
	return "shared"
}

func (k *fleetKey) doubt(why limit) { k.doubted = cmp.Or(k.doubted, why) }

func (k *fleetKey) passClaim(from, to string, now moment) {
	if from != "" {
		k.claims[from].count(-1, now)
	}
	if to != "" {
		k.claims[to].count(1, now)
	}
}

// arrive is for a host that is about to be recorded as the key's.
func (k *fleetKey) arrive(host string) { k.places[host] = true }

// settle is for a host that has spawned it under a claim, and so is the only one that the fleet can have it on.
func (k *fleetKey) settle(host string, now moment) {
	for other := range k.places {
		k.left[other] = now
	}
	k.places = map[string]bool{host: true}
}

func (k *fleetKey) wasAt(host string, since moment) bool {
	return k.places[host] || k.left[host].since(since)
}

// wasAtBeforeRestore is true of a host that a backup may name.
func (f *fleetSimulation) wasAtBeforeRestore(key *fleetKey, host string) bool {
	return f.restored.happened() && key.left[host].happened()
}

// forget is for a remove or a prune on a host that has the right to it.
func (k *fleetKey) forget(now moment) {
	k.exists, k.forgotten, k.dropped = moment{}, now, true
	clear(k.usableOn)
}

// toggle is a cordon or a suspension, which requests that have failed may have changed too.
type toggle struct {
	sets, clears requestLog
	// on and off are when a request succeeded that none can have undone. At most one has happened.
	on, off moment
	// touched is true once anybody has asked for it.
	touched bool
}

func (t *toggle) log(on bool) *requestLog {
	if on {
		return &t.sets
	}
	return &t.clears
}

func (t *toggle) begin(on bool, now moment) {
	t.log(on).count(1, now)
	if on {
		t.off, t.touched = moment{}, true
	} else {
		t.on = moment{}
	}
}

func (t *toggle) succeed(on bool, began, now moment) {
	switch {
	case t.log(!on).since(began):
	case on:
		t.on = cmp.Or(t.on, now)
	default:
		t.off = cmp.Or(t.off, now)
	}
}

// unsettle is for a restore of etcd, after which the runbook has each request repeated.
func (t *toggle) unsettle(now moment) {
	t.on, t.off, t.sets.ended, t.clears.ended = moment{}, moment{}, now, now
}

func (t *toggle) heldSince(then moment) bool { return t.on.happened() && !t.on.since(then) }

func (t *toggle) mayHaveHeld(since moment) bool {
	return t.touched && (!t.off.happened() || t.off.since(since))
}

// noteProcess has each process of a key write as it is born and as it ends, which are the worst times.
// One with the scope host may leave no record until it is ready, so it takes no write before a caller has been sent to it.
func (h *simHost) noteProcess(life *trueLife, change factKind) {
	if history := &h.fleet.history; !life.hostScoped {
		history.since(history.now(), life.id, fact{kind: change, host: h.name})
	}
	if life.kind != copying && (!life.hostScoped || life.answered.happened()) {
		h.acknowledge(life.id)
	}
}

func (h *simHost) acknowledge(id string) {
	if key := h.fleet.key(id); h.fleet.declares(id) {
		h.counts["acknowledged writes"]++
		key.acknowledged++
		key.copies[h.store()] = key.acknowledged
	}
}

// copyData scripts a move_command, which may fail before it copies, half way, or after.
func (h *simHost) copyData(p *process, to string) {
	key := h.fleet.key(p.life.id)
	steps := []func(){
		func() { key.copies[to] = torn },
		func() { key.copies[to] = key.copies[h.name] },
		func() { h.end(p, ipc.Exit{Code: new(0)}) },
	}
	var next func()
	next = func() {
		h.after(h.upTo(2*time.Second), p, func() {
			if h.chance(15) {
				h.end(p, ipc.Exit{Code: new(1)})
				return
			}
			steps[0]()
			h.log("%s: the copy on %s has write %d of %d", p.life.id, to, key.copies[to], key.acknowledged)
			if steps = steps[1:]; len(steps) > 0 {
				next()
			}
		})
	}
	next()
}

func (h *simHost) noteUsable(life *trueLife) {
	if len(h.living(life.id)) > 0 {
		h.acknowledge(life.id)
	}
	if key := h.fleet.key(life.id); !key.forgotten.since(life.born) {
		key.usableOn[h] = h.now()
	}
}

// noteDisowned is for a removal that has come as far as the data. Only the key's own host may have the fleet forget it.
func (h *simHost) noteDisowned(id string, deleted bool) {
	key := h.fleet.key(id)
	if deleted {
		key.copies[h.store()] = torn
	}
	if !h.fleet.local || key.places[h.name] || key.dropped || key.acknowledged == 0 {
		key.forget(h.now())
	}
	key.disabled.begin(false, h.now())
	key.disabled.clears.count(-1, h.now())
}

func (h *simHost) noteRemoved(c call) {
	if key := h.fleet.key(c.id); !key.admitted.since(c.began) && !h.fleet.restored.since(c.began) {
		key.removed = h.now()
		key.fresh = key.removed
	}
}

// pruning counts a prune of these IDs, or with none of all that have no home.
func (h *simHost) pruning(ids []string) (end func()) {
	if len(ids) == 0 && read(h.world, func() bool { return !h.fleet.local || !h.file.local || !h.fleet.inForce.happened() }) {
		ids = h.ids
	}
	count := func(change int) {
		h.do(func() {
			for _, id := range ids {
				h.past(id).prunes.count(change, h.now())
				if key := h.fleet.key(id); key.places[h.name] {
					key.forget(h.now())
				}
			}
		})
	}
	count(1)
	return func() { count(-1) }
}

// beingForgotten is true while a prune that may make the fleet forget the key is in flight.
func (f *fleetSimulation) beingForgotten(id string) bool {
	return slices.ContainsFunc(f.hosts, func(h *simHost) bool { return h.past(id).prunes.inFlight > 0 && f.key(id).places[h.name] })
}

// noteRestore is for a restore of etcd, after which only the hosts' own records say where each key is.
func (f *fleetSimulation) noteRestore() {
	f.restored = f.hosts[0].now()
	for _, h := range f.hosts {
		h.cordon.unsettle(f.restored)
	}
	for _, id := range f.ids {
		f.key(id).disabled.unsettle(f.restored)
	}
}

// noteThaw is for a host that a freeze has stopped waiting for. It has told of its keys, unless it was freed or had lost their records.
func (h *simHost) noteThaw() {
	freed := h.frees.inFlight > 0 || h.frees.ended.happened() && time.Since(h.frees.ended.time) <= latestRequest
	for _, id := range h.ids {
		if key := h.fleet.key(id); (freed || h.past(id).lostSummary.happened()) && h.claimed[id].happened() {
			key.doubt(forgottenHome)
		}
	}
}
