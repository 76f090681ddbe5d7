package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// Status is one page of a fleet's IDs. Only the first page has Hosts, Services, Disabled and Uncompacted.
type Status struct {
	// Name is this host's, and Problem why it has not joined.
	Name    string `json:"name"`
	Problem string `json:"problem,omitempty"`
	// Frozen is true while some host is awaited after a restore.
	Frozen   bool      `json:"frozen"`
	Hosts    []Host    `json:"hosts,omitempty"`
	Services []Listing `json:"services,omitempty"`
	// Disabled has up to MaxPage of the IDs that are, in order.
	Disabled []string `json:"disabled,omitempty"`
	// Uncompacted is true if etcd keeps far more history than it needs.
	Uncompacted bool      `json:"uncompacted,omitempty"`
	IDs         []Holding `json:"ids"`
	// Next, unless this is the last page, is the ID to list after.
	Next string `json:"next,omitempty"`
}

// Incomplete is for a first page. It says why a host may have IDs of which etcd has yet to be told, or returns nil.
func (s Status) Incomplete() error {
	if s.Frozen {
		return ErrFrozen
	}
	for _, service := range s.Services {
		if service.Waiting != "" {
			return refuse.With(ipc.KindUnavailable, "%s", service.Waiting)
		}
	}
	return nil
}

// Holding is one claim. Since is by its host's clock.
type Holding struct {
	ID    string    `json:"id"`
	Host  string    `json:"host"`
	Since time.Time `json:"since"`
}

// MaxPage is the most IDs in a Status.
const MaxPage = pageSize

// longHistory is a number of revisions that take a few hundred megabytes.
const longHistory = 1_000_000

// Status lists up to limit IDs that follow after.
func (m *Member) Status(ctx context.Context, after string, limit int) (Status, error) {
	v, err := m.inForce()
	if err != nil {
		return Status{}, err
	}
	// Without this wait, a daemon that has just started would be missing from its own list.
	_, problem := m.waitForJoin(ctx, v)
	reply, err := v.Store.Txn(ctx, etcd.Txn{Then: []etcd.Op{etcd.Page(v.keys.claim(""), after, limit), etcd.Count(v.keys.awaited(""))}})
	if err != nil {
		return Status{}, unavailable(err)
	}
	status := Status{Name: v.Name, Frozen: reply.Results[1].Range.Count > 0, IDs: []Holding{}}
	if problem != nil {
		status.Problem = problem.Error()
	}
	for _, pair := range reply.Results[0].Range.Pairs {
		id := strings.TrimPrefix(string(pair.Key), v.keys.claim(""))
		value := decode[claimValue](string(pair.Value))
		status.IDs = append(status.IDs, Holding{id, value.Host, value.Since})
		if reply.Results[0].Range.More {
			status.Next = id
		}
	}
	if after != "" {
		return status, nil
	}
	if reply.Header.Revision > longHistory {
		// If so old a revision can still be read, nothing compacts the history.
		old := etcd.Get(v.keys.base())
		old.Range.At = reply.Header.Revision - longHistory
		if _, err = v.read(ctx, old); err != nil && !errors.Is(err, etcd.ErrCompacted) {
			return Status{}, unavailable(err)
		}
		status.Uncompacted = err == nil
	}
	err = m.overview(ctx, v, &status)
	return status, unavailable(err)
}

// overview adds the hosts and the services to a status.
func (m *Member) overview(ctx context.Context, v *view, status *Status) error {
	hosts, err := m.describeAll(ctx, v, true)
	if err != nil {
		return err
	}
	for _, h := range hosts {
		if h.Homes, err = v.countHomes(ctx, h.Name); err != nil {
			return err
		}
		status.Hosts = append(status.Hosts, h.Host)
	}
	results, err := v.read(ctx, v.readRoster(), etcd.Page(v.keys.disabled(""), "", MaxPage))
	if err != nil {
		return err
	}
	for _, pair := range results[1].Range.Pairs {
		status.Disabled = append(status.Disabled, strings.TrimPrefix(string(pair.Key), v.keys.disabled("")))
	}
	entries := v.parseRoster(results[0])
	for _, name := range sorted(entries) {
		e := entries[name]
		listing := e.listing(name)
		if e.Pending {
			listing.Waiting = cmp.Or(awaitedFor(name, e, hosts).why, fmt.Errorf("the service %q is just coming on the roster", name)).Error()
		}
		if e.listed() {
			status.Services = append(status.Services, listing)
		}
	}
	return nil
}

// Counts is what a Member knows without asking etcd.
type Counts struct {
	Joined bool
	// Claims are this host's, of which Undelivered are released and still in etcd.
	Claims, Undelivered int
	// StrandedIDs are those of hosts that are not alive, and Awaited counts the
	// hosts that keep the fleet frozen.
	SilentHosts, StrandedIDs, Awaited int
	Fences, FencesFailed              int
}

// Counts reports false if the host is in no fleet.
func (m *Member) Counts() (Counts, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts := m.counts
	counts.Joined = m.joined
	counts.Claims = len(m.claims)
	counts.Undelivered = len(m.undelivered)
	return counts, m.view != nil || m.problem != nil
}
