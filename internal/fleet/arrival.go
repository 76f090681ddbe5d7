package fleet

import (
	"context"
	"errors"
	"strings"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// arrivalValue asks a host to start an ID that was live when it was moved there.
type arrivalValue struct {
	version
	Restart string `json:"restart,omitempty"`
	Nonce   string `json:"nonce"`
}

// welcome starts the IDs that have arrived. It runs beside the session, so that a slow disk holds up no heartbeat.
func (s *session) welcome(ctx context.Context, arrivals []etcd.Pair) {
	if len(arrivals) == 0 || !s.welcoming.CompareAndSwap(false, true) {
		return
	}
	start := locked(s.Member, func() func(context.Context, string, string) error { return s.local.Start })
	s.work.Go(func() {
		defer s.welcoming.Store(false)
		for _, pair := range arrivals {
			key, value := string(pair.Key), string(pair.Value)
			id := strings.TrimPrefix(key, s.keys.arrival(s.Name, ""))
			all, err := s.gather(ctx, []string{id})
			f := all[id]
			if err != nil || f.frozen {
				return // The next heartbeat finds the rest again.
			}
			if f.memory.Host == s.Name && f.holder != "" && f.holder != s.Name {
				continue // The host that has moved it is yet to let go.
			}
			if f.memory.Host == s.Name {
				err = start(ctx, id, decode[arrivalValue](value).Restart)
			}
			if refusal, _ := errors.AsType[*ipc.Error](err); err != nil && (refusal == nil || refusal.Kind == ipc.KindUnavailable) {
				continue // That may pass.
			}
			if err != nil {
				s.emit(ipc.Event{Type: "warning", ID: id, Detail: "it was moved here while it ran, but cannot be started: " + err.Error()})
			}
			_, _ = s.Store.Txn(ctx, etcd.Txn{Then: []etcd.Op{etcd.When(etcd.Is(key, value), etcd.Delete(key))}}) // If this fails, it is started again.
		}
	})
}
