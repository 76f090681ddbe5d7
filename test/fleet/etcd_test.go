package fleet_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// hostWith makes a host that lists several endpoints, with more lines of its block.
func hostWith(t *testing.T, name string, urls []string, lines ...string) *testkit.Kit {
	k := testkit.New(t)
	k.Write("config/fleet.hcl", fmt.Sprintf("fleet {\netcd = [\"%s\"]\nname = %q\n%s\n}\n", strings.Join(urls, `", "`), name, strings.Join(lines, "\n")))
	return k
}

func ensureOn(k *testkit.Kit, id string) []string {
	return testkit.With("ensure "+id+" --scope fleet", k.Child()...)
}

func TestEndpointsOfTwoClustersAreRefused(t *testing.T) {
	for which, alike := range map[string]bool{"two different clusters": false, "both with the ID": true} {
		t.Run(which, func(t *testing.T) {
			t.Parallel()
			e, f := testkit.NewEtcd(t), testkit.NewEtcd(t)
			if alike {
				// The ID follows from the peer URL that a member advertises, which by default is localhost's.
				f.Name, f.Cluster = "only", "only="+e.PeerURL
				f.Flags = append(f.Flags, "--initial-advertise-peer-urls", e.PeerURL)
			}
			testkit.StartEtcd(t, e, etcd.Config{})
			testkit.StartEtcd(t, f, etcd.Config{})
			a, b := hostWith(t, "a", []string{e.URL, f.URL}, patient), hostWith(t, "b", []string{f.URL, e.URL}, patient)
			check.Mentions(t, a.Expect(1, "doctor").Stdout, "broken   fleet-etcd", e.URL, f.URL, which)
			for _, racer := range []*testkit.Pending{a.Start(ensureOn(a, "x")...), b.Start(ensureOn(b, "x")...)} {
				reply := racer.Wait()
				check.Same(t, "the exit code", reply.Code, 1)
				check.Mentions(t, reply.Stderr, e.URL, f.URL, which)
			}
			b.Join(e.URL, "b", patient).Expect(0, "reload")
			b.Expect(0, ensureOn(b, "x")...)
		})
	}
}

func TestARunningDaemonRejoinsARestoredClusterWithUsersAndANewID(t *testing.T) {
	t.Parallel()
	server, secrets := testkit.NewSecureEtcd(t)
	config := secrets.Config()
	testkit.StartEtcd(t, server, config)
	check.NoError(t, secrets.EnableAuth(server.URL))
	k := hostWith(t, "a", []string{"https://" + testkit.FreeAddress(t), server.URL}, brisk,
		fmt.Sprintf("ca = %q\ncert = %q\nkey = %q\nuser = %q\npassword_file = %q", config.CA, config.Cert, config.Key, config.User, config.PasswordFile))
	gets := func(id string) {
		testkit.Eventually(t, "it gets "+id, func() bool { return k.Start(ensureOn(k, id)...).Wait().Code == 0 })
	}
	gets("before")
	check.NoError(t, server.Backup(append(secrets.CtlFlags(), "--user", "root:root")...))
	gets("between")
	check.NoError(t, server.Restore("--initial-cluster-token", "restored"))
	testkit.StartEtcd(t, server, config)
	gets("after")
	testkit.Eventually(t, "it has all three", func() bool {
		listed := k.Start("fleet", "status").Wait().Stdout
		return strings.Contains(listed, "before") && strings.Contains(listed, "between") && strings.Contains(listed, "after")
	})
}

func TestAGatewayThatIsOffIsNamed(t *testing.T) {
	t.Parallel()
	server := testkit.NewEtcd(t)
	server.Flags = append(server.Flags, "--enable-grpc-gateway=false")
	check.NoError(t, server.Start())
	k := testkit.New(t).Join(server.URL, "a", patient)
	testkit.Eventually(t, "doctor names it", func() bool { return strings.Contains(k.Expect(1, "doctor").Stdout, "enable-grpc-gateway: true") })
	check.Mentions(t, k.Expect(1, ensureOn(k, "x")...).Stderr, server.URL, "JSON gateway is off", "--config-file")
}

func TestDoctorWarnsOfAnOldEtcdAndOfAMemberThatIsDown(t *testing.T) {
	t.Parallel()
	server := testkit.NewEtcd(t)
	testkit.StartEtcd(t, server, etcd.Config{})
	old, down := claimingVersion(t, server, "3.5.6"), "http://"+testkit.FreeAddress(t)
	report := hostWith(t, "a", []string{down, server.URL, old}, patient).Expect(0, "doctor").Stdout
	check.Mentions(t, report, "warning  fleet-etcd", down, "warning  fleet-version", old+": etcd 3.5.6", "3.5.7 or later")
	check.Same(t, "the member that is in order is named", strings.Contains(report, server.URL+":"), false)
}

// claimingVersion returns the URL of a proxy for the server, which tells another version.
func claimingVersion(t *testing.T, server *realetcd.Server, version string) string {
	target, err := url.Parse(server.URL)
	check.NoError(t, err)
	routes := http.NewServeMux()
	routes.Handle("/", httputil.NewSingleHostReverseProxy(target))
	routes.HandleFunc("/version", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintf(w, `{"etcdserver": %q}`, version) })
	proxy := httptest.NewServer(routes)
	t.Cleanup(proxy.Close)
	return proxy.URL
}
