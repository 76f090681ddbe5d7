package gateway_test

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func (r *rig) testdata(name string) string {
	path, err := filepath.Abs(filepath.Join("testdata", name))
	check.NoError(r.t, err)
	return path
}

// greeter makes the service a server that is not HTTP's; testdata/greeter.py has what it obeys.
func (r *rig) greeter(lines ...string) {
	r.declare([]string{testkit.Need(r.t, "python3"), "-S", r.testdata("greeter.py")}, lines...)
}

func tcpBlock(address string, lines ...string) string {
	return fmt.Sprintf("tcp \"app\" {\nlisten = %q\n%s\n}", address, strings.Join(lines, "\n"))
}

const byName = `host = "{instance}.db.test"
	tls_cert = "cert.pem"
	tls_key = "key.pem"`

func (r *rig) configureTCP(lines ...string) {
	r.Write("config/gateway.hcl", "gateway {\n"+strings.Join(lines, "\n")+"\n}\n")
}

// serveTCP runs a gateway that has no HTTP address, and returns the one that it prints.
func (r *rig) serveTCP(lines ...string) string {
	r.configureTCP(lines...)
	r.serveAs(r.Kit)
	return strings.TrimPrefix(r.url, "http://")
}

// certify writes a new certificate for *.db.test and 127.0.0.1.
func (r *rig) certify() {
	reply := r.Begin(r.Command(testkit.Need(r.t, "openssl"), strings.Fields(`req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1
		-subj /CN=test -addext subjectAltName=DNS:*.db.test,IP:127.0.0.1 -keyout config/key.pem -out config/cert.pem`)...)).Wait()
	check.Same(r.t, "the exit of openssl: "+reply.Stderr, reply.Code, 0)
}

// caller is a client of a tcp block.
type caller struct {
	net.Conn
	t      *testing.T
	socket *net.TCPConn
	in     *bufio.Reader
}

func (r *rig) call(address string) *caller {
	r.t.Helper()
	conn, err := net.Dial("tcp", address)
	check.NoError(r.t, err)
	r.t.Cleanup(func() { _ = conn.Close() })
	check.NoError(r.t, conn.SetDeadline(time.Now().Add(time.Minute))) // This only keeps a broken test from hanging.
	return &caller{Conn: conn, t: r.t, socket: conn.(*net.TCPConn), in: bufio.NewReader(conn)}
}

func (r *rig) tryByName(address, name string, protocols ...string) (*caller, error) {
	c, roots := r.call(address), x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(r.Read("config/cert.pem")))
	secure := tls.Client(c.socket, &tls.Config{RootCAs: roots, ServerName: name, NextProtos: protocols})
	c.Conn = secure
	c.in = bufio.NewReader(secure)
	return c, secure.Handshake()
}

func (r *rig) callByName(address, name string, protocols ...string) *caller {
	r.t.Helper()
	c, err := r.tryByName(address, name, protocols...)
	check.NoError(r.t, err)
	return c
}

func (c *caller) say(text string) {
	c.t.Helper()
	_, err := io.WriteString(c, text)
	check.NoError(c.t, err)
}

func (c *caller) hears(want string) *caller {
	c.t.Helper()
	line, err := c.in.ReadString('\n')
	check.NoError(c.t, err)
	check.Same(c.t, "what the client hears", line, want+"\n")
	return c
}

func (c *caller) echoes(text string) {
	c.t.Helper()
	c.say(text + "\n")
	c.hears(text)
}

func (c *caller) finish() {
	c.t.Helper()
	check.NoError(c.t, c.Conn.(interface{ CloseWrite() error }).CloseWrite())
}

// rest returns all that is still to come, with "RESET" at its end if it ends so.
func (c *caller) rest() string {
	c.t.Helper()
	text, err := io.ReadAll(c.in)
	if errors.Is(err, unix.ECONNRESET) {
		return string(text) + "RESET"
	}
	check.NoError(c.t, err)
	return string(text)
}

func (c *caller) reset() {
	check.NoError(c.t, c.socket.SetLinger(0))
	check.NoError(c.t, c.socket.Close())
}

