package supervisor

import (
	"context"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/answer"
)

// checkUsable checks that all has settled with no help, that each ID works on every host, and that nothing is left.
func (f *fleetSimulation) checkUsable() {
	first := f.hosts[0]
	if f.drift != noDrift {
		for _, h := range f.hosts {
			h.reloadFiles(f.wholeFile())
		}
	}
	time.Sleep(90 * time.Second)
	for _, h := range f.hosts {
		h.checkSettled()
	}
	if slices.Contains(f.ids, "kept") && read(first.world, func() bool { return len(first.living("kept"))+len(first.livingElsewhere("kept")) == 0 }) {
		first.complain("kept: no standby has taken it over")
	}
	// Twice, since a standby may take what another host stops.
	for _, h := range slices.Concat(f.hosts, f.hosts) {
		for _, id := range h.ids {
			h.forceStop(id)
		}
	}
	if f.service == ledger {
		f.checkLedgers()
	} else {
		f.checkEachHost()
	}
	if f.service == "pool" {
		f.checkRoom()
	}
	time.Sleep(time.Second)
	f.checkNothingIsLeft()
}

func (f *fleetSimulation) checkEachHost() {
	for _, id := range f.ids {
		for i, h := range f.hosts {
			h.mustRun(id, f.hosts[(i+1)%3])
			h.stop(id)
		}
	}
}

// mustRun also checks that another host then names this one.
func (h *simHost) mustRun(id string, other *simHost) {
	if result, _ := h.ensure(simRequest(id, true, "")); !answer.Usable(result) {
		h.complain("%s: after the faults, ensure on %s gave %q", id, h.name, result.Outcome)
	}
	if result, _ := other.ensure(simRequest(id, true, "")); result.Outcome != ipc.OutcomeOccupied || result.Host != h.name {
		h.complain("%s: while %s runs it, ensure on another gave %q", id, h.name, result.Outcome)
	}
	if outcome := other.stop(id); outcome != ipc.OutcomeOccupied {
		h.complain("%s: while %s runs it, stop on another gave %q", id, h.name, outcome)
	}
}

// route does what a gateway does, and returns the host that serves the key.
func (h *simHost) route(id string) *simHost {
	request := simRequest(id, true, "")
	request.Anywhere = true
	result, _ := h.ensure(request)
	if result.Reason == "elsewhere" {
		h = h.fleet.host(result.Host)
		result, _ = h.ensure(request)
	}
	if !answer.Usable(result) {
		h.complain("%s: after the faults, a gateway was told %q on %s", id, result.Outcome, h.name)
	}
	return h
}

// checkRoom checks that a full host evicts nothing while another has room.
func (f *fleetSimulation) checkRoom() {
	first := f.hosts[0]
	var served []*simHost
	for _, id := range f.ids {
		served = append(served, first.route(id))
	}
	for i, id := range f.ids {
		if (served[i] == first) != (i < simCap) {
			first.complain("%s: after %d others, it was served by %s", id, i, served[i].name)
		}
		served[i].stop(id)
	}
}

// checkLedgers finds each key with its data, drains a host, and then moves and removes each.
func (f *fleetSimulation) checkLedgers() {
	first := f.hosts[0]
	time.Sleep(2 * time.Second) // A removal may have waited for one of the stops.
	for _, h := range f.hosts {
		h.setCordon(false)
		for _, id := range f.ids {
			h.suspend(id, false)
		}
	}
	for _, id := range f.ids {
		first.route(id)
	}
	if !first.drain() {
		first.complain("after the faults, a drain has failed")
	}
	for _, id := range f.ids {
		from := first.route(id)
		to := f.host(map[string]string{"a": "b", "b": "c", "c": "b"}[from.name])
		if result, err := from.move(fleet.MoveRequest{ID: id, Host: to.name}); result.Outcome != ipc.OutcomeMoved {
			first.complain("%s: after the faults, a move gave %q (%v)", id, result.Outcome, err)
		}
		to.mustRun(id, from)
		to.remove(id, true)
		request := simRequest(id, true, "")
		request.Existing = true
		if result, _ := from.ensure(request); result.Outcome != outcomeUnknown {
			first.complain("%s: after its removal, ensure of a key that exists gave %q", id, result.Outcome)
		}
	}
	first.setCordon(false)
	for _, id := range f.ids {
		first.mustRun(id, f.hosts[1])
		first.remove(id, true)
	}
}

func (f *fleetSimulation) checkNothingIsLeft() {
	prefixes := []string{"/ids/", "/held/", "/fences/", "/awaited/", "/cordons/", "/arrivals/"}
	if f.service != "pool" {
		prefixes = append(prefixes, "/known/", "/at/")
	}
	for _, prefix := range prefixes {
		if reply, err := f.etcd.Txn(context.Background(), etcd.Txn{Then: []etcd.Op{etcd.Count(prefix)}}); err != nil || reply.Results[0].Range.Count > 0 {
			f.hosts[0].complain("keys are left under %s (%v)", prefix, err)
		}
	}
	for _, h := range f.hosts {
		h.do(func() {
			if len(h.stored.Intents) > 0 {
				h.violate("intents are left: %v", h.stored.Intents)
			}
		})
	}
}
