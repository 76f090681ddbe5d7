package api_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func serveMetricsAt(k *testkit.Kit, address string) {
	k.Write("config/metrics.hcl", fmt.Sprintf("metrics { listen = %q }", address))
}

// askTCP returns the status 0 if nothing answers.
func askTCP(t *testing.T, method, address, path string) (status int, body string) {
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+address+path, nil)
	check.NoError(t, err)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	check.NoError(t, err)
	return response.StatusCode, string(text)
}

func servesMetrics(t *testing.T, address string) bool {
	_, page := askTCP(t, http.MethodGet, address, "/metrics")
	return strings.Contains(page, "holdfast_build_info")
}

func TestTheMetricsAddressServesNothingElse(t *testing.T) {
	k, address := testkit.Parallel(t), testkit.FreeAddress(t)
	k.Declare("app", k.Child())
	serveMetricsAt(k, address)
	k.Expect(0, "reload")
	check.Same(t, "its serving metrics", servesMetrics(t, address), true)
	for request, want := range map[string]int{
		"GET /": 404, "GET /v1/status": 404, "GET /v1/wake/app": 404, "POST /v1/shutdown": 404, "POST /metrics": 405, "HEAD /metrics": 200,
	} {
		method, path, _ := strings.Cut(request, " ")
		status, _ := askTCP(t, method, address, path)
		check.Same(t, "the status of "+request, status, want)
	}
}

func TestMetricsByService(t *testing.T) {
	k, address := testkit.Parallel(t), testkit.FreeAddress(t)
	const odd = "caf\u00e9\u00a0\"} \\n"
	k.Declare("app", k.Child())
	k.Declare(odd, k.Child())
	serveMetricsAt(k, address)
	k.Expect(0, "reload")
	before := scrape(k)
	for _, id := range []string{"app", "app@a", "app@a", "app@b", odd + "@x"} {
		k.Expect(0, "ensure", id)
	}
	k.Expect(0, testkit.With("ensure undeclared@a", k.Child()...)...)
	k.Expect(0, "stop", "app@b")
	k.Expect(0, "reload")

	_, page := askTCP(t, http.MethodGet, address, "/metrics")
	values := parseMetrics(k, page)
	for series, want := range map[string]float64{
		`holdfast_spawns_total`:                                                   5,
		`holdfast_service_spawns_total{service="app"}`:                            3,
		`holdfast_service_ids{service="app",state="ready"}`:                       2,
		`holdfast_service_ensures_total{service="app",outcome="ready"}`:           4,
		`holdfast_service_releases_total{service="app",observation="ready"}`:      3,
		`holdfast_service_start_duration_seconds_bucket{service="app",le="+Inf"}`: 3,
		"holdfast_service_spawns_total{service=\"caf\u00e9\u00a0\\\"} \\\\n\"}":   1,
	} {
		check.Same(t, series, values[series], want)
	}
	check.Same(t, "the number of series, which no ID adds to", len(values), len(before))

	check.NoError(t, os.Remove(k.Path("config", "app.hcl")))
	k.Expect(0, "reload")
	_, reported := scrape(k)[`holdfast_service_spawns_total{service="app"}`]
	check.Same(t, "a removed service's being reported", reported, false)

	promtool := k.Command(testkit.Need(t, "promtool"), "check", "metrics")
	promtool.Stdin = strings.NewReader(page)
	if complaints, err := promtool.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, complaints)
	}
}

func TestAReloadMovesTheMetrics(t *testing.T) {
	k, first, second := testkit.Parallel(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	serving := func() [2]bool { return [2]bool{servesMetrics(t, first), servesMetrics(t, second)} }
	serveMetricsAt(k, first)
	k.Expect(0, "reload")
	serveMetricsAt(k, "9466")
	check.Mentions(t, k.Expect(2, "reload").Stderr, `listen "9466" is not HOST:PORT`)
	check.Same(t, "who serves after a mistake", serving(), [2]bool{true, false})
	serveMetricsAt(k, second)
	k.Expect(0, "reload")
	check.Same(t, "who serves after a move", serving(), [2]bool{false, true})
	k.Write("config/metrics.hcl", "")
	k.Expect(0, "reload")
	check.Same(t, "who serves without the block", serving(), [2]bool{false, false})
}

func TestAMetricsAddressInUseIsAwaited(t *testing.T) {
	k, address := testkit.Parallel(t), testkit.FreeAddress(t)
	squatter, err := net.Listen("tcp", address)
	check.NoError(t, err)
	defer squatter.Close()
	k.Declare("app", k.Child())
	serveMetricsAt(k, address)
	k.Expect(0, "ensure", "app")
	k.AwaitEvent("", "warning cannot serve the metrics")
	check.Mentions(t, k.Expect(2, "reload").Stderr, "address already in use")
	check.NoError(t, squatter.Close())
	testkit.Eventually(t, "the daemon takes the address", func() bool { return servesMetrics(t, address) })
}

func TestNoChildInheritsTheMetricsListener(t *testing.T) {
	k, address := testkit.Parallel(t), testkit.FreeAddress(t)
	serveMetricsAt(k, address)
	k.Expect(0, "reload")
	pid := k.Result(0, "ensure", "plain", "--ready", "none", "--", "sleep", "600").PID
	k.KillDaemon()
	// A copy in the child would keep the next daemon from the address.
	k.Expect(0, "reload")
	check.Same(t, "the next daemon's serving", servesMetrics(t, address), true)
	testkit.IsAlive(t, pid)
}
