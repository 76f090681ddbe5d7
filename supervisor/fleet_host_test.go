package supervisor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// simHost is one simulated host of a fleet. The world's mutex guards its fields.
type simHost struct {
	*simulation
	fleet *fleetSimulation
	name  string
	link  *fakeetcd.Link

	member *fleet.Member
	stored fleet.Stored
	roster fleet.Roster
	// off counts those who keep it switched off.
	off int
}

// equip gives a daemon its Member, once the host is on.
func (h *simHost) equip(in *incarnation, config *Config, parts *machine.Seams) func() {
	for read(h.world, func() bool { return h.off > 0 }) {
		time.Sleep(time.Second)
	}
	wired := simWiring{in, h}
	member := fleet.New(wired, func(event ipc.Event) { h.do(func() { h.log("%s: %s %s", event.ID, event.Type, event.Detail) }) })
	if err := member.Configure(&fleet.Settings{
		Store: wired, Prefix: "/", Name: h.name, Heartbeat: time.Second, FenceAfter: h.fleet.fenceAfter,
		FenceCommand: func(string) ([]string, error) { return nil, nil },
	}); err != nil {
		h.do(in.crash)
	}
	h.do(func() { h.member = member })
	parts.Names, config.Fleet = wired, witnessed{member, &h.fleet.history, h.name, wired.fence}
	config.Services = func(id, socket string) (Service, bool, error) {
		service, declared, err := h.findService(id, socket)
		service.Scope = spec.ScopeFleet
		return service, declared, err
	}
	return member.Close
}

// cutPower needs the world's mutex held. The intents are not synced, so some are lost.
func (h *simHost) cutPower() {
	if h.daemon != nil {
		h.daemon.crash()
	}
	h.reboot()
	for _, id := range slices.Sorted(maps.Keys(h.stored.Intents)) {
		if h.chance(30) {
			delete(h.stored.Intents, id)
		} else if h.chance(30) {
			h.stored.Intents[id] = ""
		}
	}
}

// simWiring is what one daemon's Member can reach. Each use is an effect, before which it may crash.
type simWiring struct {
	*incarnation
	host *simHost
}

func (w simWiring) Txn(ctx context.Context, txn etcd.Txn) (etcd.Reply, error) {
	if err := w.effect("etcd", "", func() error { return nil }); err != nil {
		return etcd.Reply{}, err
	}
	return w.host.link.Txn(ctx, txn)
}

func (w simWiring) Load() (stored fleet.Stored, err error) {
	err = w.effect("load intents", "", func() error {
		stored = fleet.Stored{Identity: w.host.stored.Identity, Place: fleet.Place{Boot: fmt.Sprint(w.boot)}, Intents: maps.Clone(w.host.stored.Intents)}
		return nil
	})
	return stored, err
}

func (w simWiring) SaveIdentity(identity fleet.Identity) error {
	return w.write("save identity", "", func() error {
		w.host.stored.Identity = identity
		return nil
	})
}

func (w simWiring) LoadRoster() (roster fleet.Roster, err error) {
	err = w.effect("load the roster", "", func() error {
		roster = w.host.roster
		return nil
	})
	return roster, err
}

func (w simWiring) SaveRoster(roster fleet.Roster) error {
	return w.write("save the roster", "", func() error {
		w.host.roster = roster
		return nil
	})
}

func (w simWiring) SaveIntent(id, claim string) error {
	return w.write("save intent", id, func() error {
		w.host.stored.Intents[id] = claim
		return nil
	})
}

func (w simWiring) RemoveIntent(id string) error {
	return w.write("remove intent", id, func() error {
		delete(w.host.stored.Intents, id)
		return nil
	})
}

// PortIsFree has strangers take ports, so that starts are made anew.
func (w simWiring) PortIsFree(int) (free bool, _ error) {
	w.w.do(func() {
		free = !w.w.chance(35)
		if !free {
			w.w.lastFault = w.w.now()
		}
	})
	return free, nil
}

// fence cycles the target's power at some time during the command, so it may be
// back, with new claims, before the end. It may fail before or after.
func (w simWiring) fence(ctx context.Context, name string, _ []string) error {
	step := func() error {
		var delay time.Duration
		var fails bool
		w.w.do(func() { delay, fails = w.w.upTo(15*time.Second), w.w.chance(15) })
		if sleep.For(ctx, delay) != nil || fails {
			return errors.New("the command failed")
		}
		return w.effect("fence", name, func() error { return nil })
	}
	if err := step(); err != nil {
		return err
	}
	target := w.host.fleet.hosts[name[0]-'a']
	target.do(target.cutPower)
	return step()
}
