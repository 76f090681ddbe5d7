package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// The roster lists the services that are the fleet's. Any host's files can put one on it,
// and only Withdraw takes one off. Each host keeps a copy on its disk, and goes by that
// whatever its own files say.
//
// A new entry is pending, and none of its IDs is claimed, until the hosts have heeded it:
// each has stored it, claimed what it runs of the service, and told of what it has run.

// Service is what one host's files say of a service.
type Service struct {
	Fleet        bool `json:"fleet,omitempty"`
	Local        bool `json:"local,omitempty"`
	MaxInstances int  `json:"max_instances,omitempty"`
	// Broken is true if the files have a mistake, so that this is only what they last said.
	Broken bool `json:"broken,omitempty"`
}

// entry is one service on the roster. The zero entry is none.
type entry struct {
	version
	// Serial rises with each change that hosts must heed, so that a restore of etcd undoes none.
	Serial    uint64 `json:"serial"`
	Local     bool   `json:"local,omitempty"`
	Pending   bool   `json:"pending,omitempty"`
	Withdrawn bool   `json:"withdrawn,omitempty"`
	// unreadable stands for one that is damaged, or from a later version.
	unreadable bool
}

func (e entry) listed() bool  { return e.Serial > 0 && !e.Withdrawn }
func (e entry) inForce() bool { return e.listed() && !e.Pending }

// covers is true if the entry asks no less than a host's files do.
func (e entry) covers(declared Service) bool {
	return !declared.Fleet || e.listed() && (e.Local || !declared.Local)
}

// decodeEntry takes one that it cannot read for a service that is listed, and never in force.
func decodeEntry(text string) entry {
	e := decode[entry](text)
	if text != "" && !e.known() {
		return entry{version: thisVersion(), Serial: 1, Pending: true, unreadable: true}
	}
	return e
}

// amended returns what an entry in etcd should be, given a host's own copy and its files.
func (e entry) amended(remembered entry, declared Service) entry {
	if remembered.Serial > e.Serial {
		e = remembered
	}
	if !e.covers(declared) {
		return entry{version: thisVersion(), Serial: e.Serial + 1, Local: declared.Local, Pending: true}
	}
	return e
}

// Roster is a host's copy.
type Roster struct {
	Prefix  string           `json:"prefix"`
	Entries map[string]entry `json:"services"`
	// Heeded has the Serial of each entry that this host has acted on.
	Heeded map[string]uint64 `json:"heeded"`
}

// profileValue is what other hosts need to know of a host's files, and of its copy of the roster.
type profileValue struct {
	version
	Services map[string]Service `json:"services"`
	Heeded   map[string]uint64  `json:"heeded"`
}

func (v *view) readRoster() etcd.Op { return etcd.Page(v.keys.service(""), "", 0) }

func (v *view) parseRoster(result etcd.Result) map[string]entry {
	entries := map[string]entry{}
	for _, pair := range result.Range.Pairs {
		entries[strings.TrimPrefix(string(pair.Key), v.keys.service(""))] = decodeEntry(string(pair.Value))
	}
	return entries
}

// Recall reads the copy of the roster. It comes before any ID is started, with or without settings.
func (m *Member) Recall() {
	roster, err := m.disk.LoadRoster()
	m.update(func() { m.roster, m.rosterLost = roster, err })
	m.savedRoster = roster
}

// Declare says what this host's files have. It comes before any ID is started from them.
func (m *Member) Declare(services map[string]Service) {
	m.update(func() {
		m.declared = services
		m.rosterDue = true
	})
	signal(m.wake)
}

// Listed says what the roster has of an ID's service, as far as this host has heard. It never waits for etcd.
func (m *Member) Listed(id string) (Service, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.rosterLost != nil {
		return Service{}, refuse.With(ipc.KindUnavailable, "cannot tell which services are the fleet's until etcd answers: %v; on a host that is in no fleet, delete that file and restart the daemon", m.rosterLost)
	}
	e := m.roster.Entries[serviceOf(id)]
	return Service{Fleet: e.listed(), Local: e.Local}, nil
}

