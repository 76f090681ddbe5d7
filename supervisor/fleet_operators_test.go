package supervisor

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/ipc"
)

// administer is the operator of a host. It leaves the keys alone until the host has heard that they are the fleet's.
func (h *simHost) administer(random *rand.Rand) {
	for range 10 {
		time.Sleep(time.Duration(random.IntN(12)) * time.Second / 2)
		now := read(h.world, func() files { return h.files })
		switch reloads := random.IntN(3) == 0; {
		case reloads && h.fleet.drift == hostScopeFirst && !now.file.inFleet:
			h.reloadFiles(h.fleet.wholeFile())
		case reloads && now.broken:
			h.reloadFiles(now.file)
		case now.heard.happened():
			h.tend(random)
		}
	}
}

// tend is one piece of an operator's work, which a caller on some host often comes just before.
func (h *simHost) tend(random *rand.Rand) {
	here := read(h.world, func() []string {
		return slices.DeleteFunc(ledgerIDs(), func(id string) bool { return !h.fleet.key(id).places[h.name] })
	})
	id, to := pick(random, ledgerIDs()...), pick(random, "a", "b", "c")
	if len(here) > 0 && random.IntN(4) > 0 {
		id = pick(random, here...)
	}
	var caller sync.WaitGroup
	defer caller.Wait()
	if random.IntN(2) == 0 {
		caller.Go(func() { h.fleet.host(to).ensure(simRequest(id, true, "")) })
	}
	switch kind := random.IntN(16); {
	case kind < 8:
		request := fleet.MoveRequest{ID: id, Host: to, WithoutData: kind == 0}
		persist(func() bool {
			_, err := h.move(request)
			return err == nil
		})
	case kind < 10:
		persist(h.drain)
		time.Sleep(time.Duration(random.IntN(8)) * time.Second)
		persist(func() bool { return h.setCordon(false) })
	case kind < 11:
		h.setCordon(random.IntN(2) == 0)
	case kind < 13:
		h.suspend(id, true)
		time.Sleep(time.Duration(random.IntN(8)) * time.Second)
		h.fleet.host(to).suspend(id, false)
	case kind < 14:
		h.suspend(id, false)
	default:
		h.remove(id, random.IntN(3) > 0)
	}
}

// persist tries a few times, since so many requests fail that few moves would otherwise come as far as a copy.
func persist(succeeds func() bool) {
	for range 3 {
		if succeeds() {
			return
		}
		time.Sleep(time.Second)
	}
}

// toggling counts a request for as long as it is in flight.
func (h *simHost) toggling(t *toggle, on bool) (end func()) {
	h.do(func() { t.begin(on, h.now()) })
	return func() { h.do(func() { t.log(on).count(-1, h.now()) }) }
}

func (h *simHost) setCordon(on bool) (done bool) {
	defer h.toggling(&h.cordon, on)()
	_, done = h.ask(h.name, verb{
		name: map[bool]string{true: "a cordon", false: "an uncordon"}[on],
		send: func(s *Supervisor) (ipc.Result, error) {
			_, err := s.fleet.(witnessed).Cordon(context.Background(), on)
			return ipc.Result{}, err
		},
		wrongWith: func(c call, _ ipc.Result) string {
			h.cordon.succeed(on, c.began, h.now())
			return ""
		},
	})
	return done
}

// suspend disables or enables a key.
func (h *simHost) suspend(id string, on bool) {
	key := read(h.world, func() *fleetKey { return h.fleet.key(id) })
	defer h.toggling(&key.disabled, on)()
	v := verb{name: "enable", send: func(s *Supervisor) (ipc.Result, error) { return s.Enable(id) }}
	if on {
		v = verb{name: "disable", stops: true, send: func(s *Supervisor) (ipc.Result, error) { return s.Disable(context.Background(), id, "why") }}
	}
	v.wrongWith = func(c call, result ipc.Result) string {
		switch result.Outcome {
		case ipc.OutcomeRetained:
			return h.wrongWithRetained(c, result)
		case ipc.OutcomeOccupied:
			return h.wrongWithOccupied(c, result)
		default:
		}
		if !on && h.answersAlone(c) {
			return "" // It knows only of its own bars.
		}
		key.disabled.succeed(on, c.began, h.now())
		if !key.disabled.on.happened() {
			return ""
		}
		h.counts["disables"]++
		h.noteInForce(id)
		for _, p := range append(h.living(id), h.livingElsewhere(id)...) {
			if p.life.kind != copying && (!p.life.hostScoped || !h.excused(key)) {
				return "its process lives"
			}
		}
		return ""
	}
	h.ask(id, v)
}

