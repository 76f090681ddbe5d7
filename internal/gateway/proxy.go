package gateway

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/holdfast/holdfast/internal/gateway/wake"
	"github.com/holdfast/holdfast/internal/lang/service"
)

// settings is the configuration in force. A request keeps the one that it began with.
type settings struct {
	*service.Gateway
	routes      []route
	certificate *tls.Certificate
}

// proxy is the gateway's handler.
type proxy struct {
	settings atomic.Pointer[settings]
	pool     *pool
	peers    peers
	// open counts requests, of which HTTP/2 brings many on one connection.
	open    atomic.Int64
	buffers buffers
	// Strangers cause what is logged, so complaints bounds it.
	log, mute  *log.Logger
	complaints *rate.Limiter
}

func newProxy(ensure ensurer, logger *log.Logger) *proxy {
	return &proxy{pool: newPool(ensure), peers: peers{transport: newPeerTransport()}, log: logger, mute: log.New(io.Discard, "", 0), complaints: rate.NewLimiter(1, 30)}
}

// exchange is one request on its way.
type exchange struct {
	*proxy
	match
	settings *settings
	w        http.ResponseWriter
	in       *http.Request
	body     requestBody
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{proxy: p, settings: p.settings.Load(), w: w, in: r}
	var err error
	r.URL.RawPath = escapeStrays(r.URL.RawPath)
	x.match, err = find(x.settings.routes, r)
	visitOf(r.Context()).routed(x.target)
	defer p.open.Add(-1)
	if open := p.open.Add(1); err == nil && open > int64(x.settings.MaxConnections) {
		err = fmt.Errorf("%w: %d requests are open; see max_connections", wake.Overloaded, open-1)
	}
	switch {
	case err != nil:
		x.refuse(w, r, err)
	case x.rest == "" && x.route.StripPath:
		// Without the slash, the page's relative links would leave the instance.
		directory := url.URL{Path: r.URL.Path + "/", RawPath: x.prefix + "/", RawQuery: r.URL.RawQuery}
		http.Redirect(w, r, directory.String(), http.StatusPermanentRedirect)
	default:
		forward := httputil.ReverseProxy{Rewrite: x.rewrite, Transport: x, ErrorHandler: x.refuse, BufferPool: &p.buffers, ErrorLog: p.mute}
		forward.ServeHTTP(w, r)
	}
}

func (x *exchange) rewrite(r *httputil.ProxyRequest) {
	out := r.Out
	out.URL.Scheme, out.URL.Host, out.URL.RawQuery = "http", "localhost", r.In.URL.RawQuery
	// The server answers this when the body is first read, which is once the process is up.
	delete(out.Header, "Expect")
	// After this upgrade the client's next requests, for any instance, would pass unseen.
	if strings.Contains(strings.ToLower(out.Header.Get("Upgrade")), "h2c") {
		delete(out.Header, "Upgrade")
		delete(out.Header, "Connection")
	}
	if out.Body != nil {
		x.body.source, out.Body = out.Body, &x.body
	}

	trusted := x.trusts(r.In.RemoteAddr)
	if trusted {
		out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	}
	for name := range out.Header {
		if !trusted && isForwarding(name) || x.route.Header != "" && cgiName(name) == cgiName(x.route.Header) {
			delete(out.Header, name)
		}
	}
	if name := x.route.Header; name != "" {
		out.Header[name] = r.In.Header[name] // even if Connection names it, since another gateway may route by it
	}
	r.SetXForwarded()
	for _, name := range [...]string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := r.In.Header[name]; trusted && values != nil {
			out.Header[name] = values
		}
	}

	if x.prefix != "" && x.route.StripPath {
		out.URL.Path, _ = url.PathUnescape(x.rest) // it is the end of a path that was parsed
		out.URL.RawPath = x.rest
		out.Header.Set("X-Forwarded-Prefix", out.Header.Get("X-Forwarded-Prefix")+x.prefix)
	}
}

// isForwarding is true of the headers in which a proxy tells of its client.
func isForwarding(name string) bool {
	if name == "" || name[0] != 'X' {
		return false
	}
	name = cgiName(name)
	return strings.HasPrefix(name, "x-forwarded-") || name == "x-real-ip"
}

// cgiName folds a header's name as CGI and its heirs do, to whom an underscore is a dash.
func cgiName(name string) string { return strings.ReplaceAll(strings.ToLower(name), "_", "-") }

func (x *exchange) trusts(remote string) bool {
	if len(x.settings.TrustedProxies) == 0 {
		return false
	}
	peer, err := netip.ParseAddrPort(remote)
	return err == nil && slices.ContainsFunc(x.settings.TrustedProxies, func(network netip.Prefix) bool { return network.Contains(peer.Addr().Unmap()) })
}

// RoundTrip implements http.RoundTripper.
func (x *exchange) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := x.deliver(r)
	if err != nil {
		return nil, err
	}
	if x.route.Header != "" {
		response.Header.Add("Vary", x.route.Header)
	}
	if response.Header["Content-Type"] == nil {
		x.w.Header()["Content-Type"] = nil // or the server would guess one
	}
	if x.body.pending() && r.ProtoMajor == 1 {
		// The process answers while it is still reading. It may never finish, and
		// what it leaves must not be taken for the client's next request.
		_ = http.NewResponseController(x.w).EnableFullDuplex() // which HTTP/1 supports
		x.w.Header().Set("Connection", "close")
	}
	return response, nil
}

func (x *exchange) refuse(w http.ResponseWriter, r *http.Request, err error) {
	reason := wake.ReasonOf(err)
	visitOf(r.Context()).refused(reason)
	if reason.Status() >= http.StatusTooManyRequests && r.Context().Err() == nil && x.complaints.Allow() {
		x.log.Printf("%q: %d %q", x.target.id, reason.Status(), err)
	}
	if r.ContentLength != 0 && r.ProtoMajor == 1 {
		// The server would otherwise wait, for as long as it takes, for a body that nobody wants.
		w.Header().Set("Connection", "close")
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(x.settings.HeaderTimeout))
	}
	reason.Refuse(w)
}

// buffers spares each response the allocation of one.
type buffers struct{ free sync.Pool }

type buffer = [32 << 10]byte

func (b *buffers) Get() []byte {
	if used, ok := b.free.Get().(*buffer); ok {
		return used[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.free.Put((*buffer)(used)) }
