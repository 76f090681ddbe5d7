package fleet_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// tenants lists the IDs with local storage. New ones keep coming, so that homes are also given under faults.
func (tt *torture) tenants() (all []string) {
	for n := range activeTenants + int(tt.begun.Load())/20 {
		all = append(all, fmt.Sprint([]string{"stayer@", "sleeper@"}[n%2], n))
	}
	return all
}

// activeTenants is how many are in use. Older ones are moved only by drains.
const activeTenants = 4

func (tt *torture) active() []string {
	all := tt.tenants()
	return all[len(all)-activeTenants:]
}

// callTenants is a user who writes wherever the host sends them, and expects only that no acknowledged write is lost.
func (v *victim) callTenants(ctx context.Context) {
	for ; ctx.Err() == nil; time.Sleep(30 * time.Millisecond) {
		id := anyOf(v.tt.active())
		if mathrand.IntN(8) == 0 {
			_, _ = v.client.Stop(ctx, id)
		} else {
			v.tt.write(ctx, v.machine, id)
		}
	}
}

// write asks a machine for a tenant, and adds a line to its data. The answer is all of that
// data, which must have each write that was acknowledged before. It returns who answered, or nil.
func (tt *torture) write(ctx context.Context, m *machine, id string) *machine {
	result, err := m.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
	if other := tt.named(result.Host); other != nil {
		m = other
		result, err = m.client.Ensure(ctx, ipc.EnsureRequest{ID: id})
	}
	if err != nil || result.Outcome != ipc.OutcomeReady {
		return nil
	}
	tt.mu.Lock()
	before := tt.acknowledged[id]
	tt.mu.Unlock()
	line := rand.Text()
	data := exchange(ctx, result.Socket, line)
	if !strings.HasSuffix(data, line+"\n") {
		return nil
	}
	kept := map[string]bool{}
	for word := range strings.FieldsSeq(data) {
		kept[word] = true
	}
	missing := slices.DeleteFunc(slices.Clone(before), func(earlier string) bool { return kept[earlier] })
	if len(missing) > 0 && !tt.t.Failed() {
		tt.t.Errorf("%s on %s lacks %d of its %d acknowledged writes", id, m.name, len(missing), len(before))
	}
	tt.mu.Lock()
	defer tt.mu.Unlock()
	tt.acknowledged[id] = append(tt.acknowledged[id], line)
	tt.counts["writes"]++
	return m
}

// exchange returns as much of the answer as came.
func exchange(ctx context.Context, socket, line string) string {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return ""
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	fmt.Fprintln(conn, line)
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

// checkTenants reads the data of each tenant, and of each active one again after a move to a host of its choice.
func (tt *torture) checkTenants(ctx context.Context) {
	for _, id := range tt.tenants() {
		var home *machine
		testkit.Eventually(tt.t, id+" answers", func() bool {
			home = tt.write(ctx, anyOf(tt.machines), id)
			return home != nil
		})
		if !slices.Contains(tt.active(), id) {
			_, _ = home.client.Stop(ctx, id) // so that processes do not pile up
			continue
		}
		chosen := home.anotherMachine()
		testkit.Eventually(tt.t, id+" answers on "+chosen.name, func() bool {
			for _, m := range tt.machines {
				m.move(ctx, id, chosen)
			}
			return tt.write(ctx, anyOf(tt.machines), id) == chosen
		})
	}
}
