package gateway

import (
	"context"
	"iter"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// outbound is the request that the process is to get.
func (x *exchange) outbound(ctx context.Context) *http.Request {
	in := x.in
	x.url = url.URL{Scheme: "http", Host: "localhost", Path: in.URL.Path, RawPath: in.URL.RawPath, RawQuery: in.URL.RawQuery, ForceQuery: in.URL.ForceQuery}
	out := http.Request{Method: in.Method, URL: &x.url, ProtoMajor: 1, ProtoMinor: 1, Host: in.Host, Header: make(http.Header, len(in.Header)+5)}
	x.copyFields(out.Header, in.Header)
	if name := x.route.Header; name != "" {
		out.Header[spelling(name)] = in.Header[name] // even if Connection names it, since another gateway may route by it
	}
	if out.Header["User-Agent"] == nil {
		out.Header["User-Agent"] = nil // or the transport would give its own
	}
	x.tellOfClient(out.Header)
	if left, limited := forwardsLeft(in); limited {
		out.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	}
	if x.prefix != "" && x.route.StripPath {
		x.url.Path, _ = url.PathUnescape(x.rest) // it is the end of a path that was parsed
		x.url.RawPath = x.rest
		out.Header.Set("X-Forwarded-Prefix", x.outerPrefix()+x.prefix)
	}

	if in.ProtoAtLeast(1, 1) && hasToken(in.Header["Te"], "trailers") {
		out.Header.Set("Te", "trailers")
		out.Header.Set("Connection", "TE")
	}
	if offer := upgradeOffer(in); offer != nil {
		delete(out.Header, "Te")
		out.Header.Set("Connection", "Upgrade")
		out.Header["Upgrade"] = offer
	}
	if x.body.source != nil {
		x.attachBody(&out)
	}
	return out.WithContext(ctx)
}

func (x *exchange) attachBody(out *http.Request) {
	out.Body = &x.body
	out.ContentLength = x.in.ContentLength
	if out.Header["Upgrade"] != nil {
		x.body.sent = newFlag()
	}
	if x.expects = expectsContinue(x.in); x.expects {
		x.body.atFirstRead = x.sayContinue
		// Another gateway adds an expectation of its own, which is not for the process.
		if hop := x.in.Header.Get(hopHeader); hop == "" || hop == hopContinue {
			out.Header.Set("Expect", "100-continue")
			x.body.wanted = newFlag()
		}
	}
	if x.in.ContentLength < 0 || len(x.in.Trailer) > 0 {
		trailer := http.Header{}
		x.copyFields(trailer, x.in.Trailer) // the names, for now
		x.body.atEnd = func() { x.copyFields(trailer, x.in.Trailer) }
		out.Trailer = trailer
		out.ContentLength = -1
		out.TransferEncoding = []string{"chunked"}
	}
}

// copyFields copies those of a request's headers or trailers that the process may believe.
func (x *exchange) copyFields(to, from http.Header) {
	connection, routing := x.in.Header["Connection"], x.route.Header
	for name, values := range from {
		switch {
		case isHopByHop(name, connection), name == "Expect", name == "Content-Length", name == hopHeader, name == idHeader:
		case !x.trusted && isForwarding(name):
		case len(name) == len(routing) && cgiName(name) == cgiName(routing):
		default:
			to[spelling(name)] = values
		}
	}
}

func (x *exchange) tellOfClient(header http.Header) {
	in := x.in
	address, _, _ := net.SplitHostPort(in.RemoteAddr) // which is that of a TCP connection
	scheme := "http"
	if in.TLS != nil {
		scheme = "https"
	}
	x.told = [...]string{address, in.Host, scheme, appended(header["Via"], via(in))}
	if x.trusted {
		x.told[0] = appended(in.Header["X-Forwarded-For"], address)
	}
	for i, name := range [...]string{"X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "Via"} {
		header[name] = x.told[i : i+1 : i+1]
	}
	for _, name := range [...]string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values := in.Header[name]; x.trusted && values != nil {
			header[name] = values
		}
	}
}

// via is the gateway's entry in Via, which has the version that it was spoken to in.
func via(r *http.Request) string {
	switch {
	case r.ProtoMajor == 2:
		return "2 holdfast"
	case r.ProtoMinor == 0:
		return "1.0 holdfast"
	}
	return "1.1 holdfast"
}

// appended is a list on one line, since many programs read only one.
func appended(lines []string, last string) string {
	if len(lines) == 0 {
		return last
	}
	return strings.Join(lines, ", ") + ", " + last
}

// outerPrefix is the path that a trusted proxy has taken off the request, without a final slash.
func (x *exchange) outerPrefix() string {
	if !x.trusted {
		return ""
	}
	return strings.TrimRight(x.in.Header.Get("X-Forwarded-Prefix"), "/")
}

// forwardsLeft reads Max-Forwards, which counts only for two methods (RFC 9110, section 7.6.2).
func forwardsLeft(r *http.Request) (left uint64, limited bool) {
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return 0, false
	}
	left, err := strconv.ParseUint(r.Header.Get("Max-Forwards"), 10, 64)
	return left, err == nil
}

// upgradeOffer is the request's Upgrade header, or nil if there is none to pass on.
func upgradeOffer(r *http.Request) []string {
	offer := r.Header["Upgrade"]
	// HTTP/1.0 has no upgrades, and the end of a chunked body could not be kept ahead of the new protocol's bytes.
	if offer == nil || !r.ProtoAtLeast(1, 1) || r.ContentLength < 0 || !hasToken(r.Header["Connection"], "upgrade") {
		return nil
	}
	// After this upgrade the client's next requests, for any instance, would pass unseen.
	if strings.Contains(strings.ToLower(strings.Join(offer, ",")), "h2c") {
		return nil
	}
	return offer
}

// isHopByHop is true of a field that is about one connection, given the message's Connection header.
func isHopByHop(name string, connection []string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
		return true
	}
	return hasToken(connection, name)
}

// tokens yields the members of a header that is a list.
func tokens(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, rest := range lines {
			for rest != "" {
				var token string
				token, rest, _ = strings.Cut(rest, ",")
				if token = strings.TrimSpace(token); token != "" && !yield(token) {
					return
				}
			}
		}
	}
}

func hasToken(lines []string, wanted string) bool {
	for token := range tokens(lines) {
		if strings.EqualFold(token, wanted) {
			return true
		}
	}
	return false
}

// spelling undoes what net/http does to the names of RFC 6455, which some programs compare exactly.
func spelling(name string) string {
	if rest, ok := strings.CutPrefix(name, "Sec-Websocket-"); ok {
		return "Sec-WebSocket-" + rest
	}
	return name
}

// isForwarding is true of the headers in which a proxy tells of its client.
func isForwarding(name string) bool {
	if name == "" || name[0] != 'X' {
		return name == "Forwarded"
	}
	name = cgiName(name)
	return strings.HasPrefix(name, "x-forwarded-") || name == "x-real-ip"
}

// cgiName folds a header's name as CGI and its heirs do, to whom an underscore is a dash.
func cgiName(name string) string { return strings.ReplaceAll(strings.ToLower(name), "_", "-") }

func (s *settings) trusts(remote string) bool {
	if len(s.TrustedProxies) == 0 {
		return false
	}
	peer, err := netip.ParseAddrPort(remote)
	return err == nil && slices.ContainsFunc(s.TrustedProxies, func(network netip.Prefix) bool { return network.Contains(peer.Addr().Unmap()) })
}
