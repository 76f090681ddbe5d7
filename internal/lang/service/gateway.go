package service

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// DefaultWakeTimeout is longer than a start and a stop with the default limits,
// and shorter than the minute after which most proxies give up.
const DefaultWakeTimeout = 45 * time.Second

// Gateway is the gateway block.
type Gateway struct {
	Listener
	// TLSCert and TLSKey are absolute paths, both set or neither.
	TLSCert, TLSKey           string
	TrustedProxies            []netip.Prefix
	WakeTimeout, DrainTimeout time.Duration
	MaxWaiting                int
	// Routes are in the order written.
	Routes []*Route
	TCP    []*TCP
	// AccessLog is an absolute path, or "-" for stdout, or empty.
	AccessLog     string
	MetricsListen string
}

// Listener is the part of a Gateway that is fixed once it listens.
type Listener struct {
	// Listen is empty for a gateway that has only tcp blocks.
	Listen                         string
	MaxConnections, MaxHeaderBytes int
	HeaderTimeout                  time.Duration
}

func (l *loader) gateway(block *hclsyntax.Block) {
	written := l.setting(block)
	g := &Gateway{
		Listener: Listener{
			Listen:         l.httpAddress(block),
			MaxConnections: l.positive(written["max_connections"], 4096),
			MaxHeaderBytes: l.positive(written["max_header_bytes"], 32<<10),
			HeaderTimeout:  cmp.Or(l.Duration(written["header_timeout"]), 10*time.Second),
		},
		TrustedProxies: l.networks(written["trusted_proxies"]),
		WakeTimeout:    cmp.Or(l.Duration(written["wake_timeout"]), DefaultWakeTimeout),
		DrainTimeout:   cmp.Or(l.Duration(written["drain_timeout"]), 30*time.Second),
		AccessLog:      l.accessLog(written["access_log"]),
		MetricsListen:  l.address(written["metrics_listen"], "127.0.0.1:9467"),
		MaxWaiting:     l.positive(written["max_waiting"], 1000),
	}
	g.TLSCert, g.TLSKey = l.certificate(block)
	for _, inner := range block.Body.Blocks {
		switch inner.Type {
		case "route":
			g.Routes = append(g.Routes, l.route(inner, g.Routes))
		case "tcp":
			g.TCP = append(g.TCP, l.tcp(inner, g))
		}
	}
	if sameAddress(g.MetricsListen, g.Listen) {
		l.Addf(written["metrics_listen"].Expr.Range(), "metrics_listen is the same as listen").Hint = "choose another port"
	}
	if len(block.Body.Blocks) == 0 {
		l.Addf(block.DefRange(), "gateway has no route").Hint = `add one, as in route "app" { host = "{instance}.localhost" }`
	}
	l.config.Gateway = cmp.Or(l.config.Gateway, g)
}

// httpAddress reads listen, which a gateway with only tcp blocks does not need.
func (l *loader) httpAddress(block *hclsyntax.Block) string {
	has := func(kind string) bool {
		return slices.ContainsFunc(block.Body.Blocks, func(inner *hclsyntax.Block) bool { return inner.Type == kind })
	}
	if block.Body.Attributes["listen"] == nil && has("tcp") && !has("route") {
		return ""
	}
	return l.listen(block, "127.0.0.1:8080")
}

func (l *loader) accessLog(attribute *hclsyntax.Attribute) string {
	path, ok := l.String(attribute)
	if !ok || path == "-" {
		return path
	}
	if l.checkPath(attribute) && strings.HasSuffix(path, "/") {
		l.Addf(attribute.Expr.Range(), "access_log %q is not the path of a file", path).Hint = `give one, or "-" for stdout, or remove the key`
	}
	return hclfile.Resolve(l.dir, path)
}

func (l *loader) positive(attribute *hclsyntax.Attribute, otherwise int) int {
	number, ok := l.Whole(attribute, math.MaxInt32)
	if ok && number == 0 {
		l.Addf(attribute.Expr.Range(), "%s must be at least 1", attribute.Name).Hint = "remove the key to get its default"
	}
	return cmp.Or(number, otherwise)
}

func (l *loader) networks(attribute *hclsyntax.Attribute) (networks []netip.Prefix) {
	texts, ok := l.Strings(attribute)
	if !ok {
		return nil
	}
	for _, text := range texts {
		if network, err := netip.ParsePrefix(text); err == nil {
			networks = append(networks, network)
		} else if address, err := netip.ParseAddr(text); err == nil {
			networks = append(networks, netip.PrefixFrom(address, address.BitLen()))
		} else {
			l.Addf(attribute.Expr.Range(), "%q is not an IP address or a CIDR range", text).Hint = `write it like "127.0.0.1" or "10.0.0.0/8"`
		}
	}
	return networks
}