func (r *rig) awaitNoted(text string) {
	r.t.Helper()
	testkit.Eventually(r.t, "the program notes "+text, func() bool { return r.noted(text) > 0 })
}

func (r *rig) awaitLogged(text string) {
	r.t.Helper()
	testkit.Eventually(r.t, "the gateway logs "+text, func() bool { return strings.Contains(r.Read("proxy.log"), text) })
}

// eachWay runs a test in the clear to a port, and under TLS to a socket. Either way dial reaches app@alice.
func eachWay(t *testing.T, serviceLines string, test func(t *testing.T, r *rig, dial func() *caller)) {
	t.Parallel()
	t.Run("clear", func(t *testing.T) {
		r := newRig(t)
		r.greeter(`port = "auto"`, serviceLines)
		address := r.serveTCP(tcpBlock("127.0.0.1:0", `instance = "alice"`), "max_connections = 2")
		test(t, r, func() *caller { return r.call(address) })
	})
	t.Run("TLS", func(t *testing.T) {
		r := newRig(t)
		r.greeter(serviceLines)
		r.certify()
		address := r.serveTCP(tcpBlock("127.0.0.1:0", byName, "create = true"), "max_connections = 2")
		test(t, r, func() *caller { return r.callByName(address, "alice.db.test") })
	})
}

func TestEitherSideOfAConnectionMayFinishFirst(t *testing.T) {
	eachWay(t, `idle_timeout = "300ms"`, func(t *testing.T, r *rig, dial func() *caller) {
		// This one has finished before the process is there.
		silent := dial()
		silent.finish()
		check.Same(t, "what a silent client hears", silent.rest(), "app@alice\n")

		c, large := dial().hears("app@alice"), strings.Repeat("0123456789", 500_000)
		c.say("digest\n" + large)
		c.finish()
		r.awaitHeld(1)
		r.outlast()
		r.Write("release", "")
		check.Same(t, "the late answer", c.rest(), fmt.Sprintf("%x", sha256.Sum256([]byte(large))))

		c = dial().hears("app@alice")
		c.say("listen\n")
		check.Same(t, "the rest", c.rest(), "")
		r.outlast()
		c.say("late words")
		c.finish()
		r.awaitNoted("heard late words")
	})
}

func TestNeitherSideCanKeepAConnectionThatTheOtherHasLeft(t *testing.T) {
	eachWay(t, `idle_timeout = "100ms"`, func(t *testing.T, r *rig, dial func() *caller) {
		c := dial().hears("app@alice")
		c.say("cling\n")
		check.NoError(t, c.Close())
		r.Await("app@alice", ipc.StateDormant)

		// These clients never close, and there are only two places.
		for range 3 {
			c := dial().hears("app@alice")
			c.say("leave\n")
			check.Same(t, "the rest", c.rest(), "")
		}
	})
}

func TestAResetIsPassedOn(t *testing.T) {
	r := newRig(t)
	r.greeter(`port = "auto"`)
	address := r.serveTCP(tcpBlock("127.0.0.1:0"))
	c := r.call(address).hears("app")
	c.say("reset\n")
	check.Same(t, "how it ends", c.rest(), "RESET")
	c = r.call(address).hears("app")
	c.say("listen\n")
	check.Same(t, "the rest", c.rest(), "")
	c.reset()
	r.awaitNoted("was reset")
}

func TestClientsThatLeaveDuringTheWakeKeepNobodyOut(t *testing.T) {
	r, metrics := newRig(t), testkit.FreeAddress(t)
	r.greeter()
	r.Write("slow", "")
	address := r.serveTCP(tcpBlock("127.0.0.1:0"), "max_waiting = 2", `wake_timeout = "1h"`, fmt.Sprintf("metrics_listen = %q", metrics))
	waiting := func(count float64) { r.awaitMetric(metrics, "holdfast_gateway_waiting", count) }
	for _, leave := range []func(*caller){(*caller).reset, func(c *caller) { _ = c.Close() }} {
		c := r.call(address)
		waiting(1)
		leave(c)
		waiting(0)
	}

	doubtful := r.call(address)
	doubtful.say("doubtful\n")
	doubtful.finish()
	waiting(1)
	patient := r.call(address)
	check.Same(t, "what the one that had finished hears", strings.TrimSuffix(doubtful.rest(), "RESET"), "")
	waiting(1)
	check.Same(t, "what one too many hears", r.call(address).rest(), "")
	check.NoError(t, os.Remove(r.Path("slow")))
	patient.hears("app")
	check.Same(t, "the deliveries for the one that gave way", r.noted("doubtful"), 0)
}

