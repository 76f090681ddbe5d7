package supervisor

import (
	"slices"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

// Everything in this file needs the worlds' mutex held.

// excused counts the limit, if there is one, that keeps the fleet from knowing a key's past.
func (h *simHost) excused(key *fleetKey) bool {
	if key.doubted != "" {
		h.excuse(key.doubted)
	}
	return key.doubted != ""
}

// mayPassForHome is true of a host whose record of a key was damaged, and so counts as that of one which has run there.
func (h *simHost) mayPassForHome(id string) bool {
	damaged := h.past(id).lostSummary.happened()
	if damaged {
		h.excuse(forgottenHome)
	}
	return damaged
}

// livingElsewhere has the key's processes on the other hosts.
func (h *simHost) livingElsewhere(id string) (living []*process) {
	for _, other := range h.fleet.hosts {
		if other != h {
			living = append(living, other.living(id)...)
		}
	}
	return living
}

// noteInForce is for a key that is claimed or disabled on this host. It may have run with the scope host on one that the fleet did not wait for.
func (h *simHost) noteInForce(id string) {
	if !h.fleet.inForce.happened() {
		h.fleet.inForce = h.now()
		for _, other := range h.fleet.hosts {
			other.unawaited = !other.announced || other.frees.ever > 0
		}
	}
	key := h.fleet.key(id)
	for other := range key.ranUnclaimed {
		if other != h && other.unawaited {
			key.doubt(unheardService)
		}
	}
}

func (h *simHost) judgeSpawnInFleet(id string, told record.Life) {
	if !h.fleet.declares(id) {
		return // The model judges it.
	}
	key, last := h.fleet.key(id), h.lastLife(id)
	if !told.Fleet {
		if goesOn := last != nil && last.kind == preStart && last.generation == told.Generation && !told.Preparing; !goesOn {
			h.judgeUnclaimedStart(id)
		}
		return
	}
	for _, p := range h.livingElsewhere(id) {
		if !p.life.hostScoped || key.doubted == forgottenHome || !h.excused(key) {
			h.violate("%s: spawned while %s of it lives on another host", id, p.life.kind)
		}
	}
	if told.MovingTo != "" {
		if !h.calm {
			h.counts["copies amid faults"]++
		}
		return
	}
	h.counts["spawns of a service's key"]++
	dropped := key.dropped || h.fleet.beingForgotten(id)
	// A cordoned host carries out an order for a key that last ran on it, also one that is placed after a drain.
	orderedBack := !h.fleet.local && key.places[h.name] && h.past(id).ordered.since(h.cordon.on)
	switch has := key.copies[h.store()]; {
	case key.disabled.on.happened():
		h.violate("%s: spawned while it is disabled", id)
	case h.cordon.heldSince(h.drained) && !orderedBack:
		h.violate("%s: spawned on a host that has been drained", id)
	case has != key.acknowledged && key.acknowledged > 0 && !dropped && !h.excused(key):
		h.violate("%s: spawned on data that has write %d, and not %d", id, has, key.acknowledged)
	case !told.Resumed && !dropped:
		h.judgeFreshStart(id)
	case told.Resumed:
		h.judgeResume(id)
	}
	key.settle(h.name, h.now())
	if !h.fleet.beingForgotten(id) {
		key.dropped = false
		if !key.exists.happened() {
			key.exists = h.now()
		}
	}
}

func (h *simHost) judgeFreshStart(id string) {
	key := h.fleet.key(id)
	for _, there := range h.fleet.hosts {
		switch usable := key.usableOn[there]; {
		case !usable.happened():
		case there.frees.since(usable) && (there != h || key.ranUnclaimed[h]), there.past(id).lostSummary.since(usable):
			h.excuse(unnotedReady)
		case !h.excused(key):
			h.violate("%s: started anew, though it has been usable on %s", id, there.name)
		}
	}
	clear(key.usableOn)
}

func (h *simHost) judgeResume(id string) {
	key := h.fleet.key(id)
	servedSince := func(then moment) bool {
		return slices.ContainsFunc(h.fleet.hosts, func(there *simHost) bool {
			past := there.past(id)
			return past.lostSummary.happened() || slices.ContainsFunc(past.lives, func(life *trueLife) bool { return life.listened.since(then) })
		})
	}
	switch {
	case servedSince(key.fresh):
	case h.fleet.restored.since(key.fresh) && servedSince(moment{}):
		h.excuse(revivedKey)
	case !h.excused(key):
		h.violate("%s: resumed, though it has not been usable on any host, or was removed since", id)
	}
}

func (h *simHost) judgeGrant(c call, terms fleet.Terms) {
	key := h.fleet.key(c.id)
	h.claimed[c.id] = c.began
	if !h.fleet.declares(c.id) {
		return
	}
	h.noteInForce(c.id)
	if terms.Purpose == fleet.Override && h.restoring.ID == c.id {
		// The operator's word is true, since the copy is put in place once nothing can write any more.
		key.copies[h.fleet.host(h.restoring.Host).store()] = key.acknowledged
		key.removed, key.admitted = moment{}, h.now()
	}
	if terms.Purpose != fleet.Serve {
		return
	}
	switch {
	case h.cordon.heldSince(c.began) && !key.places[h.name] && !h.excused(key) && !h.mayPassForHome(c.id):
		h.violate("%s: taken by a host that is cordoned", c.id)
	case !terms.Existing || !key.removed.happened() || key.removed.since(c.began):
	case h.fleet.restored.since(key.removed):
		h.excuse(revivedKey)
	case !h.excused(key):
		h.violate("%s: revived after its removal, for a caller that wanted only a key that exists", c.id)
	}
	key.removed, key.admitted = moment{}, h.now()
	key.arrive(h.name)
}

// judgeRefusal checks the reason, which a caller is not told. The model judges Held, and the other judges the answers.
func (h *simHost) judgeRefusal(c call, terms fleet.Terms, refusal *fleet.Refusal) {
	h.counts["claims refused as "+string(refusal.Obstacle)]++
	key := h.fleet.key(c.id)
	switch there := refusal.Host.Name; refusal.Obstacle { //nolint:exhaustive // See above.
	case fleet.Home, fleet.Expected:
		if refusal.Obstacle == fleet.Home && !h.fleet.local {
			h.violate("%s: refused for a home, though its storage is shared", c.id)
		}
		if !key.wasAt(there, c.began) && !h.fleet.wasAtBeforeRestore(key, there) && !h.excused(key) && !h.fleet.host(there).mayPassForHome(c.id) {
			h.violate("%s: refused for %s, which it has not gone to", c.id, there)
		}
	case fleet.Room:
		key.offered = h.now()
		full := h.fleet.service == "pool"
		if !terms.Anywhere || !full && !h.cordon.mayHaveHeld(c.began) || h.fleet.host(there).cordon.heldSince(c.began) {
			h.violate("%s: sent on to %s, which is cordoned, or for no reason", c.id, there)
		}
	}
}

func (h *simHost) judgeArrival(id string) {
	h.counts["arrivals"]++
	if !h.fleet.key(id).moved {
		h.violate("%s: has arrived, though nobody has moved it", id)
	}
}

// The methods below return what is wrong with an answer, or "".

func (h *simHost) wrongWithElsewhere(c call, result ipc.Result) string {
	key := h.fleet.key(c.id)
	// A caller may join an attempt that is under way, and the refusal of a late claim stands until it is tried again.
	named := key.claims[result.Host].ever > 0 || key.places[result.Host] || key.left[result.Host].happened() || key.offered.happened()
	if result.Host == h.name || !named && !h.fleet.host(result.Host).mayPassForHome(c.id) {
		return "that host has never had it"
	}
	return ""
}

func (h *simHost) wrongWithStopInFleet(c call, result ipc.Result) string {
	key := h.fleet.key(c.id)
	if result.Host != "" && !key.claims[result.Host].since(c.began) {
		return "that host has not held it since the call began"
	}
	throughout := func(p *process) bool { return !p.life.hostScoped && !p.born.since(c.began) }
	switch {
	case result.Outcome != ipc.OutcomeStopped || result.PID != 0 || !slices.ContainsFunc(h.livingElsewhere(c.id), throughout):
	case h.answersAlone(c):
	default:
		return "it lives on another host"
	}
	return ""
}

func (h *simHost) wrongWithDisabled(c call) string {
	key := h.fleet.key(c.id)
	// A caller may join an attempt that was refused a moment ago.
	mayHaveHeld := key.disabled.mayHaveHeld(c.began) || h.unnoticed(key.disabled.off, c)
	// A bar that is damaged counts as a suspension, and a host tells the fleet of those.
	if !mayHaveHeld && !slices.ContainsFunc(h.fleet.hosts, func(there *simHost) bool { return there.past(c.id).lostBar.happened() }) {
		return "nobody has asked for that"
	}
	return ""
}

// wrongWithUnknown judges the refusal of a caller that wants only a key that exists.
func (h *simHost) wrongWithUnknown(c call) string {
	key, past := h.fleet.key(c.id), h.past(c.id)
	switch {
	case !key.exists.happened(), key.exists.since(c.began), h.unnoticed(key.exists, c), h.fleet.beingForgotten(c.id):
	case past.removes.since(c.began), h.disk.bars[c.id].present, past.removes.ever > 0 && h.troubled(c):
	case h.answersAlone(c):
	case !h.excused(key):
		return "it exists"
	}
	return ""
}

// mustStandBy is true if the fleet may rightly keep an order of this host waiting for good.
func (h *simHost) mustStandBy(id string) bool {
	key, now := h.fleet.key(id), h.now()
	keeps := func(other *simHost) bool {
		hasHome := h.fleet.local && (key.places[other.name] || key.doubted != "" || h.fleet.restored.since(key.forgotten) && key.forgotten.happened())
		expects := key.moved && key.places[other.name]
		return other != h && (other.isHeld(id) || hasHome || expects)
	}
	return slices.ContainsFunc(h.fleet.hosts, keeps) || key.disabled.mayHaveHeld(now) || h.cordon.mayHaveHeld(now) || h.disk.bars[id].present
}
