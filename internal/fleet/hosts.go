package fleet

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// State is what is known of a host. A silent one keeps its IDs.
type State string

// The states of a host.
const (
	Alive  State = "alive"
	Silent State = "silent"
	// Gone is for one that has been fenced or attested, and has not come back.
	Gone State = "freed"
)

// Host is the status of one host.
type Host struct {
	Name    string `json:"name"`
	State   State  `json:"state"`
	Gateway string `json:"gateway,omitempty"`
	// Heard is the time of its last heartbeat, by its own clock.
	Heard time.Time `json:"heard,omitzero"`
	IDs   int       `json:"ids"`
	// Homes counts the IDs whose data it has, live or dormant.
	Homes    int  `json:"homes,omitempty"`
	Cordoned bool `json:"cordoned,omitempty"`
	// Outdated is true if it runs a release that knows of claims alone.
	Outdated bool `json:"outdated,omitempty"`
	// Awaited is true until it has re-asserted its claims after a restore.
	Awaited bool `json:"awaited,omitempty"`
	// FencedBy is the host whose fence command is running against it.
	FencedBy string `json:"fenced_by,omitempty"`
	// Freed says who fenced it or attested.
	Freed string `json:"freed,omitempty"`
}

// described is a Host with the values that it was read from.
type described struct {
	Host
	record, epoch, fence string
	profile              profileValue
	// revision is the one at which its epoch was last written.
	revision int64
}

// silence is how long the host may go unheard before it is called silent.
func (h hostValue) silence() time.Duration { return silentBeats * time.Duration(h.Heartbeat) }

// describe reads the status of the named hosts. It counts their IDs only if asked
// to, since that takes etcd longer the more they hold.
func (m *Member) describe(ctx context.Context, v *view, names []string, count bool) ([]described, error) {
	var ops []etcd.Op
	for _, name := range names {
		ops = append(ops, etcd.Get(v.keys.host(name)), etcd.Get(v.keys.epoch(name)), etcd.Get(v.keys.fence(name)), etcd.Get(v.keys.awaited(name)),
			etcd.Get(v.keys.profile(name)), etcd.Get(v.keys.cordon(name)))
		if count {
			ops = append(ops, etcd.Count(v.keys.listing(name, "")))
		}
	}
	// Both clocks are read before etcd is, so that a slow read cannot make a host look silent.
	clock := locked(m, func() beats { return m.beats })
	now := time.Now()
	results, err := v.read(ctx, ops...)
	if err != nil {
		return nil, err
	}
	hosts := make([]described, len(names))
	for i, name := range names {
		own := results[i*len(ops)/len(names):]
		h := described{record: own[0].Value(), epoch: own[1].Value(), fence: own[2].Value(), revision: own[1].Pair().Modified}
		record := decode[hostValue](h.record)
		h.Host = Host{
			Name: name, State: Alive, Gateway: record.Gateway, Heard: decode[epochValue](h.epoch).Time,
			Awaited: own[3].Value() != "", FencedBy: decode[fenceValue](h.fence).By, Freed: record.Freed,
			Cordoned: own[5].Value() != "", Outdated: record.known() && record.Protocol < protocol && record.Freed == "",
		}
		h.profile = decode[profileValue](own[4].Value())
		if record.Freed != "" {
			h.State = Gone
		} else if !record.known() || clock.silent(h.revision, h.Heard, now, record.silence()) {
			h.State = Silent
		}
		if count {
			h.IDs = own[6].Range.Count
		}
		hosts[i] = h
	}
	return hosts, nil
}

// describeAll is describe for each host that has joined, or is awaited.
func (m *Member) describeAll(ctx context.Context, v *view, count bool) ([]described, error) {
	names, err := v.list(ctx, v.keys.host(""))
	if err != nil {
		return nil, err
	}
	awaited, err := v.list(ctx, v.keys.awaited(""))
	if err != nil {
		return nil, err
	}
	return m.describe(ctx, v, slices.Compact(slices.Sorted(slices.Values(append(names, awaited...)))), count)
}

// lookAround counts the silent hosts, and begins the fences that fence_after calls for.
func (s *session) lookAround(ctx context.Context) error {
	clock := locked(s.Member, func() beats { return s.beats })
	quietSince := clock.before((silentBeats - 1) * s.Heartbeat)
	if quietSince == 0 {
		return nil
	}
	// etcd sends only the epochs that have not been written lately, so the reply is usually empty.
	quiet := etcd.Page(s.keys.epoch(""), "", 0)
	quiet.Range.MaxModified = quietSince
	results, err := s.read(ctx, quiet)
	if err != nil {
		return err
	}
	var names []string
	for _, pair := range results[0].Range.Pairs {
		names = append(names, strings.TrimPrefix(string(pair.Key), s.keys.epoch("")))
	}
	hosts, err := s.describe(ctx, s.view, names, true)
	if err != nil {
		return err
	}
	var silent, stranded int
	for _, h := range hosts {
		if h.State == Silent {
			silent++
		}
		if h.State != Alive && h.IDs > 0 {
			stranded += h.IDs
			s.fenceIfDue(ctx, h, clock)
		}
	}
	s.update(func() {
		s.counts.SilentHosts = silent
		s.counts.StrandedIDs = stranded
	})
	return nil
}

// fenceIfDue begins a fence of a host that has been silent for fence_after. Time
// alone releases nothing: the fence command must still succeed.
func (s *session) fenceIfDue(ctx context.Context, h described, clock beats) {
	wait := max(s.FenceAfter, decode[hostValue](h.record).silence())
	silentAt := clock.before(wait)
	underWay := locked(s.Member, func() bool { return s.fencing[h.Name] != "" })
	if s.FenceAfter == 0 || h.revision >= silentAt || silentAt == 0 || underWay || time.Now().Before(s.retryFence[h.Name]) {
		return
	}
	s.retryFence[h.Name] = time.Now().Add(wait)
	s.work.Go(func() {
		if _, err := s.fence(ctx, s.view, h.Name, silentAt); err != nil && ctx.Err() == nil {
			s.emit(ipc.Event{Type: "warning", Detail: "fence_after: " + err.Error()})
		}
	})
}

// Probe reports whether some settings lead to an etcd that has a record of the host with their name.
func Probe(ctx context.Context, settings Settings) (known bool, _ error) {
	v := &view{settings, keys(settings.Prefix)}
	results, err := v.read(ctx, etcd.Get(v.keys.host(v.Name)))
	return err == nil && results[0].Value() != "", err
}