// move returns the error too, since a drain goes by it.
func (h *simHost) move(request fleet.MoveRequest) (result ipc.Result, err error) {
	id := request.ID
	var past *past
	h.do(func() {
		past, h.fleet.key(id).moved = h.past(id), true
		if request.WithoutData {
			h.restoring = request
		}
	})
	defer h.do(func() { h.restoring = fleet.MoveRequest{} })
	defer h.during(&past.moves)()
	name := "a move to " + request.Host
	if request.WithoutData {
		name += " without data"
	}
	result, answered := h.ask(id, verb{
		name: name, starts: true, stops: true,
		send: func(s *Supervisor) (result ipc.Result, _ error) {
			result, err = s.Move(context.Background(), request)
			return result, err
		},
		wrongWith: func(c call, result ipc.Result) string { return h.wrongWithMove(c, request, result) },
	})
	if !answered && err == nil {
		err = errCrashed
	}
	return result, err
}

// wrongWithMove needs the mutex held.
func (h *simHost) wrongWithMove(c call, request fleet.MoveRequest, result ipc.Result) string {
	key := h.fleet.key(c.id)
	switch result.Outcome {
	case ipc.OutcomeMoved:
		if !h.calm {
			h.counts["moves amid faults"]++
		}
	case ipc.OutcomeOccupied:
		return h.wrongWithOccupied(c, result)
	case ipc.OutcomeStartFailed:
		return h.wrongWithStartFailed(c, result)
	default:
		return h.wrongWithStop(c, result)
	}
	switch {
	case request.Host != "" && result.Host != request.Host:
		return "that is another host"
	case !key.wasAt(result.Host, c.began) && !key.claims[result.Host].since(c.began) && !h.fleet.wasAtBeforeRestore(key, result.Host) && !h.excused(key) && !h.fleet.host(result.Host).mayPassForHome(c.id):
		return "it has not gone there"
	}
	return ""
}

// drain does what `holdfast fleet drain` does, one key at a time.
func (h *simHost) drain() (done bool) {
	began := read(h.world, h.now)
	if !h.setCordon(true) {
		return false
	}
	var seenTo []string
	for round := range 10 {
		var left []string
		_, answered := h.ask(h.name, verb{
			name: "what is left",
			send: func(s *Supervisor) (_ ipc.Result, err error) {
				left, err = h.left(s, seenTo)
				return ipc.Result{}, err
			},
			wrongWith: func(call, ipc.Result) string {
				if len(left) > 0 || h.cordon.clears.since(began) {
					return ""
				}
				return h.wrongWithDrained()
			},
		})
		if !answered || len(left) == 0 {
			return answered
		}
		for _, id := range left {
			result, err := h.move(fleet.MoveRequest{ID: id})
			seenTo = append(seenTo, id)
			refusal, _ := errors.AsType[*ipc.Error](err)
			gone := refusal != nil && refusal.Kind == ipc.KindUnknownID || result.Reason == "elsewhere"
			if !gone && result.Outcome != ipc.OutcomeMoved && result.Outcome != ipc.OutcomeStopped {
				return false
			}
		}
		time.Sleep(time.Duration(round) * 100 * time.Millisecond)
	}
	return false
}

func (h *simHost) left(s *Supervisor, seenTo []string) ([]string, error) {
	ctx, member := context.Background(), s.fleet.(witnessed)
	arrivals, err := member.Arrivals(ctx)
	if err != nil {
		return nil, err
	}
	ids := slices.DeleteFunc(append(s.InFleet(), arrivals...), func(id string) bool { return slices.Contains(seenTo, id) })
	status, err := member.Status(ctx, "", fleet.MaxPage)
	if err := cmp.Or(err, status.Incomplete()); err != nil {
		return nil, err
	}
	homes, err := member.Homes(ctx, h.name, "")
	for _, held := range status.IDs {
		if held.Host == h.name {
			ids = append(ids, held.ID)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(append(ids, homes.IDs...)))), err
}

// wrongWithDrained needs the mutex held.
func (h *simHost) wrongWithDrained() string {
	if !h.calm {
		h.counts["hosts that were drained amid faults"]++
	}
	h.drained = h.now()
	for _, id := range h.ids {
		key := h.fleet.key(id)
		onlyHere := h.fleet.local && key.acknowledged > 0 && !key.dropped && !slices.ContainsFunc(h.fleet.hosts, func(other *simHost) bool {
			return other != h && key.copies[other.name] == key.acknowledged
		})
		switch living := h.living(id); {
		case len(living) > 0 && (!living[0].life.hostScoped || !h.excused(key)):
			return id + " lives here"
		case onlyHere && key.copies[h.name] == key.acknowledged && !h.excused(key):
			return "only this host has the data of " + id
		}
	}
	return ""
}
