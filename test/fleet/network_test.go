package fleet_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// The test's own network namespace is a router. Each of six nodes is a namespace
// with one link to it: the first three are etcd's members, and the rest hosts.
const members, hosts = 3, 3

func address(node int) string { return fmt.Sprintf("10.0.%d.2", node) }

func inNamespace(node int) []string { return []string{"ip", "netns", "exec", fmt.Sprint("node", node)} }

// run may be called from any goroutine.
func run(t *testing.T, input string, words ...string) {
	command := exec.Command(words[0], words[1:]...)
	command.Stdin = strings.NewReader(input)
	if output, err := command.CombinedOutput(); err != nil {
		t.Errorf("%q with %q: %v: %s", words, input, err, output)
	}
}

func buildNetwork(t *testing.T) {
	// Whatever goes wrong above, no rule or link may be made beside real ones.
	links, err := net.Interfaces()
	check.NoError(t, err)
	for _, link := range links {
		check.Same(t, link.Name+" is up in the test's namespace", link.Flags&net.FlagUp, 0)
	}
	// The namespaces' names, and all that is synced, stay in memory and out of sight.
	check.NoError(t, unix.Mount("tmpfs", "/run", "tmpfs", 0, ""))
	t.Setenv("TMPDIR", "/run")
	t.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin")
	check.NoError(t, os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
	for node := range members + hosts {
		run(t, strings.ReplaceAll(`netns add nodeN
			link add toN type veth peer name uplink netns nodeN
			address add 10.0.N.1/24 dev toN
			link set toN up
			`, "N", fmt.Sprint(node)), "ip", "-batch", "-")
		run(t, strings.ReplaceAll(`link set lo up
			address add 10.0.N.2/24 dev uplink
			link set uplink up
			route add default via 10.0.N.1
			`, "N", fmt.Sprint(node)), append(inNamespace(node), "ip", "-batch", "-")...)
	}
	run(t, "add table ip faults", "nft", "-f", "-")
}

// partition drops the packets that any of the matches fit, until heal is called.
func partition(t *testing.T, name string, matches ...string) (heal func()) {
	rules := fmt.Sprintf("add chain ip faults %s { type filter hook forward priority 0; }\n", name)
	for _, match := range matches {
		rules += fmt.Sprintf("add rule ip faults %s %s drop\n", name, match)
	}
	run(t, rules, "nft", "-f", "-")
	return func() {
		run(t, fmt.Sprintf("flush chain ip faults %s\ndelete chain ip faults %[1]s\n", name), "nft", "-f", "-")
	}
}

// cluster is etcd, with TLS and users.
type cluster struct {
	secrets realetcd.Secrets
	servers []*realetcd.Server
	urls    []string
	client  http.Client
}

func startCluster(k *testkit.Kit) *cluster {
	c := &cluster{secrets: realetcd.Secrets(k.Path("secrets"))}
	ips, peers := []net.IP{net.IPv4(127, 0, 0, 1)}, []string{}
	for node := range members {
		ips, peers = append(ips, net.ParseIP(address(node))), append(peers, fmt.Sprintf("m%d=http://%s:2380", node, address(node)))
	}
	check.NoError(k.T, c.secrets.Make(ips...))
	for node := range members {
		server := &realetcd.Server{
			Dir: k.Path(fmt.Sprint("m", node)), Name: fmt.Sprint("m", node), Cluster: strings.Join(peers, ","),
			URL: "https://" + address(node) + ":2379", PeerURL: "http://" + address(node) + ":2380", Wrapper: inNamespace(node),
			Flags: append(c.secrets.Flags(), "--pre-vote", "--snapshot-count", "5000", "--auto-compaction-retention", "1m"),
		}
		k.T.Cleanup(server.Kill)
		check.NoError(k.T, server.Start())
		c.servers, c.urls = append(c.servers, server), append(c.urls, server.URL)
	}
	_, err := c.servers[0].Await(c.secrets.Config())
	check.NoError(k.T, err)
	check.NoError(k.T, c.secrets.EnableAuth(c.urls[0]))

	pair, err := tls.LoadX509KeyPair(c.secrets.Path("client.pem"), c.secrets.Path("client.key"))
	check.NoError(k.T, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(k.Read("secrets/ca.pem")))
	c.client = http.Client{Timeout: 300 * time.Millisecond, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{pair}}}}
	return c
}

// leader returns the member that says that it leads.
func (c *cluster) leader(ctx context.Context) (node int, found bool) {
	for node, url := range c.urls {
		var status struct {
			Header struct {
				Member string `json:"member_id"`
			}
			Leader string
		}
		request, _ := http.NewRequestWithContext(ctx, http.MethodPost, url+"/v3/maintenance/status", strings.NewReader("{}"))
		if response, err := c.client.Do(request); err == nil {
			err = json.NewDecoder(response.Body).Decode(&status)
			if _ = response.Body.Close(); err == nil && status.Leader != "" && status.Leader == status.Header.Member {
				return node, true
			}
		}
	}
	return 0, false
}
