package fleet

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// Cordon has this host take no new IDs, or take them again, and returns its status.
func (m *Member) Cordon(ctx context.Context, on bool) (Host, error) {
	v, err := m.inForce()
	if err != nil {
		return Host{}, err
	}
	if _, err := m.waitForJoin(ctx, v); err != nil {
		return Host{}, err
	}
	op, event := etcd.Delete(v.keys.cordon(v.Name)), "fleet.uncordoned"
	if on {
		op, event = etcd.Put(v.keys.cordon(v.Name), encode(thisVersion())), "fleet.cordoned"
	}
	// The session writes it, so that no late request undoes it, and no claim that was screened before it follows it.
	if err := m.amend(ctx, &edit{also: []etcd.Op{op}}); err != nil {
		return Host{}, err
	}
	m.emit(ipc.Event{Type: event})
	hosts, err := m.describe(ctx, v, []string{v.Name}, true)
	if err != nil {
		return Host{}, unavailable(err)
	}
	return hosts[0].Host, nil
}

// checkUpToDate refuses while the fleet has a host of the first release, which would do what harm says.
func (m *Member) checkUpToDate(ctx context.Context, harm string) error {
	v, err := m.inForce()
	if err != nil {
		return err
	}
	hosts, err := m.describeAll(ctx, v, false)
	for _, h := range hosts {
		if h.Outdated {
			return refuse.With(ipc.KindConflict, "host %q runs an older holdfast, which %s: upgrade it, or retire it with `holdfast fleet forget %[1]s`", h.Name, harm)
		}
	}
	return unavailable(err)
}

// HostName is this host's, or "" if it is in no fleet.
func (m *Member) HostName() string {
	if v, err := m.inForce(); err == nil {
		return v.Name
	}
	return ""
}

// Forget retires another host that holds nothing and is not heard from.
func (m *Member) Forget(ctx context.Context, name string) error {
	v, err := m.inForce()
	if err != nil {
		return err
	}
	t, err := m.aimToForget(ctx, v, name)
	if err == nil && t.State == Alive {
		// A live host writes its epoch in this time, which fails a condition of retire.
		err = sleep.For(ctx, time.Duration(decode[hostValue](t.record).Heartbeat)*5/2)
	}
	if err != nil {
		return unavailable(err)
	}
	return unavailable(m.retire(ctx, v, t))
}

// Leave retires this host, which then has no settings and knows of no service that is the fleet's.
func (m *Member) Leave(ctx context.Context) error {
	m.configuring.Lock()
	defer m.configuring.Unlock()
	v, err := m.inForce()
	if err != nil {
		return err
	}
	m.stopSession()
	defer m.startSession()
	t, err := m.aimToForget(ctx, v, v.Name)
	if err == nil {
		err = m.retire(ctx, v, t)
	}
	if err != nil {
		return unavailable(err)
	}
	if err := m.apply(nil); err != nil {
		return err
	}
	if err := m.disk.SaveRoster(Roster{}); err != nil {
		return err
	}
	m.Recall()
	return nil
}

func (m *Member) aimToForget(ctx context.Context, v *view, name string) (target, error) {
	t, err := m.aim(ctx, v, name)
	if err != nil {
		return t, err
	}
	homes, err := v.countHomes(ctx, name)
	switch {
	case err != nil:
		return t, err
	case t.Awaited:
		return t, refuse.With(ipc.KindConflict, "host %q is awaited after a restore, so nobody knows what it holds: bring it back, or run `holdfast fleet attest %[1]s WHY`", name)
	case t.IDs > 0:
		return t, refuse.With(ipc.KindConflict, "host %q holds %d ID(s): run `holdfast fleet drain` on it, or if it is gone, `holdfast fleet attest %[1]s WHY`", name, t.IDs)
	case homes > 0:
		return t, refuse.With(ipc.KindConflict, "host %q is the home of %d ID(s), which `holdfast fleet homes %[1]s` lists: "+
			"run `holdfast fleet drain` on it, or if its disk is lost, `holdfast fleet move ID HOST --without-data`", name, homes)
	}
	return t, nil
}

