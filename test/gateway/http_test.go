package gateway_test

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// shown is what the app received, with its Host and Uri among the headers.
func (r *rig) shown(a answer) http.Header {
	r.t.Helper()
	return testkit.Decode[http.Header](r.t, r.ok(a))
}

func TestWhatTheProcessReceives(t *testing.T) {
	r := newRig(t)
	r.app()
	routes := `route "app" { path = "/app/{instance}/" }
		route "app" { header = "x-tenant" }
		route "app" {
			path       = "/show/{instance}/"
			strip_path = false
		}`
	r.serve(routes)
	r.Expect(0, "ensure", "app@alice")
	claims := []string{"X-Forwarded-For", "192.0.2.1", "X-Forwarded-Proto", "https", "X-Forwarded-Prefix", "/outer", "X-Real-IP", "192.0.2.1", "X_Forwarded_For", "192.0.2.1"}
	wants := func(got http.Header, want map[string]string) {
		t.Helper()
		for name, value := range want {
			check.Same(t, name, got.Get(name), value)
		}
	}
	wants(r.shown(r.get("www", "/app/alice/show/a%2Fb?x=1;y=%zz", claims...)), map[string]string{
		"Uri": "/show/a%2Fb?x=1;y=%zz", "Host": "www.localhost", "X-Forwarded-Host": "www.localhost", "X-Forwarded-For": "127.0.0.1",
		"X-Forwarded-Proto": "http", "X-Forwarded-Prefix": "/app/alice", "X-Real-IP": "", "X_Forwarded_For": "", "Accept-Encoding": "",
	})
	wants(r.shown(r.get("www", "/show/alice/x")), map[string]string{"Uri": "/show/alice/x", "X-Forwarded-Prefix": ""})
	check.Same(t, "the redirect", r.get("www", "/app/alice?x=1").header.Get("Location"), "/app/alice/?x=1")
	check.Same(t, "Vary", r.get("www", "/", "X-Tenant", "alice").header.Get("Vary"), "X-Tenant")
	r.refused(r.get("www", "/"), 404, "no-route")
	wants(r.shown(r.get("www", "/show/", "X-Tenant", "alice", "Connection", "X-Tenant", "X_Tenant", "bob")), map[string]string{"X-Tenant": "alice", "X_Tenant": ""})
	wants(r.shown(r.get("www", "/app/alice/show/", "Connection", "Upgrade", "Upgrade", "h2c")), map[string]string{"Connection": "", "Upgrade": ""})
	unescaped := func(path string) answer {
		request := r.request(http.MethodGet, "www", "/", nil)
		request.URL.Opaque = path
		return r.send(request)
	}
	wants(r.shown(unescaped("/app/alice/show/a%2Fb|é")), map[string]string{"Uri": "/show/a%2Fb%7C%C3%A9"})
	r.refused(unescaped("/app/alice%2Fshow/|"), 404, "invalid-instance")

	r.configure(routes, `trusted_proxies = ["127.0.0.0/8"]`)
	r.reload("reloaded")
	wants(r.shown(r.get("www", "/app/alice/show/", claims...)), map[string]string{
		"X-Forwarded-For": "192.0.2.1, 127.0.0.1", "X-Forwarded-Proto": "https", "X-Forwarded-Prefix": "/outer/app/alice",
	})
}

// The client sends the rest only after the first line has come back, so a proxy that waited for either body would hang.
func TestBodiesStreamBothWays(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost)
	body, upload := io.Pipe()
	echoed, want, got := make(chan struct{}), sha256.New(), sha256.New()
	go func() {
		fmt.Fprintln(upload, "first")
		<-echoed
		_, err := io.CopyN(io.MultiWriter(want, upload), rand.NewChaCha8([32]byte{}), 64<<20)
		upload.CloseWithError(err)
	}()
	response, err := r.client.Do(r.request(http.MethodPost, "alice", "/echo", body))
	check.NoError(t, err)
	defer response.Body.Close()
	echo := bufio.NewReader(response.Body)
	check.Same(t, "the first line", r.line(echo), "first")
	close(echoed)
	n, err := io.Copy(got, echo)
	check.NoError(t, err)
	check.Same(t, "the size", n, 64<<20)
	check.Same(t, "the hash", fmt.Sprintf("%x", got.Sum(nil)), fmt.Sprintf("%x", want.Sum(nil)))
}

// raw opens a connection to the gateway, and sends text.
func (r *rig) raw(text string) (net.Conn, *bufio.Reader) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(r.url, "http://"))
	check.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	_, err = io.WriteString(conn, text)
	check.NoError(r.t, err)
	return conn, bufio.NewReader(conn)
}

func TestOddBodies(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost)
	const head = "POST /note HTTP/1.1\r\nHost: alice.localhost\r\n"
	conn, reply := r.raw(head + "Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
	check.Same(t, "the interim answer", r.line(reply)+r.line(reply), "HTTP/1.1 100 Continue")
	fmt.Fprint(conn, "hi")
	check.Same(t, "the answer", r.line(reply), "HTTP/1.1 200 OK")

	_, reply = r.raw(head + "Transfer-Encoding: chunked\r\n\r\nnonsense\r\n")
	check.Same(t, "the answer to a bad chunk", r.line(reply), "HTTP/1.1 400 Bad Request")
	_, reply = r.raw("POST / HTTP/1.1\r\nHost: nowhere\r\nContent-Length: 10\r\n\r\n")
	check.Same(t, "the answer before a body that never comes", r.line(reply), "HTTP/1.1 404 Not Found")
}

