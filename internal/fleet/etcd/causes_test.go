package etcd_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/realetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

func failureAt(t *testing.T, url string, config etcd.Config) string {
	config.Endpoints, config.Timeout = []string{url}, time.Minute
	client, err := etcd.New(config)
	check.NoError(t, err)
	return fmt.Sprint(try(t, client))
}

func TestAPortForGRPCAloneIsNamed(t *testing.T) {
	t.Parallel()
	// These speak only HTTP/2, and the first answers in it as a gRPC server does.
	for contentType, named := range map[string]bool{"application/grpc": true, "text/plain": false} {
		standIn := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", contentType)
			w.WriteHeader(http.StatusUnsupportedMediaType)
		}))
		standIn.Config.Protocols = new(http.Protocols)
		standIn.Config.Protocols.SetUnencryptedHTTP2(true)
		standIn.Start()
		t.Cleanup(standIn.Close)
		check.Same(t, "the flag is named for "+contentType, strings.Contains(failureAt(t, standIn.URL, etcd.Config{}), "--listen-client-http-urls"), named)
	}

	// Early releases of 3.4 lack the flag, so the rest may be left to `make test-etcd`.
	help, err := exec.Command(testkit.Need(t, "etcd"), "--help").CombinedOutput()
	check.NoError(t, err)
	if !strings.Contains(string(help), "--listen-client-http-urls") {
		return
	}
	secure, secrets := testkit.NewSecureEtcd(t)
	for server, config := range map[*realetcd.Server]etcd.Config{testkit.NewEtcd(t): {}, secure: secrets.Config()} {
		grpc := server.URL
		scheme, _, _ := strings.Cut(grpc, ":")
		gateway := scheme + "://" + testkit.FreeAddress(t)
		server.Flags = append(server.Flags, "--listen-client-http-urls", gateway)
		check.NoError(t, server.Start())
		server.URL = gateway
		_, err := server.Await(config)
		check.NoError(t, err)
		check.Mentions(t, failureAt(t, grpc, config), grpc, "--listen-client-http-urls")
	}
}
