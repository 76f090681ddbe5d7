// Package gateway_test sends real requests through the gateway, nginx, Caddy and `holdfast connect`.
package gateway_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var buildApp = sync.OnceValue(func() error { return testkit.Build("test/gateway/app", false) })

// rig is a Kit with a proxy in front of the service "app".
type rig struct {
	*testkit.Kit
	t       *testing.T
	url     string
	client  *http.Client
	gateway *testkit.Pending
}

func newRig(t *testing.T) *rig {
	r := &rig{Kit: testkit.Parallel(t), t: t, client: &http.Client{
		Transport:     &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	t.Cleanup(func() {
		if r.client.CloseIdleConnections(); t.Failed() {
			t.Logf("the proxy's log:\n%s", r.Read("proxy.log"))
		}
	})
	return r
}

// app declares the test app, with more lines of its block.
func (r *rig) app(lines ...string) { r.declare([]string{r.appPath()}, lines...) }

func (r *rig) appPath() string {
	check.NoError(r.t, buildApp())
	return filepath.Join(filepath.Dir(testkit.Binary()), "app")
}

func (r *rig) declare(command []string, lines ...string) {
	if !strings.Contains(strings.Join(lines, ""), "max_instances") {
		lines = append(lines, "max_instances = 100")
	}
	r.Declare("app", command, append(lines, `cwd = ".."`)...)
}

const byHost = `route "app" {
  host   = "{instance}.localhost"
  create = true
}`

// configure writes a gateway block with these lines.
func (r *rig) configure(lines ...string) {
	r.Write("config/gateway.hcl", fmt.Sprintf("gateway {\nlisten = \"127.0.0.1:0\"\n%s\n}\n", strings.Join(lines, "\n")))
}

// serve runs a gateway with these lines, which starts the daemon itself.
func (r *rig) serve(lines ...string) {
	r.configure(lines...)
	r.serveAs(r.Kit)
}

func (r *rig) serveAs(who *testkit.Kit) {
	command := who.Command("holdfast", "gateway")
	log, err := os.Create(r.Path("proxy.log"))
	check.NoError(r.t, err)
	defer log.Close()
	command.Stderr = log
	var out *bufio.Reader
	r.gateway, _, out = r.converse(command)
	r.url = "http://" + r.line(out)
	r.t.Cleanup(func() {
		if log := r.Read("proxy.log"); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			r.t.Error("the gateway's log tells of a bug")
		}
	})
}

// converse starts a command, with pipes to its stdin and from its stdout.
func (r *rig) converse(command *exec.Cmd) (*testkit.Pending, io.WriteCloser, *bufio.Reader) {
	stdin, in, err := os.Pipe()
	check.NoError(r.t, err)
	defer stdin.Close()
	out, stdout, err := os.Pipe()
	check.NoError(r.t, err)
	defer stdout.Close()
	r.t.Cleanup(func() { _, _ = in.Close(), out.Close() })
	command.Stdin, command.Stdout = stdin, stdout
	return r.Begin(command), in, bufio.NewReader(out)
}

func (r *rig) line(from *bufio.Reader) string {
	r.t.Helper()
	line, err := from.ReadString('\n')
	check.NoError(r.t, err)
	return strings.TrimSpace(line)
}

// reload sends SIGHUP, and waits for the gateway to log text once more.
func (r *rig) reload(text string) {
	r.t.Helper()
	before := strings.Count(r.Read("proxy.log"), text)
	check.NoError(r.t, r.gateway.Signal(unix.SIGHUP))
	testkit.Eventually(r.t, "the gateway logs "+text, func() bool { return strings.Count(r.Read("proxy.log"), text) > before })
}

// request prepares one for INSTANCE.localhost. Headers come as name, value.
func (r *rig) request(method, instance, path string, body io.Reader, headers ...string) *http.Request {
	request, err := http.NewRequestWithContext(r.t.Context(), method, r.url+path, body)
	if err != nil {
		panic(err)
	}
	request.Host = instance + ".localhost"
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	return request
}

// answer has the status 0, and the error as its body, if there was none.
type answer struct {
	status int
	header http.Header
	body   string
}

func (r *rig) send(request *http.Request) answer {
	response, err := r.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(body)}
}

func (r *rig) get(instance, path string, headers ...string) answer {
	return r.send(r.request(http.MethodGet, instance, path, nil, headers...))
}

// later is get in the background.
func (r *rig) later(instance, path string) <-chan answer {
	done := make(chan answer, 1)
	go func() { done <- r.get(instance, path) }()
	return done
}

// ok wants a 200, and returns its body.
func (r *rig) ok(a answer) string {
	r.t.Helper()
	if a.status != http.StatusOK {
		r.t.Fatalf("the answer is %d: %s", a.status, a.body)
	}
	return a.body
}

// refused wants a refusal that tells nothing but its reason.
func (r *rig) refused(a answer, status int, reason string) {
	r.t.Helper()
	check.Same(r.t, "the answer", a.body, fmt.Sprintf("%d %s: %s\n", status, http.StatusText(status), reason))
	check.Same(r.t, "the status", a.status, status)
	check.Same(r.t, "the reason", a.header.Get("Holdfast-Reason"), reason)
	check.Same(r.t, "there being a Retry-After", a.header.Get("Retry-After") != "", status == 503 || status == 429)
}

// noted counts the lines of the app's journal that end in text.
func (r *rig) noted(text string) int { return strings.Count(r.Read("journal"), text+"\n") }

func (r *rig) awaitHeld(count int) {
	r.t.Helper()
	testkit.Eventually(r.t, "the app holds the requests", func() bool { return r.noted("hold") >= count })
}