func TestAConnectionWaitsNoLongerThanWakeTimeout(t *testing.T) {
	r := newRig(t)
	r.greeter()
	r.Write("slow", "")
	r.Expect(0, "reload") // Or the time might pass before there is a daemon.
	address := r.serveTCP(tcpBlock("127.0.0.1:0"), `wake_timeout = "100ms"`)
	check.Same(t, "what the client hears", r.call(address).rest(), "")
	r.awaitLogged("slow-start")
}

func TestTheServerNameChoosesTheBlockAndTheInstance(t *testing.T) {
	r := newRig(t)
	r.greeter(`instance_pattern = "[a-z]+"`)
	r.certify()
	address := r.serveTCP(`tls_cert = "cert.pem"`, `tls_key = "key.pem"`,
		tcpBlock("127.0.0.1:0", `host = "www.db.test"`, `instance = "fixed"`, `alpn = ["h2"]`),
		tcpBlock("127.0.0.1:0", `host = "new-{instance}.db.test"`, "create = true", "create_per_minute = 1"),
		tcpBlock("127.0.0.1:0", `host = "{instance}.db.test"`))
	refused := func(name, reason string) {
		t.Helper()
		check.Same(t, "what "+name+" hears", r.callByName(address, name).rest(), "")
		r.awaitLogged(reason)
	}
	r.callByName(address, "www.db.test").hears("app@fixed")
	refused("alice.db.test", "unknown-id")
	r.callByName(address, "new-alice.db.test").hears("app@alice")
	r.callByName(address, "ALICE.db.test").hears("app@alice")
	r.reload("reloaded")
	refused("new-bob.db.test", "rate-limited")
	refused("b0b.db.test", "invalid-instance")
	for _, name := range []string{"elsewhere.test", "127.0.0.1"} { // An address is not sent as a name.
		_, err := r.tryByName(address, name)
		check.Mentions(t, fmt.Sprint(err), "unrecognized name")
	}
	check.Same(t, "the number of starts", r.noted("start"), 2)

	for offer, want := range map[string]string{"": "", "postgresql": "postgresql", "grpc-exp h2": "h2", "h2 http/1.1": "http/1.1"} {
		c := r.callByName(address, "alice.db.test", strings.Fields(offer)...).hears("app@alice")
		check.Same(t, "the choice from "+offer, c.Conn.(*tls.Conn).ConnectionState().NegotiatedProtocol, want)
	}
	// From version 17, PostgreSQL's clients may begin with TLS, and are known by this name.
	check.Mentions(t, r.callByName(address, "bob.db.test", "postgresql").rest(), "SFATAL\x00", "holdfast gateway: unknown-id\x00")
	_, err := r.tryByName(address, "www.db.test", "postgresql")
	check.Mentions(t, fmt.Sprint(err), "no application protocol")
}

func TestAClientThatMakesNoHandshakeWakesNothing(t *testing.T) {
	r := newRig(t)
	r.greeter()
	r.certify()
	address := r.serveTCP(tcpBlock("127.0.0.1:0", byName, "create = true"), `header_timeout = "200ms"`)
	for opening, want := range map[string]string{
		"":                                 "",
		"PING\r\n":                         "",
		"\x00\x00\x00\x08\x04\xd2\x16\x2f": "S",
		"\x00\x00\x00\x08\x04\xd2\x16\x30\x00\x00\x00\x08\x04\xd2\x16\x2f": "NS",
		"\x00\x00\x00\x10\x04\xd2\x16\x2e12345678":                         "",
		"\x00\xff\xff\xff\x04\xd2\x16\x2e":                                 "",
	} {
		c := r.call(address)
		c.say(opening)
		// A busy machine may use up the header_timeout before any answer.
		heard := strings.TrimSuffix(c.rest(), "RESET")
		check.Same(t, fmt.Sprintf("%q being a fit answer to %q", heard, opening), strings.HasPrefix(want, heard), true)
	}
	check.Same(t, "the number of starts", r.noted("start"), 0)
}

