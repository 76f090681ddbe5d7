package fleet

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/internal/refuse"
	"github.com/holdfast/holdfast/ipc"
)

// Awaited lists the hosts that a freeze waits for. In a request, it adds those that
// joined after the backup, of which etcd knows nothing.
type Awaited struct {
	Hosts []string `json:"hosts,omitempty"`
}

// Restored freezes new claims until every host has re-asserted its own, or has
// been fenced or attested.
func (m *Member) Restored(ctx context.Context, also Awaited) (Awaited, error) {
	v, err := m.inForce()
	if err != nil {
		return Awaited{}, err
	}
	awaited, err := Freeze(ctx, v.Settings, also)
	if err == nil {
		m.emit(ipc.Event{Type: "fleet.restored", Detail: "new claims are frozen until every host has re-asserted its own"})
	}
	return awaited, err
}

// Freeze does what Restored does, with no daemon. A daemon that was started for
// this would carry out its orders, and so make claims, before it froze the fleet.
func Freeze(ctx context.Context, settings Settings, also Awaited) (Awaited, error) {
	for _, name := range also.Hosts {
		if err := ident.CheckHost(name); err != nil {
			return Awaited{}, refuse.With(ipc.KindInvalid, "%v", err)
		}
	}
	names, err := (&view{settings, keys(settings.Prefix)}).freeze(ctx, also.Hosts)
	return Awaited{names}, unavailable(err)
}

// freeze makes every host awaited, and returns their names. That includes hosts that
// were freed, since they may have come back after the backup.
func (v *view) freeze(ctx context.Context, also []string) ([]string, error) {
	names, err := v.list(ctx, v.keys.host(""))
	if err != nil {
		return nil, err
	}
	names = slices.Compact(slices.Sorted(slices.Values(slices.Concat(names, also, []string{v.Name}))))
	round := rand.Text()
	for batch := range slices.Chunk(names, readBatch) {
		var ops []etcd.Op
		for _, name := range batch {
			ops = append(ops, etcd.Put(v.keys.awaited(name), round))
		}
		if _, err := v.Store.Txn(ctx, etcd.Txn{Then: ops}); err != nil {
			return nil, err
		}
	}
	return names, nil
}
