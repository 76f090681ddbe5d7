// These tests are about what a fleet keeps of an ID and a service beyond any one claim.
package homes_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
	"github.com/holdfast/holdfast/ipc"
)

// rig is two hosts on one etcd. Each has a disk of its own, and their children share a's private locks.
type rig struct {
	*testing.T
	etcd *realetcd.Server
	a, b host
}

type host struct {
	*testkit.Kit
	name string
	rig  *rig
}

const (
	fleetScope = `scope = "fleet"`
	// beat is short, so that news travels fast, and yet a loaded machine does not make a host silent.
	beat = `heartbeat = "1s"`
	// copyAll is a move_command's script.
	copyAll = `rm -rf "$TO" && mkdir -p "$TO" && cp -a "$HOLDFAST_DATA_DIR/." "$TO"`
)

func newRig(t *testing.T) *rig {
	t.Parallel()
	r := &rig{T: t, etcd: testkit.NewEtcd(t)}
	testkit.StartEtcd(t, r.etcd, etcd.Config{})
	r.a, r.b = host{testkit.New(t), "a", r}, host{testkit.New(t), "b", r}
	for _, h := range r.hosts() {
		h.Join(r.etcd.URL, h.name, beat, `gateway = "http://127.0.0.1:1"`)
	}
	return r
}

func (r *rig) hosts() []host { return []host{r.a, r.b} }

// serve declares the service app on both hosts, and returns once any host can start its IDs.
func (r *rig) serve(lines ...string) *rig {
	return r.serveEach(func(host) []string { return lines })
}

// serveLocal is serve with a data_dir, and a move_command that runs a script.
func (r *rig) serveLocal(script string, lines ...string) *rig {
	return r.serveEach(func(h host) []string {
		move := fmt.Sprintf(`TO="%s/$1/$2"; %s`, r.a.Path("disks"), script)
		return append([]string{
			fleetScope, fmt.Sprintf(`data_dir = "%s/${instance}"`, h.data("")), fmt.Sprintf(`move_command = ["sh", "-c", %q, "sh", to, instance]`, move),
		}, lines...)
	})
}

func (r *rig) serveEach(lines func(host) []string) *rig {
	for _, h := range r.hosts() {
		h.declare(lines(h)...)
		h.Expect(0, "reload")
	}
	r.settle()
	return r
}

// settle waits until no service is pending.
func (r *rig) settle() {
	r.Helper()
	testkit.Eventually(r, "every host has heard of each service", func() bool {
		return !slices.ContainsFunc(r.a.fleet().Services, func(service fleet.Listing) bool { return service.Waiting != "" })
	})
}

func (h host) declare(lines ...string) { h.Declare("app", h.rig.a.Child(), lines...) }

// data is a path on the host's disk.
func (h host) data(names ...string) string {
	return filepath.Join(append([]string{h.rig.a.Path("disks", h.name)}, names...)...)
}

// save writes to an instance's data directory, as its process would.
func (h host) save(instance, text string) {
	check.NoError(h.T, os.WriteFile(h.data(instance, "state"), []byte(text), 0o600))
}

func (h host) saved(instance string) string {
	text, err := os.ReadFile(h.data(instance, "state"))
	check.NoError(h.T, err)
	return string(text)
}

func (h host) fleet() fleet.Status {
	return testkit.Decode[fleet.Status](h.T, h.Expect(0, "fleet", "status", "--json").Stdout)
}

func (h host) homes() string {
	return strings.Join(strings.Fields(h.Expect(0, "fleet", "homes").Stdout), " ")
}

// refused runs a command that must exit 5, and returns the reason and the host that it names.
func (h host) refused(args ...string) string {
	h.T.Helper()
	result := h.Result(5, args...)
	return strings.TrimSpace(result.Reason + " " + result.Host)
}

func (h host) fails(args ...string) string {
	h.T.Helper()
	reply := h.Run(args...)
	check.Same(h.T, fmt.Sprintf("whether %q failed", args), reply.Code != 0, true)
	return reply.Stderr
}

// gets ensures an ID until that works, as it does once the host has joined.
func (h host) gets(id string) {
	h.T.Helper()
	testkit.Eventually(h.T, h.name+" gets "+id, func() bool {
		return h.Run("ensure", id).Code == 0
	})
}

func (h host) ensure(request ipc.EnsureRequest) (ipc.Result, error) {
	return h.Client().Ensure(h.T.Context(), request)
}
