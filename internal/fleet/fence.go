package fleet

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/release"
)

// FenceRequest names the host to fence.
type FenceRequest struct {
	Host string `json:"host"`
}

// AttestRequest is an operator's word that nothing runs on a host, and why.
type AttestRequest struct {
	Host string `json:"host"`
	Why  string `json:"why"`
}

// Freed lists the IDs that a fence or an attestation has released.
type Freed struct {
	Host string   `json:"host"`
	IDs  []string `json:"ids"`
}

// target is a host and its claims, as they were before the evidence about it was
// gathered. That evidence says nothing of any later claim.
type target struct {
	described
	claims map[string]string
}

// aim reads the target of a fence or an attestation.
func (m *Member) aim(ctx context.Context, v *view, name string) (t target, err error) {
	if err := ident.CheckHost(name); err != nil {
		return t, refuse.With(ipc.KindInvalid, "%v", err)
	}
	hosts, err := m.describe(ctx, v, []string{name}, true)
	if err != nil {
		return t, err
	}
	t.described = hosts[0]
	if t.record == "" && !t.Awaited && t.IDs == 0 {
		return t, errNoHost(name)
	}
	ids, err := v.list(ctx, v.keys.listing(name, ""))
	if err != nil {
		return t, err
	}
	t.claims, err = v.values(ctx, v.keys.claim, ids)
	maps.DeleteFunc(t.claims, func(_, value string) bool { return decode[claimValue](value).Host != name })
	return t, err
}

// fenceTimeout ends a fence command that hangs, which releases nothing.
const fenceTimeout = 5 * time.Minute

// Fence runs the fence command against a host, and if that succeeds releases the
// claims that the host had before.
func (m *Member) Fence(ctx context.Context, request FenceRequest) (Freed, error) {
	v, err := m.inForce()
	if err != nil {
		return Freed{}, err
	}
	freed, err := m.fence(ctx, v, request.Host, 0)
	return freed, unavailable(err)
}

// fence does the work of Fence. For fence_after, silentAt is the revision since which
// the host must not have written. With 0, it is fenced even if it is alive.
func (m *Member) fence(ctx context.Context, v *view, name string, silentAt int64) (Freed, error) {
	if v.FenceCommand == nil {
		return Freed{}, refuse.With(ipc.KindInvalid, "the fleet block has no fence_command: add one, or make sure yourself and run `holdfast fleet attest`")
	}
	if name == v.Name {
		return Freed{}, refuse.With(ipc.KindConflict, "host %q cannot fence itself: run this on another", name)
	}
	t, err := m.aim(ctx, v, name)
	if err != nil {
		return Freed{}, err
	}
	command, err := v.FenceCommand(name)
	if err != nil {
		return Freed{}, refuse.With(ipc.KindInvalid, "%v", err)
	}
	mark := encode(fenceValue{thisVersion(), v.Name, rand.Text()})
	var run func(context.Context, string, []string) error
	m.update(func() {
		if m.fencing[name] == "" && m.local.Run != nil {
			m.fencing[name] = mark
			run = m.local.Run
		}
	})
	if run == nil {
		return Freed{}, refuse.With(ipc.KindConflict, "this host is already fencing %q: wait for that", name)
	}
	defer m.endFence(ctx, v, name, mark)
	if err := m.beginFence(ctx, v, t, mark, silentAt); err != nil {
		return Freed{}, err
	}
	m.emit(ipc.Event{Type: "fleet.fencing", Detail: fmt.Sprintf("host %s, which holds %d ID(s)", name, len(t.claims))})
	limited, cancel := context.WithTimeout(ctx, fenceTimeout)
	defer cancel()
	if err := run(limited, name, command); err != nil {
		m.update(func() { m.counts.FencesFailed++ })
		m.emit(ipc.Event{Type: "fleet.fence-failed", Detail: fmt.Sprintf("host %s: %v", name, err)})
		return Freed{}, refuse.With(ipc.KindInternal, "cannot fence host %q, so nothing was released: %v", name, err)
	}
	m.update(func() { m.counts.Fences++ })
	// The host may have rebooted and joined again while the command ran. It is then
	// not recorded as freed, and loses only the claims that it had before.
	how := "fenced by " + v.Name
	if _, err := v.recordFreed(ctx, t, how); err != nil {
		return Freed{}, fmt.Errorf("%w; the command succeeded, but nothing was released, so fence it again", err)
	}
	return m.free(ctx, v, t, release.Fenced, how)
}

// beginFence marks the target in the same step that finds this host unmarked, so
// two hosts never fence each other.
func (m *Member) beginFence(ctx context.Context, v *view, t target, mark string, silentAt int64) error {
	if silentAt != 0 && t.revision >= silentAt {
		return refuse.With(ipc.KindConflict, "host %q has been heard from", t.Name)
	}
	if t.FencedBy != "" {
		// The mark of a host that has itself fallen silent may be taken over.
		if fencer, err := m.describe(ctx, v, []string{t.FencedBy}, false); err != nil {
			return err
		} else if fencer[0].State == Alive && t.FencedBy != v.Name {
			return refuse.With(ipc.KindConflict, "host %q is already fencing %q: wait for that", t.FencedBy, t.Name)
		}
	}
	// A join changes this host's record, which bars this request if it comes late.
	record, err := m.waitForJoin(ctx, v)
	if err != nil {
		return err
	}
	conditions := []etcd.Condition{etcd.Is(v.keys.host(v.Name), record), etcd.Is(v.keys.fence(v.Name), ""), etcd.Is(v.keys.fence(t.Name), t.fence)}
	if silentAt != 0 {
		conditions = append(conditions, etcd.Is(v.keys.epoch(t.Name), t.epoch))
	}
	reply, err := v.Store.Txn(ctx, etcd.Txn{
		If: conditions, Then: []etcd.Op{etcd.Put(v.keys.fence(t.Name), mark)},
		Else: []etcd.Op{etcd.Get(v.keys.fence(t.Name)), etcd.Get(v.keys.fence(v.Name))},
	})
	switch {
	case err != nil, reply.Succeeded, reply.Results[0].Value() == mark:
		return err
	case reply.Results[1].Value() != "":
		return refuse.With(ipc.KindConflict, "host %q is fencing this one, so this one fences nobody", decode[fenceValue](reply.Results[1].Value()).By)
	}
	return refuse.With(ipc.KindConflict, "the fleet changed before the fence of %q began: see `holdfast fleet status`, and try again", t.Name)
}

