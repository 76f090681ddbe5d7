package fleet

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// Memory is what the fleet keeps of an ID between its lives. The zero Memory is none,
// and is not stored. Only an ID of a service on the roster gets a Host, so one-off IDs leave nothing.
type Memory struct {
	// Host is where it last ran, or has been moved to since. With local storage that is its home.
	Host string `json:"host,omitempty"`
	// Directory is the token of the state directory that had that name, if that is known.
	Directory string `json:"directory,omitempty"`
	// Generation is the one in which Host was set. Of two accounts of an ID, the higher is the later.
	Generation uint64 `json:"generation,omitempty"`
	Ready      bool   `json:"ready,omitempty"`
	// Travelled is true once it has had more than one Host, each of which may have records of it.
	Travelled bool `json:"travelled,omitempty"`
	// Expected keeps an ID with shared storage for the Host that it was moved to, until that starts it.
	Expected bool          `json:"expected,omitempty"`
	Disabled *ipc.Disabled `json:"disabled,omitempty"`
}

type memoryValue struct {
	version
	Memory
}

// serviceOf is the part of an ID that names its service, if it has one.
func serviceOf(id string) string {
	name, _, _ := strings.Cut(id, "@")
	return name
}

// facts is what etcd had of one ID, as one host sees it. What is decided from them
// is written only if the two values are still the same.
type facts struct {
	claimText, memoryText string

	// me is this host's name, and directory its token.
	me, directory string
	// holder is the host that has the claim, if any.
	holder   string
	memory   Memory
	service  entry
	cordoned bool
	frozen   bool
}

// unreadable is an error if the fleet has something of the ID that this version cannot use.
func (f facts) unreadable(id string) error {
	var key string
	switch {
	case f.service.unreadable:
		key = keys("").service(serviceOf(id))
	case f.memoryText != "" && f.memory == (Memory{}):
		key = keys("").memory(id)
	default:
		return nil
	}
	return refuse.With(ipc.KindConflict, "the key %s in etcd is damaged, or from a later version: upgrade this host, or mend that key", key)
}

// settled is true if the memory already says that the ID runs in this state directory.
func (f facts) settled() bool {
	return f.memory.Host == f.me && f.memory.Directory == f.directory && !f.memory.Expected
}

// unknownHolder stands for the host of a claim that cannot be read. No host can have that name.
const unknownHolder = "(unknown)"

// factsBatch is how many IDs one read covers, so that all it says is of one moment.
const factsBatch = (readBatch - 3) / 3

// gather reads the facts of each ID.
func (v *view) gather(ctx context.Context, ids []string) (map[string]facts, error) {
	all := make(map[string]facts, len(ids))
	for batch := range slices.Chunk(ids, factsBatch) {
		ops := []etcd.Op{etcd.Get(v.keys.cordon(v.Name)), etcd.Count(v.keys.awaited("")), etcd.Get(v.keys.host(v.Name))}
		for _, id := range batch {
			ops = append(ops, etcd.Get(v.keys.claim(id)), etcd.Get(v.keys.memory(id)), etcd.Get(v.keys.service(serviceOf(id))))
		}
		results, err := v.read(ctx, ops...)
		if err != nil {
			return nil, err
		}
		directory := decode[hostValue](results[2].Value()).Token
		for i, id := range batch {
			own := results[3+3*i:]
			f := facts{claimText: own[0].Value(), memoryText: own[1].Value(), me: v.Name, directory: directory}
			if f.claimText != "" {
				f.holder = cmp.Or(decode[claimValue](f.claimText).Host, unknownHolder)
			}
			f.memory = decode[memoryValue](f.memoryText).Memory
			f.service = decodeEntry(own[2].Value())
			f.cordoned = results[0].Value() != ""
			f.frozen = results[1].Range.Count > 0
			all[id] = f
		}
	}
	return all, nil
}

// rewrite returns the ops that replace the memory of an ID, and keep the keys that follow from it.
func (v *view) rewrite(id string, before, after Memory) []etcd.Op {
	ops := []etcd.Op{etcd.Put(v.keys.memory(id), encode(memoryValue{thisVersion(), after}))}
	if after == (Memory{}) {
		ops[0] = etcd.Delete(v.keys.memory(id))
	}
	if before.Host != after.Host && before.Host != "" {
		ops = append(ops, etcd.Delete(v.keys.resident(before.Host, id)))
	}
	if before.Host != after.Host && after.Host != "" {
		ops = append(ops, etcd.Put(v.keys.resident(after.Host, id), ""))
	}
	if before.Travelled && after.Host == "" {
		ops = append(ops, etcd.Put(v.keys.tombstone(id), fmt.Sprint(before.Generation)))
	}
	if before.Disabled == nil && after.Disabled != nil {
		ops = append(ops, etcd.Put(v.keys.disabled(id), ""))
	}
	if before.Disabled != nil && after.Disabled == nil {
		ops = append(ops, etcd.Delete(v.keys.disabled(id)))
	}
	return ops
}

