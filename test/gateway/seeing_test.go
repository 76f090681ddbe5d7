package gateway_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

const toAccessLog = `access_log = "../access.log"`

type accessLine struct {
	Protocol, Client, Service, ID, Host, Method, Path, Reason string

	Status, Bytes int
	ForwardedFor  string  `json:"forwarded_for"`
	Received      int     `json:"bytes_received"`
	Duration      float64 `json:"duration_seconds"`
	Wake          float64 `json:"wake_seconds"`
}

// accessed waits for the log to have just that many lines, and returns the last.
func (r *rig) accessed(name string, count int) accessLine {
	r.t.Helper()
	testkit.Eventually(r.t, fmt.Sprint(name, " has line ", count), func() bool { return strings.Count(r.Read(name), "\n") >= count })
	lines := strings.Split(strings.TrimSuffix(r.Read(name), "\n"), "\n")
	check.Same(r.t, "the number of lines", len(lines), count)
	return testkit.Decode[accessLine](r.t, lines[count-1])
}

func (l accessLine) gist() string {
	return fmt.Sprintf("%s %s %s %s %d %s %d/%d", l.Protocol, l.ID, l.Method, l.Path, l.Status, l.Reason, l.Received, l.Bytes)
}

func (r *rig) metricsPage(address string) string {
	request, err := http.NewRequestWithContext(r.t.Context(), http.MethodGet, "http://"+address+"/metrics", nil)
	check.NoError(r.t, err)
	return r.ok(r.send(request))
}

// metric is -1 for a series that is not reported.
func (r *rig) metric(address, series string) float64 {
	_, rest, reported := strings.Cut(r.metricsPage(address), "\n"+series+" ")
	if !reported {
		return -1
	}
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	check.NoError(r.t, err)
	return value
}

func (r *rig) awaitMetric(address, series string, want float64) {
	r.t.Helper()
	testkit.Eventually(r.t, fmt.Sprint(series, " is ", want), func() bool { return r.metric(address, series) == want })
}

func TestTheAccessLogHasALineForEachRequest(t *testing.T) {
	r, address := newRig(t), testkit.FreeAddress(t)
	r.app()
	r.serve(byHost, toAccessLog, tcpBlock(address, `instance = "alice"`))
	count := 0
	next := func(want string) accessLine {
		t.Helper()
		count++
		line := r.accessed("access.log", count)
		check.Same(t, "the line", line.gist(), want)
		return line
	}
	r.ok(r.send(r.request(http.MethodPost, "alice", "/note?token=secret", strings.NewReader("hello"), "X-Forwarded-For", "192.0.2.1")))
	cold := next("http app@alice POST /note 200  5/9")
	check.Same(t, "who asked for what", fmt.Sprint(cold.Client, cold.ForwardedFor, " ", cold.Host, " ", cold.Service), "127.0.0.1 alice.localhost app")
	check.Same(t, "the wake's being part of the whole", 0 < cold.Wake && cold.Wake <= cold.Duration, true)
	check.Same(t, "its holding the query", strings.Contains(r.Read("access.log"), "secret"), false)

	refusal := r.get("no_label", "/a%0A%22b")
	check.Same(t, "the time that a refusal spent waking", next(fmt.Sprint("http  GET /a%0A%22b 404 invalid-instance 0/", len(refusal.body))).Wake, 0)

	stream, err := r.client.Do(r.request(http.MethodGet, "alice", "/events", nil))
	check.NoError(t, err)
	check.NoError(t, stream.Body.Close())
	next("http app@alice GET /events 200  0/0")

	r.Write("slow.slow", "")
	ctx, leave := context.WithCancel(t.Context())
	go r.send(r.request(http.MethodGet, "slow", "/", nil).WithContext(ctx))
	r.awaitNoted("app@slow start")
	leave()
	next("http app@slow GET / 499 client-left 0/0")

	const request = "GET / HTTP/1.0\r\n\r\n"
	c := r.call(address)
	c.say(request)
	answer := c.rest()
	check.NoError(t, c.Close())
	next(fmt.Sprintf("tcp app@alice   0  %d/%d", len(request), len(answer)))
}

func TestTheAccessLogHasAWebSocketThatIsCut(t *testing.T) {
	r := newRig(t)
	r.declareWebSockets()
	r.serve(byHost, toAccessLog, `drain_timeout = "50ms"`)
	say, _ := r.webSocket()
	say("hello")
	check.NoError(t, r.gateway.Signal(unix.SIGTERM))
	r.gateway.Wait()
	line := r.accessed("access.log", 1)
	check.Same(t, "the status", line.Status, http.StatusSwitchingProtocols)
	check.Same(t, "its having the frames' bytes", line.Received > len("hello") && line.Bytes > len("hello"), true)
}

func TestSIGHUPReopensTheAccessLog(t *testing.T) {
	r := newRig(t)
	r.app()
	r.configure(byHost, `access_log = "missing/access.log"`)
	check.Mentions(t, r.Expect(1, "gateway").Stderr, "cannot use access_log", "missing/access.log")
	r.serve(byHost)
	r.configure(byHost, toAccessLog)
	r.reload("reloaded")
	r.get("no_label", "/first")
	r.accessed("access.log", 1)

	check.NoError(t, os.Rename(r.Path("access.log"), r.Path("rotated")))
	r.configure("mistake")
	r.reload("the last good configuration")
	r.get("no_label", "/second")
	check.Same(t, "what the new file has", r.accessed("access.log", 1).Path, "/second")
	check.Same(t, "what the old file has", r.accessed("rotated", 1).Path, "/first")

	check.NoError(t, os.Rename(r.Path("access.log"), r.Path("rotated")))
	check.NoError(t, os.Mkdir(r.Path("access.log"), 0o700))
	r.reload("the access log stays in its old file")
	r.get("no_label", "/third")
	r.accessed("rotated", 2)
}

