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
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/machine"
)

// simHost is one simulated host of a fleet. The world's mutex guards its fields.
type simHost struct {
	*simulation
	fleet *fleetSimulation
	name  string
	link  *fakeetcd.Link

	member      *fleet.Member
	configuring chan struct{}
	stored      fleet.Stored
	roster      fleet.Roster
	// off counts those who keep it switched off.
	off int
	files
	cordon toggle
	// drained is when a drain last said that it was done.
	drained moment
	// frees are the fences and attestations against it.
	frees requestLog
	// claimed has, for each ID, when the last claim that it was granted was asked for.
	claimed map[string]moment
	// restoring is the move without data that its operator has in flight, if any.
	restoring fleet.MoveRequest
}

// equip gives a daemon its Member, once the host is on.
func (h *simHost) equip(in *incarnation, config *Config, parts *machine.Seams) func() {
	for read(h.world, func() bool { return h.off > 0 }) {
		time.Sleep(time.Second)
	}
	wired := simWiring{in, h}
	member := fleet.New(wired, func(event ipc.Event) { h.do(func() { h.log("%s: %s %s", event.ID, event.Type, event.Detail) }) })
	member.Recall()
	member.Declare(read(h.world, h.loadFiles))
	if wired.configure(member) != nil {
		h.do(in.crash)
	}
	h.do(func() { h.member = member })
	parts.Names, config.Fleet = wired, witnessed{member, wired}
	config.Services = h.findInFiles
	config.ServicesKnown = func() bool { return read(h.world, func() bool { return !h.broken }) }
	return func() { h.alone(member.Close) }
}

// alone keeps a reload and the end of a daemon apart. A Member does that with a mutex, on which time would stand still.
func (h *simHost) alone(do func()) {
	h.configuring <- struct{}{}
	defer func() { <-h.configuring }()
	do()
}

func (w simWiring) configure(member *fleet.Member) error {
	return member.Configure(&fleet.Settings{
		Store: w, Prefix: "/", Name: w.host.name, Gateway: "http://" + w.host.name, Heartbeat: time.Second, FenceAfter: w.host.fleet.fenceAfter,
		FenceCommand: func(string) ([]string, error) { return nil, nil },
	})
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
		if len(roster.Entries) > 0 && !w.host.heard.happened() {
			w.host.heard = w.w.now()
		}
		return nil
	})
}

// SaveIntent is often slow, so that the fleet can change between the look at an ID and its claim.
func (w simWiring) SaveIntent(id, claim string) error {
	time.Sleep(read(w.w, func() time.Duration {
		if w.dead() || !w.w.chance(20) {
			return 0
		}
		return w.w.upTo(1500 * time.Millisecond)
	}))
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
	target := w.host.fleet.host(name)
	defer target.during(&target.frees)()
	target.do(target.cutPower)
	return step()
}

// witnessed is a Member whose answers are judged, and go in the history.
type witnessed struct {
	*fleet.Member
	wired simWiring
}

func (w witnessed) Attend(local fleet.Local) {
	h, start := w.wired.host, local.Start
	local.Run = w.wired.fence
	local.Start = func(ctx context.Context, id, restart string) error {
		h.do(func() { h.judgeArrival(id) })
		defer h.during(&read(h.world, func() *past { return h.past(id) }).starts)()
		return start(ctx, id, restart)
	}
	w.Member.Attend(local)
}

func (w witnessed) Claim(ctx context.Context, id string, terms fleet.Terms) (fleet.Grant, error) {
	h, history := w.wired.host, &w.wired.host.fleet.history
	called, c := history.now(), call{id: id, began: read(h.world, h.now)}
	grant, err := w.Member.Claim(ctx, id, terms)
	refusal, _ := errors.AsType[*fleet.Refusal](err)
	if refusal != nil && refusal.Obstacle == fleet.Held {
		history.since(called, id, fact{kind: refused, host: refusal.Host.Name})
	} else if err == nil {
		history.since(called, id, fact{granted, h.name, grant.Generation})
	}
	h.do(func() {
		h.log("%s: a claim on %+v gave %+v (%v)", id, terms, grant.Generation, err)
		if refusal != nil {
			h.judgeRefusal(c, terms, refusal)
		} else if err == nil {
			h.judgeGrant(c, terms)
		}
	})
	return grant, err
}

func (w witnessed) Rehome(ctx context.Context, id string, move fleet.Move) error {
	h := w.wired.host
	h.do(func() { h.fleet.key(id).arrive(move.To) })
	return w.Member.Rehome(ctx, id, move)
}
