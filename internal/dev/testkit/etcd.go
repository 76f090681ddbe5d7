package testkit

import (
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// NewEtcd prepares an etcd of one member on loopback, which ends with the test.
func NewEtcd(t testing.TB) *realetcd.Server {
	Need(t, "etcd")
	server := &realetcd.Server{Dir: t.TempDir(), URL: "http://" + FreeAddress(t), PeerURL: "http://" + FreeAddress(t)}
	server.Flags = []string{"--unsafe-no-fsync"} // so that a busy disk does not pass for an outage
	t.Cleanup(server.Kill)
	return server
}

// NewSecureEtcd is NewEtcd for a member that serves TLS, and wants a client certificate.
func NewSecureEtcd(t testing.TB) (*realetcd.Server, realetcd.Secrets) {
	Need(t, "etcdctl")
	server := NewEtcd(t)
	secrets := realetcd.Secrets(t.TempDir())
	address, err := url.Parse(server.URL)
	check.NoError(t, err)
	check.NoError(t, secrets.Make(net.ParseIP(address.Hostname())))
	server.URL = "https://" + address.Host
	server.Flags = append(server.Flags, secrets.Flags()...)
	return server, secrets
}

// StartEtcd starts a member, or starts it again, and returns once it answers.
func StartEtcd(t testing.TB, server *realetcd.Server, config etcd.Config) *etcd.Client {
	t.Helper()
	check.NoError(t, server.Start())
	client, err := server.Await(config)
	check.NoError(t, err)
	return client
}

// Join writes the fleet block of a host, with more lines of it.
func (k *Kit) Join(url, name string, lines ...string) *Kit {
	k.Write("config/fleet.hcl", fmt.Sprintf("fleet {\netcd = [%q]\nname = %q\n%s\n}\n", url, name, strings.Join(lines, "\n")))
	return k
}