func TestAFullDiskCostsOnlyLines(t *testing.T) {
	r, metrics := newRig(t), testkit.FreeAddress(t)
	r.app()
	r.serve(byHost, `access_log = "/dev/full"`, fmt.Sprintf("metrics_listen = %q", metrics))
	for range 3 {
		r.ok(r.get("alice", "/"))
	}
	r.awaitMetric(metrics, "holdfast_gateway_access_log_dropped_lines_total", 3)
	r.awaitLogged("no space left")
}

func TestAPipeThatNobodyReadsStopsNothing(t *testing.T) {
	r, metrics := newRig(t), testkit.FreeAddress(t)
	r.app()
	r.configure(byHost, `access_log = "-"`, fmt.Sprintf("metrics_listen = %q", metrics))
	r.client.Timeout = time.Minute // This only keeps a broken test from hanging.
	var out *bufio.Reader
	r.gateway, _, out = r.converse(r.Command("sh", "-c", `exec "$0" gateway 2>&1`, testkit.Binary()))
	r.url = "http://" + r.line(out)
	r.get("no_label", "/first")
	check.Same(t, "the path on stdout", testkit.Decode[accessLine](t, r.line(out)).Path, "/first")

	long := "/" + strings.Repeat("x", 30_000)
	for r.metric(metrics, "holdfast_gateway_access_log_dropped_lines_total") == 0 {
		for range 50 {
			check.Same(t, "the status", r.get("no_label", long).status, http.StatusNotFound)
		}
	}
	r.Write("broken.broken", "")
	r.refused(r.get("broken", "/"), 502, "start-failed") // Its cause goes to the same pipe.
	r.ok(r.get("alice", "/"))
	check.NoError(t, r.gateway.Signal(unix.SIGTERM))
	check.Same(t, "the exit code", r.gateway.Wait().Code, 0)
}

func TestTheAccessLogMayBeANamedPipeWithNoReaderYet(t *testing.T) {
	r := newRig(t)
	r.app()
	check.NoError(t, unix.Mkfifo(r.Path("access.log"), 0o600))
	r.serve(byHost, toAccessLog)
	r.get("no_label", "/early")
	pipe, err := os.Open(r.Path("access.log"))
	check.NoError(t, err)
	defer pipe.Close()
	check.Same(t, "the path", testkit.Decode[accessLine](t, r.line(bufio.NewReader(pipe))).Path, "/early")
}

func TestTheGatewaysMetrics(t *testing.T) {
	r, metrics, address := newRig(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	r.app()
	r.serve(byPath, byHost, tcpBlock(address), fmt.Sprintf("metrics_listen = %q", metrics))
	before := r.metricsPage(metrics)
	r.ok(r.send(r.request(http.MethodPost, "alice", "/note", strings.NewReader("hello"))))
	r.ok(r.send(r.request(http.MethodPost, "bob", "/note", strings.NewReader("hello"))))
	r.ok(r.get("any", "/app/alice/"))
	r.get("no_label", "/")
	nowhere := r.request(http.MethodGet, "", "/metrics", nil)
	nowhere.Host = "nowhere"
	r.refused(r.send(nowhere), 404, "no-route")
	c := r.call(address)
	c.say("GET / HTTP/1.0\r\n\r\n")
	_, err := io.Copy(io.Discard, c)
	check.NoError(t, err)
	check.NoError(t, c.Close())
	r.reload("reloaded")

	const host, path = `{service="app",route="{instance}.localhost"`, `{service="app",route="/app/{instance}"`
	for series, want := range map[string]float64{
		`requests_total` + host + `,code="2xx"}`:                           2,
		`requests_total` + host + `,code="4xx"}`:                           1,
		`requests_total` + path + `,code="2xx"}`:                           1,
		`requests_total` + path + `,code="5xx"}`:                           0,
		`refusals_total` + host + `,reason="invalid-instance"}`:            1,
		`refusals_total{service="",route="",reason="no-route"}`:            1,
		`request_duration_seconds_count` + host + `}`:                      3,
		`wake_duration_seconds_count` + host + `}`:                         2,
		`received_bytes_total` + host + `}`:                                10,
		`tcp_connections_total{service="app",route="tcp ` + address + `"}`: 1,
	} {
		r.awaitMetric(metrics, "holdfast_gateway_"+series, want)
	}
	page := r.metricsPage(metrics)
	check.Same(t, "the number of series, which no client adds to", strings.Count(page, "\n"), strings.Count(before, "\n"))

	manual, err := os.ReadFile("../../docs/monitoring.md")
	check.NoError(t, err)
	for _, family := range regexp.MustCompile(`# TYPE (\w+) (\w+)`).FindAllStringSubmatch(page, -1) {
		check.Mentions(t, string(manual), "| `"+family[1]+"` | "+family[2]+" |")
	}
	for _, documented := range regexp.MustCompile(`holdfast_gateway_\w+`).FindAllString(string(manual), -1) {
		check.Mentions(t, page, "\n"+documented)
	}
	promtool := r.Command(testkit.Need(t, "promtool"), "check", "metrics")
	promtool.Stdin = strings.NewReader(page)
	if complaints, err := promtool.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, complaints)
	}
}