// HasRoster is true if this host knows of any service that is the fleet's, or cannot tell.
func (m *Member) HasRoster() bool {
	return locked(m, func() bool {
		for _, e := range m.roster.Entries {
			if e.listed() {
				return true
			}
		}
		return m.rosterLost != nil
	})
}

// recallAgain is for a copy that could not be read. Only a damaged one may be replaced
// by etcd's, since after a restore the copy can have entries that etcd has lost.
func (s *session) recallAgain() (unread error) {
	lost := locked(s.Member, func() error { return s.rosterLost })
	if lost == nil || errors.Is(lost, errRosterDamaged) {
		return nil
	}
	roster, err := s.disk.LoadRoster()
	if err != nil && !errors.Is(err, errRosterDamaged) {
		return err
	}
	s.update(func() { s.roster = roster })
	s.savedRoster = roster
	return nil
}

// learn takes the entries of etcd into the copy, unless the copy's are later. The maps are replaced and never changed.
func (s *session) learn(stored map[string]entry) {
	unread := s.recallAgain()
	var roster Roster
	s.update(func() {
		if s.roster.Prefix != s.Prefix {
			s.roster = Roster{Prefix: s.Prefix}
		}
		entries := maps.Clone(stored)
		for name, remembered := range s.roster.Entries {
			if remembered.Serial > stored[name].Serial || stored[name].unreadable {
				entries[name] = remembered
			}
		}
		s.roster.Entries = entries
		s.rosterLost = unread
		s.rosterRead = true
		roster = s.roster
	})
	if unread != nil {
		s.rosterUnsaved = true // So the next heartbeat tries again.
		return
	}
	if maps.Equal(roster.Entries, s.savedRoster.Entries) && maps.Equal(roster.Heeded, s.savedRoster.Heeded) && roster.Prefix == s.savedRoster.Prefix {
		s.rosterUnsaved = false
		return
	}
	err := s.disk.SaveRoster(roster)
	if err == nil {
		s.savedRoster = roster
	} else if !s.rosterUnsaved {
		s.emit(ipc.Event{Type: "warning", Detail: fmt.Sprintf("cannot store the list of the fleet's services, so no host can start a new one: %v", err)})
	}
	s.rosterUnsaved = err != nil
}

// syncRoster brings the roster, this host's copy and its profile into line, and ends the wait of each entry that all have heeded.
func (s *session) syncRoster(ctx context.Context) error {
	for {
		var declared map[string]Service
		s.update(func() {
			declared = s.declared
			s.rosterDue = false
		})
		results, err := s.read(ctx, s.readRoster(), etcd.Get(s.keys.lastListed()), etcd.Get(s.keys.profile(s.Name)), etcd.Get(s.keys.oldHostsBar()))
		if err != nil {
			return err
		}
		stored := s.parseRoster(results[0])
		s.lastListed = results[1].Value()
		s.learn(stored)
		ops, err := s.rosterChanges(ctx, stored, declared, results[3].Value() != "")
		if err != nil {
			return err
		}
		if len(ops) > 0 {
			ops = append(ops[:min(len(ops), writeBatch)], etcd.Put(s.keys.lastListed(), rand.Text()))
			ops = []etcd.Op{etcd.When(etcd.Is(s.keys.lastListed(), s.lastListed), ops...)}
		}
		// Only what the disk has counts as heeded, since the next daemon has no more than that.
		if profile := encode(profileValue{thisVersion(), declared, s.savedRoster.Heeded}); profile != results[2].Value() {
			ops = append(ops, etcd.Put(s.keys.profile(s.Name), profile))
		}
		if len(ops) == 0 {
			s.beginSurvey(ctx)
			s.unpark(stored)
			return nil
		}
		if _, err := s.commit(ctx, ops...); err != nil {
			return err
		}
	}
}

