package fleet

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// candidate is a host, as a place for the IDs of one service.
type candidate struct {
	described
	// live counts the IDs of the service that it holds.
	live int
}

// unfit says why a host should get no ID of a service, or returns "".
func (c candidate) unfit(service string) string {
	files, declared := c.profile.Services[service]
	switch {
	case c.State != Alive:
		return "is " + string(c.State)
	case c.Cordoned:
		return "is cordoned"
	case c.Outdated:
		return "runs an older holdfast"
	case files.Broken:
		return "has a mistake in its service files"
	case !declared:
		return "declares no service of that name"
	}
	return ""
}

func (c candidate) hasRoom(service string) bool {
	limit := c.profile.Services[service].MaxInstances
	return limit == 0 || c.live < limit
}

// candidates lists the other hosts that are fit for a service.
func (m *Member) candidates(ctx context.Context, v *view, service string) (fit []*candidate, _ error) {
	hosts, err := m.describeAll(ctx, v, false)
	if err != nil {
		return nil, err
	}
	var counts []etcd.Op
	for _, h := range hosts {
		if c := (&candidate{described: h}); h.Name != v.Name && c.unfit(service) == "" {
			fit = append(fit, c)
			counts = append(counts, etcd.Count(v.keys.listing(h.Name, service+"@")))
		}
	}
	results, err := v.read(ctx, counts...)
	for i, result := range results {
		fit[i].live = result.Range.Count
	}
	return fit, err
}

// choose returns a host with room, or with orFull any, or else nil. It goes by
// chance, so that hosts which all choose at once do not all choose the same.
func choose(among []*candidate, service string, orFull bool) *candidate {
	roomy := slices.DeleteFunc(slices.Clone(among), func(c *candidate) bool { return !c.hasRoom(service) })
	if len(roomy) == 0 && orFull {
		roomy = among
	}
	if len(roomy) == 0 {
		return nil
	}
	chosen := roomy[rand.N(len(roomy))]
	chosen.live++
	return chosen
}

// placer finds room for a batch of asks, with one look at the fleet for each service.
type placer struct {
	*session
	others map[string][]*candidate
	// admitted counts the asks of each service that it has left with this host.
	admitted map[string]int
}

// place returns what an ask is to be refused with, given the obstacle that it has met, if any.
func (p *placer) place(ctx context.Context, wanted *ask, met *Refusal) (*Refusal, error) {
	if p.others == nil {
		p.others, p.admitted = map[string][]*candidate{}, map[string]int{}
	}
	service, f := serviceOf(wanted.id), wanted.facts
	cordoned := met != nil && met.Obstacle == Cordoned
	bound := f.home() != "" || f.memory.Expected
	if wanted.terms.Anywhere && (cordoned || met == nil && !bound && p.isFull(wanted.id)) {
		if _, known := p.others[service]; !known {
			fit, err := p.candidates(ctx, p.view, service)
			if err != nil {
				return nil, err
			}
			p.others[service] = slices.DeleteFunc(fit, func(c *candidate) bool { return c.Gateway == "" })
		}
		if chosen := choose(p.others[service], service, cordoned); chosen != nil {
			return &Refusal{Obstacle: Room, Host: chosen.Host}, nil
		}
	}
	if met == nil {
		p.admitted[service]++
	}
	return met, nil
}

// isFull goes by claims, since an ID takes its seat only after it has one.
func (p *placer) isFull(id string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	service := serviceOf(id)
	limit, taken := p.declared[service].MaxInstances, p.admitted[service]
	if limit == 0 {
		return false
	}
	for other, c := range p.claims {
		if other != id && c.standing != released && serviceOf(other) == service {
			taken++
		}
	}
	return taken >= limit
}
