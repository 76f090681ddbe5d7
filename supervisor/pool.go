package supervisor

import (
	"math"
	"slices"
	"strings"
	"sync"
	"time"
)

// pools is what IDs share: their services' seats, the ports, and who requires
// whom. Its mutex may be taken under a slot's, and never the other way round.
type pools struct {
	mu     sync.Mutex
	byName map[string]*pool
	ports  map[int]*child
	portOf map[*child]int
	// required counts the live IDs that require each, and requires says which do.
	required map[string]int
	requires map[*child][]string
	// unloaded are the IDs that the last sweep could not take over. Each may be
	// live. With unlisted, it could not even tell which there are.
	unloaded []string
	unlisted bool
}

func newPools() *pools {
	return &pools{byName: map[string]*pool{}, ports: map[int]*child{}, portOf: map[*child]int{}, required: map[string]int{}, requires: map[*child][]string{}}
}

// pool is the IDs of one service that are held, in whatever state.
type pool struct {
	seated []*child
	// heirs has, for a child that is stopping, the one that gets its seat.
	heirs map[*child]*child
	// moved is when a seat was last taken or given up.
	moved              time.Time
	starting, evicting turnstile
}

func serviceName(id string) string {
	name, _, _ := strings.Cut(id, "@")
	return name
}

// seat gives c the seat that is kept for its ID, or else a new one if fewer than
// limit are taken, or limit is 0.
func (p *pools) seat(c *child, limit int) (_ *pool, seated bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	name := serviceName(c.slot.id)
	mine := p.byName[name]
	if mine == nil {
		mine = &pool{}
	}
	if kept := slices.IndexFunc(mine.seated, func(other *child) bool { return other.slot == c.slot }); kept >= 0 {
		mine.seated[kept] = c
		return mine, true
	}
	if limit > 0 && p.taken(name, mine) >= limit {
		return mine, false
	}
	mine.seated, mine.moved, p.byName[name] = append(mine.seated, c), time.Now(), mine
	return mine, true
}

// taken needs p.mu held.
func (p *pools) taken(name string, of *pool) int {
	if p.unlisted {
		return math.MaxInt
	}
	count := len(of.seated)
	for _, id := range p.unloaded {
		if serviceName(id) == name {
			count++
		}
	}
	return count
}

// unpromised lists the children in c's pool whose seats have no heir.
func (p *pools) unpromised(c *child) (others []*child, moved time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	mine := p.byName[serviceName(c.slot.id)]
	if mine == nil {
		return nil, moved
	}
	return slices.DeleteFunc(slices.Clone(mine.seated), func(other *child) bool { return mine.heirs[other] != nil }), mine.moved
}

// promise makes heir the next to have the seat of a child that has not ended.
// It needs that child's slot locked.
func (p *pools) promise(from, heir *child) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	mine := p.byName[serviceName(from.slot.id)]
	if mine.heirs[from] != nil {
		return false
	}
	if mine.heirs == nil {
		mine.heirs = map[*child]*child{}
	}
	mine.heirs[from] = heir
	return true
}

// collect ends a promise, and reports whether the heir now has a seat within the limit.
func (p *pools) collect(from, heir *child, limit int) (_ *pool, seated bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	name := serviceName(heir.slot.id)
	mine := p.byName[name]
	if mine == nil {
		return nil, false
	}
	if delete(mine.heirs, from); p.taken(name, mine) > limit { // as when a reload has lowered it
		p.unseat(heir)
	}
	return mine, slices.Contains(mine.seated, heir)
}

// keepSeat saves the seat of a serving child for the next of its ID, until the
// function that it returns is called. It needs that child's slot locked.
func (p *pools) keepSeat(c *child) (giveUp func()) {
	standIn := &child{slot: c.slot}
	p.promise(c, standIn) // a child that is serving has no heir
	return func() {
		p.collect(c, standIn, math.MaxInt)
		p.release(standIn)
	}
}

// release gives up all that c has, once nothing of it runs.
func (p *pools) release(c *child) {
	p.require(c, nil)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unseat(c)
	p.dropPort(c)
}

// unseat needs p.mu held.
func (p *pools) unseat(c *child) {
	name := serviceName(c.slot.id)
	mine := p.byName[name]
	if mine == nil {
		return
	}
	at := slices.Index(mine.seated, c)
	if at < 0 {
		return
	}
	if mine.moved = time.Now(); mine.heirs[c] != nil {
		mine.seated[at] = mine.heirs[c]
	} else if mine.seated = slices.Delete(mine.seated, at, at+1); len(mine.seated) == 0 {
		delete(p.byName, name)
	}
}

// takePort gives c the port in place of any that it had, or else names the ID that has it.
func (p *pools) takePort(c *child, port int) (holder string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if other := p.ports[port]; other != nil && other != c {
		return other.slot.id
	}
	p.dropPort(c)
	p.ports[port], p.portOf[c] = c, port
	return ""
}

// dropPort needs p.mu held.
func (p *pools) dropPort(c *child) {
	if p.ports[p.portOf[c]] == c {
		delete(p.ports, p.portOf[c])
		delete(p.portOf, c)
	}
}

// require replaces the IDs that c keeps from being idle.
func (p *pools) require(c *child, ids []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, id := range ids {
		p.required[id]++
	}
	for _, id := range p.requires[c] {
		if p.required[id]--; p.required[id] == 0 {
			delete(p.required, id)
		}
	}
	if delete(p.requires, c); len(ids) > 0 {
		p.requires[c] = ids
	}
}

func (p *pools) isRequired(id string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.required[id] > 0
}

func (p *pools) noteSweep(unloaded []string, unlisted bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unloaded, p.unlisted = unloaded, unlisted
}