func TestHeadersAreBounded(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost)
	check.Same(t, "the status of a large header", r.get("alice", "/", "Cookie", strings.Repeat("x", 40<<10)).status, 431)
	r.serve(byHost, `header_timeout = "50ms"`)
	_, reply := r.raw("GET / HTTP/1.1\r\nHost: alice.localhost\r\n")
	// This returns only because the gateway hangs up.
	if _, err := io.ReadAll(reply); !errors.Is(err, unix.ECONNRESET) {
		check.NoError(t, err)
	}
	check.Same(t, "the number of starts", r.noted("start"), 0)
}

func TestConnectionsAreBounded(t *testing.T) {
	r := newRig(t)
	r.app()
	r.serve(byHost, "max_connections = 2")
	const hold = "GET /hold HTTP/1.1\r\nHost: alice.localhost\r\n\r\n"
	first, _ := r.raw(hold)
	_, second := r.raw(hold)
	r.awaitHeld(2)
	_, third := r.raw(hold)
	r.Status() // time enough, mostly, for a third to get through that should not
	check.Same(t, "the requests that were let in", r.noted("hold"), 2)
	check.NoError(t, first.Close())
	r.awaitHeld(3)
	r.Write("release", "")
	check.Same(t, "the answers", r.line(second)+r.line(third), "HTTP/1.1 200 OKHTTP/1.1 200 OK")
	r.ok(r.get("alice", "/")) // for which one of those, now idle, must make room
}

func TestTLSAndANewCertificate(t *testing.T) {
	r := newRig(t)
	issue := func() {
		reply := r.Begin(r.Command(testkit.Need(t, "openssl"), strings.Fields(`req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1
			-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout config/key.pem -out config/cert.pem`)...)).Wait()
		check.Same(t, "the exit of openssl: "+reply.Stderr, reply.Code, 0)
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM([]byte(r.Read("config/cert.pem")))
		r.client.CloseIdleConnections()
		r.client.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}
	}
	issue()
	r.app()
	r.serve(byHost, `tls_cert = "cert.pem"`, `tls_key = "key.pem"`)
	r.url = strings.Replace(r.url, "http", "https", 1)
	check.Same(t, "the protocol", r.shown(r.get("alice", "/show/")).Get("X-Forwarded-Proto"), "https")
	issue()
	check.Mentions(t, r.get("alice", "/").body, "certificate")
	r.reload("reloaded")
	check.Same(t, "the echo", r.ok(r.send(r.request(http.MethodPost, "alice", "/echo", strings.NewReader("hello")))), "hello")
	r.Write("config/key.pem", "half a key")
	r.reload("cannot use tls_cert")
	r.client.CloseIdleConnections()
	r.ok(r.get("alice", "/"))
}

func TestReloadKeepsRequestsAndTheLastGoodFiles(t *testing.T) {
	r := newRig(t)
	r.app()
	check.Mentions(t, r.Expect(2, "gateway").Stderr, "no gateway block")
	r.serve(byHost)
	held := r.later("alice", "/hold")
	r.awaitHeld(1)
	r.configure(`route "ap" { header = "X-Tenant" }`)
	r.reload(`did you mean "app"`)
	r.configure(`route "app" { header = "X-Tenant" }`, "max_connections = 9")
	r.reload("only a restart")
	r.ok(r.get("alice", "/"))

	r.configure(`route "app" { header = "X-Tenant" }`)
	r.reload("reloaded")
	r.refused(r.get("alice", "/"), 404, "no-route")
	r.ok(r.get("www", "/", "X-Tenant", "alice"))
	r.Write("release", "")
	r.ok(<-held)
}

// terminate sends SIGTERM, and waits until the gateway no longer listens.
func (r *rig) terminate() {
	check.NoError(r.t, r.gateway.Signal(unix.SIGTERM))
	testkit.Eventually(r.t, "the gateway stops listening", func() bool { return !listens(strings.TrimPrefix(r.url, "http://")) })
}

func listens(address string) bool {
	conn, err := net.Dial("tcp", address)
	return err == nil && conn.Close() == nil
}

func (r *rig) awaitListener(address string) {
	r.t.Helper()
	testkit.Eventually(r.t, "something listens at "+address, func() bool { return listens(address) })
}

func TestDraining(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		timeout string
		then    func(*rig)
		status  int
	}{
		"finished":      {"1h", func(r *rig) { r.Write("release", "") }, 200},
		"timeout":       {"50ms", func(*rig) {}, 0},
		"second signal": {"1h", func(r *rig) { r.terminate() }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.app()
			r.serve(byHost, fmt.Sprintf("drain_timeout = %q", c.timeout))
			held := r.later("alice", "/hold")
			r.awaitHeld(1)
			r.terminate()
			c.then(r)
			check.Same(t, "the status", (<-held).status, c.status)
			check.Same(t, "the exit code", r.gateway.Wait().Code, 0)
			check.Same(t, "its telling of a cut", strings.Contains(r.Read("proxy.log"), "connections cut"), c.status == 0)
		})
	}
}