// endFence removes the mark. Its request may fail, or the one that made the mark
// may land later still, so it also has the session join again, which covers both.
func (m *Member) endFence(ctx context.Context, v *view, name, mark string) {
	_, _ = v.Store.Txn(ctx, etcd.Txn{Then: []etcd.Op{v.unmark(name, mark)}})
	m.update(func() {
		delete(m.fencing, name)
		m.mustRejoin = true
	})
	signal(m.wake)
}

// unmark returns the op that removes a mark, unless another has replaced it.
func (v *view) unmark(name, mark string) etcd.Op {
	return etcd.When(etcd.Is(v.keys.fence(name), mark), etcd.Delete(v.keys.fence(name)))
}

// unmarkAll returns the ops that remove the marks which the host named by has
// made, except those for which keep is true.
func (v *view) unmarkAll(ctx context.Context, by string, keep func(name, mark string) bool) (ops []etcd.Op, err error) {
	results, err := v.read(ctx, etcd.Page(v.keys.fence(""), "", 0))
	if err != nil {
		return nil, err
	}
	for _, pair := range results[0].Range.Pairs {
		name := strings.TrimPrefix(string(pair.Key), v.keys.fence(""))
		mark := string(pair.Value)
		if decode[fenceValue](mark).By == by && !keep(name, mark) && len(ops) < writeBatch {
			ops = append(ops, v.unmark(name, mark))
		}
	}
	return ops, nil
}

// dropOldFences removes the marks of this host's fences that are over.
func (s *session) dropOldFences(ctx context.Context) error {
	ops, err := s.unmarkAll(ctx, s.Name, func(name, mark string) bool {
		return locked(s.Member, func() bool { return s.fencing[name] == mark })
	})
	if len(ops) > 0 {
		_, err = s.commit(ctx, ops...)
	}
	return err
}

// Attest releases a host's claims on an operator's word, unless the host is heard from.
func (m *Member) Attest(ctx context.Context, request AttestRequest) (Freed, error) {
	const maxWhy = 1000
	if strings.TrimSpace(request.Why) == "" || len(request.Why) > maxWhy {
		return Freed{}, refuse.With(ipc.KindInvalid, "an attestation says why nothing runs on the host, in at most %d bytes", maxWhy)
	}
	v, err := m.inForce()
	if err != nil {
		return Freed{}, err
	}
	t, err := m.aim(ctx, v, request.Host)
	if err != nil {
		return Freed{}, unavailable(err)
	}
	if t.State == Alive {
		// A live host writes its epoch in this time, which fails the condition below.
		// If ctx ends first, so does that request.
		_ = sleep.For(ctx, time.Duration(decode[hostValue](t.record).Heartbeat)*5/2)
	}
	how := fmt.Sprintf("attested on %s: %s", v.Name, request.Why)
	recorded, err := v.recordFreed(ctx, t, how, etcd.Is(v.keys.epoch(t.Name), t.epoch))
	if err == nil && !recorded {
		err = refuse.With(ipc.KindConflict, "attestation refused: host %q is alive; stop its IDs there", t.Name)
	}
	if err != nil {
		return Freed{}, unavailable(err)
	}
	freed, err := m.free(ctx, v, t, release.Attested, how)
	return freed, unavailable(err)
}

// void returns the op that replaces a host's epoch with one that the host does not
// know. That bars its late requests, and if it lives, makes it join again.
func (v *view) void(t target) etcd.Op {
	return etcd.Put(v.keys.epoch(t.Name), encode(epochValue{version: thisVersion(), Time: t.Heard, Nonce: rand.Text()}))
}

// recordFreed writes in a host's record how it was freed, unless the host has joined
// since it was aimed at, or one of the conditions fails.
func (v *view) recordFreed(ctx context.Context, t target, how string, conditions ...etcd.Condition) (recorded bool, err error) {
	ops, err := v.unmarkAll(ctx, t.Name, func(string, string) bool { return false })
	if err != nil {
		return false, err
	}
	key := v.keys.host(t.Name)
	record := decode[hostValue](t.record)
	record.version = thisVersion() // A host that is only awaited has no record yet.
	record.Freed = how
	reply, err := v.Store.Txn(ctx, etcd.Txn{
		If:   append(conditions, etcd.Is(key, t.record)),
		Then: append(ops, etcd.Put(key, encode(record)), v.void(t), etcd.Delete(v.keys.awaited(t.Name))),
		Else: []etcd.Op{etcd.Get(key)},
	})
	// The request may have been sent twice, and then the second finds the work of the first.
	return err == nil && (reply.Succeeded || reply.Results[0].Value() == encode(record)), err
}
