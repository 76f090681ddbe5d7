package api_test

import (
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// scrape returns the value of each series, and fails for a line that is not Prometheus text.
func scrape(k *testkit.Kit) map[string]float64 {
	k.T.Helper()
	body, err := k.Client().Open(k.T.Context(), http.MethodGet, "/metrics", nil, nil)
	check.NoError(k.T, err)
	defer body.Close()
	page, err := io.ReadAll(body)
	check.NoError(k.T, err)
	return parseMetrics(k, string(page))
}

func parseMetrics(k *testkit.Kit, page string) map[string]float64 {
	k.T.Helper()
	comment := regexp.MustCompile(`^# (HELP \w+ .+|TYPE (\w+) (counter|gauge|histogram))\n$`)
	const label = `\w+="(?:[^"\\]|\\["\\n])*"`
	sample := regexp.MustCompile(`^(\w+(?:\{` + label + `(?:,` + label + `)*\})?) ([\d.]+)\n$`)
	values, family := map[string]float64{}, "none"
	for line := range strings.Lines(page) {
		if parts := comment.FindStringSubmatch(line); parts != nil {
			family = parts[2]
		} else if parts := sample.FindStringSubmatch(line); parts != nil && strings.HasPrefix(line, family) {
			value, err := strconv.ParseFloat(parts[2], 64)
			check.NoError(k.T, err)
			values[parts[1]] = value
		} else {
			k.T.Fatalf("malformed line %q", line)
		}
	}
	return values
}

func TestMetrics(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "reload")
	before := scrape(k)

	k.Expect(0, testkit.With("ensure up", k.Child("-delay", "20ms")...)...)
	k.Expect(0, "ensure", "up")
	k.Expect(3, "ensure", "exits", "--", "false")
	k.Expect(4, "ensure", "lost", "--launcher", "--ready-timeout", "50ms", "--kill-grace", "50ms", "--", "true")
	values := scrape(k)
	for series, want := range map[string]float64{
		`holdfast_ids{state="ready"}`:                       1,
		`holdfast_ids{state="dormant"}`:                     1,
		`holdfast_ids{state="retained"}`:                    1,
		`holdfast_ids{state="starting"}`:                    0,
		`holdfast_retained_locks`:                           1,
		`holdfast_ensures_total{outcome="ready"}`:           2,
		`holdfast_ensures_total{outcome="exited"}`:          1,
		`holdfast_ensures_total{outcome="retained"}`:        1,
		`holdfast_releases_total{observation="ready"}`:      1,
		`holdfast_releases_total{observation="exited"}`:     1,
		`holdfast_spawns_total`:                             3,
		`holdfast_start_duration_seconds_bucket{le="0.01"}`: 0,
		`holdfast_start_duration_seconds_bucket{le="300"}`:  1,
		`holdfast_start_duration_seconds_bucket{le="+Inf"}`: 1,
		`holdfast_start_duration_seconds_count`:             1,
	} {
		if got, ok := values[series]; !ok || got != want {
			t.Errorf("%s is %v (reported: %v), want %v", series, got, ok, want)
		}
	}
	check.Same(t, "the number of series, which no ID adds to", len(values), len(before))

	const age = "holdfast_oldest_retained_lock_age_seconds"
	k.KillDaemon()
	k.Expect(0, "reload")
	if after := scrape(k)[age]; values[age] <= 0 || after <= values[age] {
		t.Errorf("the age went from %v to %v across a restart", values[age], after)
	}
	k.Expect(0, "resolve", "lost", "--attest", "it was only true")
	values = scrape(k)
	check.Same(t, "the age with nothing retained", values[age], 0)
	check.Same(t, "attestations", values[`holdfast_releases_total{observation="attested"}`], 1)
}

func TestMetricsCountDroppedEvents(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("config/events.hcl", `events { nats_url = "nats://`+deadAddress(t)+`" }`)
	k.Expect(0, "reload")
	testkit.Eventually(t, "a drop is counted", func() bool { return scrape(k)["holdfast_events_dropped_total"] > 0 })
}

// deadAddress is a port of our own on which nothing listens.
func deadAddress(t *testing.T) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	check.NoError(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	check.NoError(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	address, err := unix.Getsockname(fd)
	check.NoError(t, err)
	return "127.0.0.1:" + strconv.Itoa(address.(*unix.SockaddrInet4).Port)
}

func TestMetricsMatchTheManualAndAlerts(t *testing.T) {
	k := testkit.Parallel(t)
	k.Declare("app", k.Child())
	k.Join(fakeetcd.Serve(t, new(fakeetcd.Etcd)), "a").Expect(0, "reload")
	manual, err := os.ReadFile("../../docs/monitoring.md")
	check.NoError(t, err)
	alerts, err := os.ReadFile("../../packaging/prometheus/holdfast.rules.yml")
	check.NoError(t, err)
	name, part := regexp.MustCompile(`holdfast_\w+`), regexp.MustCompile(`_(bucket|sum|count)$`)
	served := map[string]bool{}
	for series := range scrape(k) {
		family := part.ReplaceAllString(name.FindString(series), "")
		if !served[family] && !strings.Contains(string(manual), "| `"+family+"`") {
			t.Errorf("add %s to the table in docs/monitoring.md", family)
		}
		served[family] = true
	}
	for _, used := range name.FindAllString(string(manual)+string(alerts), -1) {
		// The gateway's tests hold its own to the manual.
		if !served[part.ReplaceAllString(used, "")] && !strings.HasPrefix(used, "holdfast_gateway_") {
			t.Errorf("the manual or an alert rule uses %s, which is not served", used)
		}
	}
}