// retire deletes all that etcd has of a host, unless that has written since it was aimed at.
func (m *Member) retire(ctx context.Context, v *view, t target) error {
	ops, err := v.unmarkAll(ctx, t.Name, func(string, string) bool { return false })
	if err != nil {
		return err
	}
	for _, key := range []func(string) string{v.keys.host, v.keys.epoch, v.keys.profile, v.keys.cordon} {
		ops = append(ops, etcd.Delete(key(t.Name)))
	}
	ops = append(ops, etcd.Put(v.keys.forgotten(t.Name), encode(thisVersion())))
	reply, err := v.Store.Txn(ctx, etcd.Txn{
		If:   []etcd.Condition{etcd.Is(v.keys.epoch(t.Name), t.epoch), etcd.Is(v.keys.awaited(t.Name), "")},
		Then: ops,
		Else: []etcd.Op{etcd.Get(v.keys.host(t.Name))},
	})
	if err != nil {
		return err
	}
	// The request may have been sent twice, and then the second finds the work of the first.
	if !reply.Succeeded && reply.Results[0].Value() != "" {
		return refuse.With(ipc.KindConflict, "host %q is alive, and would join again: shut its daemon down first", t.Name)
	}
	m.emit(ipc.Event{Type: "fleet.forgotten", Detail: "host " + t.Name})
	return nil
}

// Listing is a service on the roster, or with the scope host one that is off it.
type Listing struct {
	Name    string `json:"name"`
	Scope   string `json:"scope"`
	Storage string `json:"storage,omitempty"`
	// Waiting says why none of its IDs can be started yet.
	Waiting string `json:"waiting,omitempty"`
}

func (e entry) listing(name string) Listing {
	switch {
	case !e.listed():
		return Listing{Name: name, Scope: "host"}
	case e.Local:
		return Listing{Name: name, Scope: "fleet", Storage: "local"}
	}
	return Listing{Name: name, Scope: "fleet", Storage: "shared"}
}

// Withdraw has the fleet ask no more of a service than the hosts' files do. It
// comes off the roster if none gives it the scope fleet, and else loses its homes if none gives it local storage.
func (m *Member) Withdraw(ctx context.Context, service string) (Listing, error) {
	v, err := m.inForce()
	if err != nil {
		return Listing{}, err
	}
	// After a reload, this host's own profile is up to date only once it has joined again.
	if _, err := m.waitForJoin(ctx, v); err != nil {
		return Listing{}, err
	}
	results, err := v.read(ctx, etcd.Get(v.keys.service(service)), etcd.Get(v.keys.disabled(service)), etcd.Count(v.keys.disabled(service+"@")))
	if err != nil {
		return Listing{}, unavailable(err)
	}
	stored := results[0].Value()
	before := decodeEntry(stored)
	if before.Serial == 0 {
		return Listing{}, refuse.With(ipc.KindNotFound, "the fleet has no service %q: `holdfast fleet status` lists them", service)
	}
	hosts, err := m.describeAll(ctx, v, false)
	if err != nil || before.Withdrawn {
		return before.listing(service), unavailable(err)
	}
	next := entry{version: thisVersion(), Serial: before.Serial + 1, Withdrawn: true}
	for _, h := range slices.DeleteFunc(hosts, func(h described) bool { return h.State == Gone }) {
		declared := h.profile.Services[service]
		if declared.Local || declared.Fleet && !before.Local {
			return Listing{}, refuse.With(ipc.KindConflict, "the files of host %q still ask for that: change the scope or the storage of %q there, and run `holdfast reload`", h.Name, service)
		}
		if declared.Fleet {
			next.Withdrawn, next.Pending = false, before.Pending
		}
	}
	if disabled := results[1].Range.Count + results[2].Range.Count; next.Withdrawn && disabled > 0 {
		return Listing{}, refuse.With(ipc.KindConflict, "%d ID(s) of %q are disabled, which outside the fleet no host would know: "+
			"enable or remove those that `holdfast fleet status` lists, and disable them on each host afterwards", disabled, service)
	}
	key := v.keys.service(service)
	reply, err := v.Store.Txn(ctx, etcd.Txn{
		If:   []etcd.Condition{etcd.Is(key, stored)},
		Then: []etcd.Op{etcd.Put(key, encode(next)), etcd.Put(v.keys.lastListed(), rand.Text()), etcd.Put(v.keys.lastRelease(), rand.Text())},
		Else: []etcd.Op{etcd.Get(key)},
	})
	if err != nil {
		return Listing{}, unavailable(err)
	}
	if !reply.Succeeded && reply.Results[0].Value() != encode(next) {
		return Listing{}, errChanged
	}
	m.emit(ipc.Event{Type: "fleet.withdrawn", Detail: "service " + service})
	m.update(func() { m.rosterDue = true })
	signal(m.wake)
	limited, cancel := context.WithTimeout(ctx, v.patience())
	defer cancel()
	m.waitUntil(limited, func() bool { return m.roster.Entries[service].Serial >= next.Serial })
	return next.listing(service), nil
}
