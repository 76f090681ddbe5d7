package fleet_test

import (
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/ipc"
)

// copyScript is the move_command. It takes the children's lock, whose name is as in ident.Hash, and first
// ruins the other copy, as half of a real one does. One in five fails there, and one in five is slow.
const copyScript = `#!/bin/sh
cd "$1" || exit
hash=$(printf %s "$HOLDFAST_ID" | sha256sum | cut -c1-30 | tr a-f A-F | basenc -d --base16 | base32 | tr A-Z a-z)
exec 9>>"evidence/$hash.lock" || exit
flock -n 9 || echo overlap 0 >>evidence/journal
target=$3/disk/$HOLDFAST_ID
mkdir -p "$target" && echo half >"$target/writes" || exit
if rm "$2/stall" 2>/dev/null; then
	sleep 1
fi
case $(shuf -n1 -i1-5) in
1) echo spoilt 0 >>evidence/journal; exit 1 ;;
2) echo slow 0 >>evidence/journal; sleep 0.5 ;;
esac
rsync -a --checksum --delete "$HOLDFAST_DATA_DIR/" "$target/" && echo copied 0 >>evidence/journal
`

func (m *machine) anotherMachine() *machine {
	return anyOf(slices.DeleteFunc(slices.Clone(m.machines), func(other *machine) bool { return other == m }))
}

// move expects nothing, since any move may fail.
func (m *machine) move(ctx context.Context, id string, to *machine) {
	_, _ = ipc.Call[ipc.Result](ctx, m.client, http.MethodPost, "/v1/fleet/move", fleet.MoveRequest{ID: id, Host: to.name})
}

// moveIDs is an operator who has the host move any ID, whether or not it is that host's.
func (v *victim) moveIDs(ctx context.Context) {
	for sleep.For(ctx, rand.N(300*time.Millisecond)) == nil {
		v.move(ctx, anyOf(append(v.tt.active(), anyOf(ids()), "kept")), v.anotherMachine())
	}
}

// drainHosts is an operator who drains one host after another. An uncordon may fail, so several can be cordoned.
func (tt *torture) drainHosts(ctx context.Context) {
	for sleep.For(ctx, rand.N(3*time.Second)) == nil {
		v := anyOf(tt.victims)
		for range 3 {
			if v.drain(ctx) {
				tt.count("drains")
				break
			}
			tt.count("drains that failed")
			_ = sleep.For(ctx, 200*time.Millisecond)
		}
		_ = sleep.For(ctx, rand.N(500*time.Millisecond))
		_ = v.tell(ctx, "/v1/fleet/uncordon")
	}
}

func (v *victim) drain(ctx context.Context) (succeeded bool) {
	command := v.command("holdfast", "fleet", "drain")
	if err := command.Start(); err != nil {
		v.must(err)
		return false
	}
	defer context.AfterFunc(ctx, func() { _ = command.Process.Kill() })()
	return command.Wait() == nil
}

// checkDrain wants a host of its choice to be drained once the faults have healed. Some copies still fail.
func (tt *torture) checkDrain(ctx context.Context) {
	v := anyOf(tt.victims)
	testkit.Eventually(tt.t, v.name+" is drained", func() bool { return v.drain(ctx) })
	var homes testkit.Reply
	testkit.Eventually(tt.t, v.name+" lists its homes", func() bool {
		homes = v.Begin(v.command("holdfast", "fleet", "homes")).Wait()
		return homes.Code == 0
	})
	check.Same(tt.t, "the IDs whose home it still is", homes.Stdout, "")
	v.mend(ctx)
}

// cutMoveShort kills the daemon or the host during a copy, and returns the fault's name, or "" if no copy began.
func (v *victim) cutMoveShort(ctx context.Context) string {
	stall := v.path("stall")
	v.must(os.WriteFile(stall, nil, 0o644))
	asking, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	v.work.Go(func() {
		defer cancel()
		for _, id := range v.tt.active() {
			v.move(asking, id, v.anotherMachine())
		}
	})
	// A copy takes the file away as it stalls.
	for _, err := os.Stat(stall); err == nil && sleep.For(asking, 5*time.Millisecond) == nil; {
		_, err = os.Stat(stall)
	}
	switch err := os.Remove(stall); {
	case !errors.Is(err, fs.ErrNotExist):
		v.must(err)
	case rand.IntN(2) == 0:
		v.powerOff()
		return "host killed during a copy"
	case v.killDaemon():
		return "daemon killed during a copy"
	}
	return ""
}