// Whereabouts is what the fleet has of one ID.
type Whereabouts struct {
	Memory
	// Holder is the other host that has its claim, if one has.
	Holder string
	// Home is "" unless its storage is local, and it has had a host.
	Home string
	// Tracked is true if the fleet remembers every ID of its service, so that one with no Host has never run.
	Tracked bool
	// Frozen is true after a restore of etcd, while a claim may be missing.
	Frozen bool
	// pending is true while a host may still run it with no claim.
	pending bool
	// Away is set if another host holds it or is its home, or this one is its home in name only.
	Away *Refusal
}

// Locate claims nothing, so its answer may be out of date at once.
func (m *Member) Locate(ctx context.Context, id string) (Whereabouts, error) {
	v, err := m.inForce()
	if err != nil {
		return Whereabouts{}, err
	}
	all, err := v.gather(ctx, []string{id})
	if err != nil {
		return Whereabouts{}, unavailable(err)
	}
	f := all[id]
	where := Whereabouts{Memory: f.memory, Home: f.home(), Tracked: f.service.inForce() && !f.frozen, Frozen: f.frozen, pending: f.service.Pending, Away: hinder(Terms{Purpose: Tend}, f)}
	if f.holder != v.Name {
		where.Holder = f.holder
	}
	if err := m.fillIn(ctx, v, where.Away); err != nil {
		return Whereabouts{}, unavailable(err)
	}
	return where, f.unreadable(id)
}

// Homes is one page of the IDs whose home is a host.
type Homes struct {
	Host string   `json:"host"`
	IDs  []string `json:"ids"`
	// Next, unless this is the last page, is the ID to list after.
	Next string `json:"next,omitempty"`
}

// Homes lists those that follow after. With no host it means this one.
func (m *Member) Homes(ctx context.Context, host, after string) (Homes, error) {
	v, err := m.inForce()
	if err != nil {
		return Homes{}, err
	}
	if host == "" {
		host = v.Name
	}
	prefix := v.keys.resident(host, "")
	results, err := v.read(ctx, etcd.Page(prefix, after, pageSize), v.readRoster(), etcd.Get(v.keys.host(host)))
	if err != nil {
		return Homes{}, unavailable(err)
	}
	if results[2].Value() == "" && host != v.Name && after == "" && len(results[0].Range.Pairs) == 0 {
		return Homes{}, errNoHost(host)
	}
	services := v.parseRoster(results[1])
	homes := Homes{Host: host, IDs: []string{}}
	for _, pair := range results[0].Range.Pairs {
		id := strings.TrimPrefix(string(pair.Key), prefix)
		if services[serviceOf(id)].Local {
			homes.IDs = append(homes.IDs, id)
		}
		if results[0].Range.More {
			homes.Next = id
		}
	}
	return homes, nil
}

// Arrivals lists the IDs that have been moved to this host, and that it has yet to start.
func (m *Member) Arrivals(ctx context.Context) ([]string, error) {
	v, err := m.inForce()
	if err != nil {
		return nil, err
	}
	ids, err := v.list(ctx, v.keys.arrival(v.Name, ""))
	return ids, unavailable(err)
}

// countHomes takes etcd longer the more there are, so only an operator's commands use it.
func (v *view) countHomes(ctx context.Context, host string) (count int, _ error) {
	results, err := v.read(ctx, v.readRoster())
	if err != nil {
		return 0, err
	}
	var ops []etcd.Op
	for name, e := range v.parseRoster(results[0]) {
		if e.Local {
			ops = append(ops, etcd.Get(v.keys.resident(host, name)), etcd.Count(v.keys.resident(host, name+"@")))
		}
	}
	results, err = v.read(ctx, ops...)
	for _, result := range results {
		count += result.Range.Count
	}
	if err != nil {
		return 0, fmt.Errorf("cannot count the homes of host %q: %w", host, err)
	}
	return count, nil
}
