package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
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

// proxy is the gateway's handler. It is not an httputil.ReverseProxy, which loses
// a request's trailers and the bytes that come with an upgrade, sends interim
// answers to HTTP/1.0, and either holds an answer back or flushes every one.
type proxy struct {
	// serving ends when all that is open is to be cut.
	serving  context.Context
	settings atomic.Pointer[settings]
	// stopping is set when a drain begins, and handBack ends waitingForPeers a while later.
	stopping        atomic.Bool
	waitingForPeers context.Context
	handBack        context.CancelFunc

	pool   *pool
	peers  *peers
	vigils vigils
	// open counts requests, of which HTTP/2 brings many on one connection.
	open    atomic.Int64
	buffers buffers
	// continueTime is how long a process has to say whether it wants a body. Many
	// never say, and a client that waits for that would wait for ever.
	continueTime time.Duration
	// Strangers cause what is logged, so complaints bounds it.
	log        *log.Logger
	complaints *rate.Limiter
}

func newProxy(serving context.Context, ensure ensurer, logger *log.Logger) *proxy {
	p := &proxy{
		serving: serving, pool: newPool(ensure), peers: newPeers(), continueTime: time.Second,
		log: logger, complaints: rate.NewLimiter(1, 30),
	}
	p.waitingForPeers, p.handBack = context.WithCancel(serving)
	return p
}

// visit is what became of a request, beside its match and its answer.
type visit struct {
	// reason is empty unless the gateway itself refused the request.
	reason wake.Reason
	// waking is the time for which the request waited for a new connection to its process.
	waking time.Duration
	// upgraded is set if the connection has left HTTP, and spliced has the bytes that passed from then on.
	upgraded bool
	spliced  struct{ received, sent int64 }
}

// exchange is one request on its way.
type exchange struct {
	*proxy
	match
	settings *settings
	w        http.ResponseWriter
	in       *http.Request
	body     requestBody
	presence presence
	// trusted is true if the client is one of the trusted_proxies, and expects if it waits for 100 Continue.
	trusted, expects bool
	visit
	// out is the request that the process is to get, and response the answer to it.
	out      *http.Request
	response *http.Response

	// These are parts of the outbound request, which are here to spare allocations.
	url   url.URL
	trace httptrace.ClientTrace
	told  [4]string
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) { p.newExchange(w, r).serve() }

func (p *proxy) newExchange(w http.ResponseWriter, r *http.Request) *exchange {
	return &exchange{proxy: p, settings: p.settings.Load(), w: w, in: r}
}

func (x *exchange) serve() {
	r := x.in
	x.trusted = x.settings.trusts(r.RemoteAddr)
	if r.ContentLength != 0 {
		x.body.source = r.Body
		x.body.w = x.w
		defer x.dropBody()
	}
	var err error
	normalizeTarget(r)
	x.match, err = find(x.settings.routes, r)
	if err == nil {
		err = x.checkHop()
	}
	defer x.open.Add(-1)
	if open := x.open.Add(1); err == nil && open > int64(x.settings.MaxConnections) {
		err = fmt.Errorf("%w: %d requests are open; see max_connections", wake.Overloaded, open-1)
	}
	left, limited := forwardsLeft(r)
	switch {
	case isAboutServer(r) && errors.Is(err, wake.NoRoute), err == nil && limited && left == 0:
		x.answerAsRecipient()
	case err != nil:
		x.refuse(r.Context(), err)
	case x.prefix != "" && x.rest == "" && x.route.StripPath:
		x.redirectToDirectory()
	default:
		x.relay()
	}
}

func (x *exchange) relay() {
	ctx := x.presence.begin(x.in, &x.body)
	defer x.presence.end()
	if x.in.ContentLength < 0 || x.in.ContentLength > backlog {
		x.presence.watch(false) // since the process may be slow to take it
	}
	x.trace.Got1xxResponse = x.relayInterim
	x.out = x.outbound(httptrace.WithClientTrace(ctx, &x.trace))
	err := x.deliver(ctx)
	switch response := x.response; {
	case err != nil:
	case response.StatusCode == http.StatusSwitchingProtocols:
		err = x.upgrade(ctx, response)
	case response.StatusCode < http.StatusOK:
		err = errors.Join(fmt.Errorf("%w: %d is not a status", wake.NoAnswer, response.StatusCode), response.Body.Close())
	default:
		x.answer(response)
	}
	if err != nil {
		x.refuse(ctx, err)
	}
}