func TestAReloadChangesTCPBlocksAndCutsNothing(t *testing.T) {
	r, first, second, third := newRig(t), testkit.FreeAddress(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	r.greeter()
	r.certify()
	r.serveTCP(tcpBlock(first))
	old := r.call(first).hears("app")

	squatter, err := net.Listen("tcp", third)
	check.NoError(t, err)
	defer squatter.Close()
	r.configureTCP(tcpBlock(second), tcpBlock(third))
	r.reload("address already in use")
	check.Same(t, "who listens after a failure", [2]bool{listens(first), listens(second)}, [2]bool{true, false})

	r.configureTCP(tcpBlock(second, byName, "create = true"))
	r.reload("reloaded")
	check.Same(t, "the old address's being open", listens(first), false)
	r.callByName(second, "bob.db.test").hears("app@bob")
	r.certify()
	r.reload("reloaded")
	r.callByName(second, "bob.db.test").hears("app@bob")
	check.Same(t, "there having been a daemon", r.KillDaemon(), true)
	old.echoes("still here")
}

func TestSIGTERMLetsConnectionsFinish(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T, timeout string) (*rig, *caller) {
		r := newRig(t)
		r.greeter()
		c := r.call(r.serveTCP(tcpBlock(testkit.FreeAddress(t)), toAccessLog, fmt.Sprintf("drain_timeout = %q", timeout))).hears("app")
		c.echoes("hello")
		r.terminate()
		return r, c
	}
	t.Run("in time", func(t *testing.T) {
		r, c := start(t, "1h")
		c.echoes("draining")
		check.NoError(t, c.Close())
		check.Same(t, "the exit code", r.gateway.Wait().Code, 0)
		check.Same(t, "its telling of a cut", strings.Contains(r.Read("proxy.log"), "cut"), false)
	})
	t.Run("too late", func(t *testing.T) {
		r, c := start(t, "100ms")
		check.Same(t, "how it ends", c.rest(), "RESET")
		check.Same(t, "the exit code", r.gateway.Wait().Code, 0)
		check.Mentions(t, r.Read("proxy.log"), "connections cut at exit")
		check.Mentions(t, r.Read("access.log"), `"bytes":10,"bytes_received":6,`)
	})
}

func TestConnectionsAndRequestsShareMaxConnections(t *testing.T) {
	r, address := newRig(t), testkit.FreeAddress(t)
	r.greeter()
	r.serve(tcpBlock(address), "max_connections = 1")
	kept, answers := r.raw("GET / HTTP/1.1\r\nHost: nowhere\r\n\r\n")
	defer kept.Close()
	check.Same(t, "the answer", r.line(answers), "HTTP/1.1 404 Not Found")
	r.call(address).hears("app")
	_, err := io.ReadAll(answers) // It has been closed to make room.
	check.NoError(t, err)
}