// rosterChanges returns the ops that the roster needs, and notes why each entry that stays pending does.
func (s *session) rosterChanges(ctx context.Context, stored map[string]entry, declared map[string]Service, barred bool) (ops []etcd.Op, err error) {
	remembered := locked(s.Member, func() map[string]entry { return s.roster.Entries })
	wanted := maps.Clone(remembered)
	for name, service := range declared {
		wanted[name] = stored[name].amended(remembered[name], service)
	}
	var hosts []described
	var anyHomes bool
	s.waits = map[string]wait{}
	for _, name := range sorted(wanted) {
		e := wanted[name]
		if stored[name].unreadable {
			anyHomes = anyHomes || barred
			continue
		}
		if e.Pending && e == stored[name] {
			if hosts == nil {
				if hosts, err = s.describeAll(ctx, s.view, false); err != nil {
					return nil, err
				}
			}
			if w := awaitedFor(name, e, hosts); w.why != nil {
				s.waits[name] = w
			} else {
				e.Pending = false
			}
		}
		if e != stored[name] {
			ops = append(ops, etcd.Put(s.keys.service(name), encode(e)))
		}
		anyHomes = anyHomes || e.Local && e.inForce()
	}
	switch {
	case anyHomes && !barred:
		return append([]etcd.Op{etcd.Put(s.keys.oldHostsBar(), "homes")}, ops...), nil
	case barred && !anyHomes:
		return append(ops, etcd.Delete(s.keys.oldHostsBar())), nil
	}
	return ops, nil
}

// wait is why an entry is still pending.
type wait struct {
	why error
	// lasting is true if it takes an operator to end it.
	lasting bool
}

// awaitedFor returns the zero wait if no host has yet to heed an entry. One that is silent
// counts only if its files have the service, since it may then be running it unclaimed.
func awaitedFor(service string, e entry, hosts []described) (w wait) {
	lasting := func(h described, format string) wait {
		why := refuse.With(ipc.KindUnavailable, "the service %q is new to the fleet, or its storage is, and host %q "+format, service, h.Name, h.Name)
		return wait{why, true}
	}
	for _, h := range hosts {
		_, declares := h.profile.Services[service]
		switch {
		case h.State == Gone || h.record == "":
		case h.Outdated && e.Local:
			return lasting(h, "runs an older holdfast, which knows of no homes: upgrade it, or retire it with `holdfast fleet forget %s`")
		case h.Outdated || h.profile.Heeded[service] == e.Serial:
		case h.State == Alive:
			w.why = refuse.With(ipc.KindUnavailable, "host %q has yet to take note that the service %q is the fleet's: try again, or see its `holdfast events`", h.Name, service)
		case declares:
			return lasting(h, "is silent and may have run it: bring that back, or run `holdfast fleet attest %s WHY`")
		}
	}
	return w
}

// rosterPoll is how often the roster is read while a caller waits for it.
const rosterPoll = 50 * time.Millisecond

// park reports whether an ask must wait for its service's entry. That of a life which runs already never does.
func (s *session) park(wanted *ask) (parked bool) {
	service, e := serviceOf(wanted.id), wanted.facts.service
	s.update(func() {
		// If the copy differs, etcd has lost the entry, or this host has yet to read it.
		inLine := e.covers(s.declared[service]) && e.Serial == s.roster.Entries[service].Serial
		parked = !wanted.late && (e.Pending || !inLine)
		if parked {
			wanted.parked = cmp.Or(s.waits[service].why, unavailable(errSlow))
		}
	})
	s.anyParked = s.anyParked || parked
	return parked
}

// unpark has each parked ask screened again, or refuses it if its wait is a lasting one.
func (s *session) unpark(stored map[string]entry) {
	s.anyParked = false
	s.update(func() {
		for _, wanted := range s.asks {
			service := serviceOf(wanted.id)
			switch w := s.waits[service]; {
			case wanted.parked == nil:
			case w.lasting:
				s.answer(wanted, Grant{}, w.why)
			case stored[service].Pending:
				wanted.parked = cmp.Or(w.why, wanted.parked)
				s.anyParked = true
			default:
				wanted.parked = nil
				signal(s.wake)
			}
		}
	})
}
