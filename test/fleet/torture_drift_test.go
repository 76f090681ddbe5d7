package fleet_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/sleep"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// flaw is how a host's service file differs from the others'.
type flaw string

const (
	intact     flaw = ""
	noScope    flaw = "no scope"
	noStorage  flaw = "no local storage"
	noServices flaw = "no services"
	noBlock    flaw = "no fleet block"
	noFleet    flaw = "neither block nor scope"
	typo       flaw = "a typo"
)

func (v *victim) files(with flaw) string {
	fence := list(v.Child("-dial", v.Path("${host}/power"))...)
	if *expire {
		fence = list("true") // so the timeout alone releases, as with a lease
	}
	block := v.fleetBlock(`heartbeat = "100ms"`, "fence_command = "+fence, `fence_after = "800ms"`)
	scope, storage := `scope = "fleet"`, `storage = "local"`
	if with == noStorage || *homeless {
		storage = `storage = "shared"`
	}
	if with == noScope || with == noFleet {
		scope = ""
	}
	var services string
	declare := func(name string, lines ...string) {
		services += fmt.Sprintf("service %q {\n%s\n%s\n}\n", name, scope, strings.Join(lines, "\n"))
	}
	const idles = `idle_timeout = "100ms"`
	plain, keeper := "command = "+list(v.Child("-linger", "20ms")...), "command = "+list(v.Child("-linger", "20ms", "-keep", "writes")...)
	dataDir, move := fmt.Sprintf("data_dir = %q", v.Path("srv/${id}")), "move_command = "+list(v.Path("copy"), v.Scratch, v.name, "${to}")
	declare("plain", plain)
	declare("idles", plain, idles)
	declare("kept", plain, `restart = "always"`, "autostart = true")
	declare("sleeper", keeper, dataDir, storage, move, idles)
	declare("stayer", keeper, dataDir, storage, move)
	switch with {
	case noServices:
		return block
	case noBlock, noFleet:
		return services
	case typo:
		return block + services + "service {"
	}
	return block + services
}

// awaitRoster returns once each host has heard of every service, since one that never has cannot keep the promise for it.
func (tt *torture) awaitRoster(ctx context.Context) {
	for _, m := range tt.machines {
		testkit.Eventually(tt.t, m.name+" has the roster", func() bool {
			result, err := m.client.Ensure(ctx, ipc.EnsureRequest{ID: "stayer@0"})
			return err == nil && (result.Outcome == ipc.OutcomeReady || result.Host != "") && strings.Contains(tt.Read(m.name+"/state/fleet/services.json"), "stayer")
		})
	}
}

// drift keeps the host's file flawed for about a third of the time, whatever else befalls it.
func (v *victim) drift(ctx context.Context) {
	for sleep.For(ctx, rand.N(6*time.Second)) == nil {
		with := anyOf([]flaw{noScope, noStorage, noServices, noBlock, noFleet, typo})
		v.tt.count("drift: " + string(with))
		v.configure(v.files(with))
		if with == typo || rand.IntN(3) == 0 {
			v.killDaemon()
		} else {
			_ = v.tell(ctx, "/v1/reload") // It may refuse the file, or be down.
		}
		_ = sleep.For(ctx, rand.N(3*time.Second))
		v.configure(v.files(intact))
		_ = v.tell(ctx, "/v1/reload") // If it is down, the next daemon reads the file.
	}
}

// mend undoes any drift and any cordon.
func (v *victim) mend(ctx context.Context) {
	v.configure(v.files(intact))
	testkit.Eventually(v.t, v.name+" is reloaded and uncordoned", func() bool {
		return v.tell(ctx, "/v1/reload") == nil && v.tell(ctx, "/v1/fleet/uncordon") == nil
	})
}

// tell posts a request that has no arguments.
func (v *victim) tell(ctx context.Context, route string) error {
	_, err := ipc.Call[struct{}](ctx, v.client, http.MethodPost, route, struct{}{})
	return err
}