func TestAConnectionGoesToTheHostThatHasTheID(t *testing.T) {
	p := pair{a: newRig(t), etcd: fakeetcd.Serve(t, new(fakeetcd.Etcd))}
	p.b = &rig{Kit: testkit.New(t), t: t, client: p.a.client}
	const trust = `trusted_proxies = ["127.0.0.1"]`
	atA, atB := testkit.FreeAddress(t), testkit.FreeAddress(t)
	for name, r := range map[string]*rig{"a": p.a, "b": p.b} {
		r.greeter(`scope = "fleet"`, `port = "auto"`)
		r.Declare("local", r.Child())
		r.Join(p.etcd, name)
		r.certify()
		r.serve(trust, tcpBlock(map[string]string{"a": atA, "b": atB}[name], byName, "create = true"), `tcp "local" { listen = "127.0.0.1:0" }`)
		p.advertise(r, name, r.url)
	}
	p.a.callByName(atA, "alice.db.test").hears("app@alice")
	c := p.b.callByName(atB, "alice.db.test")
	c.say("digest\nsent early")
	c.finish()
	p.a.awaitHeld(1)
	p.a.Write("release", "")
	check.Same(t, "what comes through b", c.rest(), fmt.Sprintf("app@alice\n%x", sha256.Sum256([]byte("sent early"))))
	check.Same(t, "the starts on b", p.b.noted("start"), 0)

	hop := func(id string) string {
		conn, answers := p.a.raw("CONNECT x:0 HTTP/1.1\r\nHost: x\r\nHoldfast-Hop: 1\r\nHoldfast-Id: " + id + "\r\n\r\n")
		defer conn.Close()
		return p.a.line(answers)
	}
	check.Same(t, "the answer to a hop", hop("app@alice"), "HTTP/1.1 200 OK")
	for _, id := range []string{"local", "app", "app@No_Label", "other@alice", "%zz"} {
		check.Same(t, "the answer to a hop to "+id, hop(id), "HTTP/1.1 400 Bad Request")
	}

	p.a.configure(tcpBlock(atA, byName))
	p.a.reload("reloaded")
	check.Same(t, "what comes from a host that does not trust b", p.b.callByName(atB, "alice.db.test").rest(), "")
	p.b.awaitLogged("trusted_proxies")

	p.advertise(p.a, "a", p.b.url)
	check.Same(t, "what comes of a loop", p.b.callByName(atB, "alice.db.test").rest(), "")
	p.b.awaitLogged("check gateway in each fleet block")
}

func TestAConnectionMayHopOverTLS(t *testing.T) {
	p := pair{a: newRig(t), etcd: fakeetcd.Serve(t, new(fakeetcd.Etcd))}
	p.b = &rig{Kit: testkit.New(t), t: t, client: p.a.client}
	for name, r := range map[string]*rig{"a": p.a, "b": p.b} {
		r.greeter(`scope = "fleet"`, `idle_timeout = "1h"`)
		r.Join(p.etcd, name)
	}
	p.a.certify()
	p.a.serve(tcpBlock("127.0.0.1:0"), toAccessLog, `trusted_proxies = ["127.0.0.1"]`, `tls_cert = "cert.pem"`, `tls_key = "key.pem"`)
	p.advertise(p.a, "a", strings.Replace(p.a.url, "http", "https", 1))
	p.a.Expect(0, "ensure", "app")
	p.b.Env = append(p.b.Env, "SSL_CERT_FILE="+p.a.Path("config", "cert.pem"))
	p.b.Expect(0, "fleet", "status")

	c := p.b.call(p.b.serveTCP(tcpBlock("127.0.0.1:0"))).hears("app")
	c.say("cling\n")
	check.NoError(t, c.Close())
	line := p.a.accessed("access.log", 1) // which shows that both hops have ended
	check.Same(t, "what the second gateway logs", line.gist()+" for "+line.ForwardedFor, "tcp app   0  6/4 for 127.0.0.1")
}

func TestARestartWaitsForAConnectionUntilDrainTimeout(t *testing.T) {
	r := newRig(t)
	r.greeter(`drain_timeout = "1h"`)
	address := r.serveTCP(tcpBlock("127.0.0.1:0"))
	old := r.call(address).hears("app")
	restart := r.Start("restart", "app")
	r.Await("app", ipc.StateStopping)
	newcomer := r.call(address)
	old.echoes("draining")
	check.NoError(t, old.Close())
	check.Same(t, "the exit code", restart.Wait().Code, 0)
	newcomer.hears("app")
	check.Same(t, "the number of starts", r.noted("start"), 2)

	r.greeter(`drain_timeout = "50ms"`)
	r.Expect(0, "reload")
	r.Expect(0, "stop", "app")
	check.Same(t, "how a connection that stays is ended", newcomer.rest(), "RESET")
}
