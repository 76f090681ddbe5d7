package fleet

import (
	"context"
	"errors"
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// world is an etcd, in a bubble of fake time.
type world struct {
	*testing.T
	etcd *fakeetcd.Etcd
}

func scenario(t *testing.T, play func(world)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) { play(world{t, new(fakeetcd.Etcd)}) })
}

// node is a host whose supervisor is a set of running IDs.
type node struct {
	world
	*Member
	settings Settings
	declared map[string]Service

	mu     sync.Mutex
	stored Stored
	roster Roster
	// full makes each durable write fail.
	full     bool
	accounts []Account
	running  map[string]bool
	stopped  []string
	// releases has the ID and the observation of each event fleet.released.
	releases []string
	// network, if set, gets each request in place of etcd.
	network func(etcd.Txn) (etcd.Reply, error)
	fence   func(host string) error
}

func (w world) node(name string, change ...func(*node)) *node {
	n := &node{world: w, running: map[string]bool{}, stored: Stored{Place: Place{name, "boot", 1, 1}, Intents: map[string]string{}}}
	n.settings = Settings{
		Store: n, Prefix: "/", Name: name, Gateway: "http://" + name, Heartbeat: time.Second,
		FenceCommand: func(host string) ([]string, error) { return []string{host}, nil },
	}
	for _, apply := range change {
		apply(n)
	}
	n.start()
	return n
}

func (n *node) with(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

// start runs a daemon, in place of any other.
func (n *node) start() {
	if n.Member != nil {
		n.Close()
	}
	m := New(n, func(event ipc.Event) {
		if event.Type == "fleet.released" {
			n.with(func() { n.releases = append(n.releases, event.ID+": "+event.Observation) })
		}
	})
	n.Member = m
	n.Cleanup(m.Close)
	m.Recall()
	m.Declare(n.declared)
	check.NoError(n.T, m.Configure(&n.settings))
	m.Attend(Local{
		Run:    func(_ context.Context, host string, _ []string) error { return n.fence(host) },
		Survey: n.survey,
		Review: func(id string) error {
			n.with(func() {
				if why := m.Taken(id); why != "" && n.running[id] {
					n.running[id] = false
					n.stopped = append(n.stopped, id+": "+why)
				}
				if !n.running[id] {
					m.Release(id, release.Exited)
				}
			})
			return nil
		},
	})
	synctest.Wait()
}

func (n *node) survey(_ context.Context, wanted func(string) bool, tell func(Account) error) (err error) {
	var accounts []Account
	n.with(func() { accounts = n.accounts })
	for _, account := range accounts {
		if wanted(account.ID) {
			err = errors.Join(err, tell(account))
		}
	}
	return err
}

// run claims an ID as the supervisor does, and says what came of it.
func (n *node) run(id string) (generation uint64, outcome string) {
	n.with(func() { n.running[id] = true })
	grant, err := n.Claim(n.Context(), id, Terms{})
	if err == nil {
		return grant.Generation, "runs"
	}
	n.end(id)
	if elsewhere, ok := errors.AsType[*Refusal](err); ok && elsewhere.Obstacle == Held {
		return 0, string(elsewhere.Host.State) + " " + elsewhere.Host.Name
	}
	if refusal, ok := errors.AsType[*Refusal](err); ok {
		return 0, refusal.Mark()
	}
	return 0, err.Error()
}

func (n *node) expect(id, want string) uint64 {
	n.Helper()
	generation, outcome := n.run(id)
	check.Mentions(n.T, outcome, want)
	return generation
}

func (n *node) end(id string) {
	n.with(func() { n.running[id] = false })
	n.Release(id, release.Exited)
	n.Flush(n.Context(), id)
}

func (n *node) stops() (list []string) {
	n.with(func() { list = n.stopped })
	return list
}

func (n *node) route(network func(etcd.Txn) (etcd.Reply, error)) {
	n.with(func() { n.network = network })
}

func cut(etcd.Txn) (etcd.Reply, error) { return etcd.Reply{}, errors.New("no route") }

func (n *node) Txn(ctx context.Context, txn etcd.Txn) (etcd.Reply, error) {
	var network func(etcd.Txn) (etcd.Reply, error)
	n.with(func() { network = n.network })
	if network != nil {
		return network(txn)
	}
	return n.etcd.Txn(ctx, txn)
}

func (n *node) Load() (stored Stored, _ error) {
	n.with(func() {
		stored = n.stored
		stored.Intents = maps.Clone(n.stored.Intents)
	})
	return stored, nil
}

func (n *node) saveDurably(save func()) (err error) {
	n.with(func() {
		if n.full {
			err = errors.New("the disk is full")
		} else {
			save()
		}
	})
	return err
}

func (n *node) SaveIdentity(identity Identity) error {
	return n.saveDurably(func() { n.stored.Identity = identity })
}

func (n *node) LoadRoster() (roster Roster, _ error) {
	n.with(func() { roster = n.roster })
	return roster, nil
}

func (n *node) SaveRoster(roster Roster) error {
	return n.saveDurably(func() { n.roster = roster })
}

func (n *node) SaveIntent(id, claim string) error {
	n.with(func() { n.stored.Intents[id] = claim })
	return nil
}

func (n *node) RemoveIntent(id string) error {
	n.with(func() { delete(n.stored.Intents, id) })
	return nil
}

// holder is the host that etcd has for an ID.
func (w world) holder(id string) string {
	synctest.Wait()
	reply, err := w.etcd.Txn(w.Context(), etcd.Txn{Then: []etcd.Op{etcd.Get(keys("/").claim(id))}})
	check.NoError(w.T, err)
	return decode[claimValue](reply.Results[0].Value()).Host
}