// deliver sets x.response, unless it fails. A request from another gateway goes no further than this host.
func (x *exchange) deliver(ctx context.Context) error {
	if x.in.Header[hopHeader] == nil {
		return x.peers.follow(ctx, x, x.target, x.settings.WakeTimeout)
	}
	err := x.tryHere(ctx, x.target, x.settings.WakeTimeout)
	if err == nil {
		return nil
	}
	if mark := markFor(err); mark != "" {
		x.ownAnswer().Set(hopHeader, mark)
	}
	return err
}

func (x *exchange) tryHere(_ context.Context, t target, limit time.Duration) (err error) {
	dial := func(ctx context.Context, b *backend) (*link, error) { return x.dial(ctx, b, limit) }
	retryReads := x.route.RetryReads && x.in.Header.Get(hopHeader) != hopAgain
	x.response, err = x.pool.roundTrip(t, x.out, &x.body, dial, retryReads) //nolint:bodyclose // relay does.
	if err == nil {
		delete(x.response.Header, hopHeader)
	}
	return err
}

// dial gets a link for a request, which may have to wait for its process to wake.
func (x *exchange) dial(ctx context.Context, b *backend, limit time.Duration) (l *link, err error) {
	began := time.Now()
	defer func() { x.waking += time.Since(began) }()
	x.presence.watch(true)
	defer x.presence.confirm()
	maxWaiting := x.settings.MaxWaiting
	dial := func(ctx context.Context, b *backend) (*link, error) { return b.dial(ctx, limit, maxWaiting) }
	switch {
	case x.showsPages() && x.mayReload():
		return x.vigils.await(ctx, b, dial)
	case x.in.Header[hopHeader] == nil:
		return dial(ctx, b)
	}
	err = x.untilHandBack(ctx, func(ctx context.Context) (err error) {
		l, err = dial(ctx, b)
		return err
	})
	return l, err
}

// dropBody disposes of whatever the client is still sending.
func (x *exchange) dropBody() {
	x.body.abandon()
	if client := clientOf(x.in); client != nil && x.body.pending() {
		client.lingers.Store(true)
	}
}

// ownAnswer prepares an answer that the gateway gives itself, and returns its header.
func (x *exchange) ownAnswer() http.Header {
	x.presence.answer()
	x.closeIfStopping(x.w.Header())
	if x.body.source != nil && x.in.ProtoMajor == 1 {
		x.w.Header().Set("Connection", "close")
	}
	return x.w.Header()
}

// redirectToDirectory adds the slash without which the page's relative links would leave the instance.
func (x *exchange) redirectToDirectory() {
	location := x.prefix + "/"
	// Anything but a plain path could lead to another site.
	if outer := escapeStrays(x.outerPrefix()); strings.HasPrefix(outer, "/") && !strings.HasPrefix(outer, "//") && !strings.Contains(outer, "?") {
		location = outer + location
	}
	if query := x.in.URL.RawQuery; query != "" {
		location += "?" + escapeStrays(query)
	}
	x.ownAnswer().Set("Location", location)
	x.w.WriteHeader(http.StatusPermanentRedirect)
}

// answerAsRecipient answers an OPTIONS or a TRACE that is to go no further.
func (x *exchange) answerAsRecipient() {
	header := x.ownAnswer()
	if x.in.Method != http.MethodTrace {
		x.w.WriteHeader(http.StatusOK)
		return
	}
	// Any other field might hold a secret.
	echo := http.Header{"Host": {x.in.Host}, "Max-Forwards": {"0"}, "Via": x.in.Header["Via"]}
	header.Set("Content-Type", "message/http")
	fmt.Fprintf(x.w, "TRACE %s %s\r\n", x.in.URL.RequestURI(), x.in.Proto)
	_ = echo.Write(x.w) // a client that has gone needs no answer
	fmt.Fprint(x.w, "\r\n")
}

func (x *exchange) refuse(ctx context.Context, err error) {
	reason := wake.ReasonOf(err)
	x.reason = reason
	routine := reason == wake.Waking || x.in.Header[hopHeader] != nil && isRoutine(err)
	if reason.Status() >= http.StatusTooManyRequests && !routine && ctx.Err() == nil && x.complaints.Allow() {
		x.log.Printf("%q: %d %q", x.target.id, reason.Status(), err)
	}
	x.ownAnswer()
	if x.showsPages() {
		x.showPage(reason)
	} else {
		reason.Refuse(x.w)
	}
}
