package service

import (
	"cmp"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// TCP is a tcp block: a route for whole connections, with no Path and no Header.
// With a Host, which fits the server name, the gateway ends TLS.
type TCP struct {
	Route
	Listen string
	// ID is the block's one ID, or empty if the server name has the instance.
	ID string
	// Existing forbids starting an ID that has never run, unless CreatePerMinute allows one.
	Existing bool
	// TLSCert and TLSKey are set if Host is, and may be the gateway's.
	TLSCert, TLSKey string
	ALPN            []string
	// InFleet is true if the service's IDs may be on any host of a fleet.
	InFleet bool
}

// EndsTLS reports whether clients begin with a TLS handshake.
func (t *TCP) EndsTLS() bool { return t.Host != Shape{} }

func (l *loader) tcp(block *hclsyntax.Block, g *Gateway) *TCP {
	l.Allow(block.Body, keys.TCP)
	written, problems := block.Body.Attributes, l.Count()
	t := &TCP{
		Route:  Route{Host: l.host(written["host"]), Instances: l.pattern(written["instance_pattern"]), block: block},
		Listen: l.listen(block, "127.0.0.1:6379"),
		ALPN:   l.alpn(written["alpn"]),
	}
	t.Service, _ = l.Label(block)
	l.checkPath(written["tls_cert"])
	l.checkPath(written["tls_key"])
	t.TLSCert, t.TLSKey = l.certificate(block)
	if t.EndsTLS() && t.TLSCert == "" {
		t.TLSCert, t.TLSKey = g.TLSCert, g.TLSKey
	}
	if !t.HasInstance() {
		t.ID = l.oneID(t.Service, written["instance"])
	}
	create, given := l.Bool(written["create"])
	t.Existing = t.HasInstance() || given && !create
	perMinute := l.positive(written["create_per_minute"], 60)
	if create && t.HasInstance() {
		t.CreatePerMinute = perMinute
	}
	if l.Count() > problems {
		return t
	}

	title, forTLS := l.Text(block.DefRange()), cmp.Or(written["tls_cert"], written["alpn"])
	switch {
	case t.HasInstance() && written["instance"] != nil:
		l.Addf(block.DefRange(), "%s names the instance twice", title).Hint = "remove instance, or take {instance} out of host"
	case !t.EndsTLS() && forTLS != nil:
		l.Addf(forTLS.NameRange, "%s does nothing without host, since only then does the gateway end TLS", forTLS.Name).
			Hint = `add one, as in host = "db.example.com"`
	case t.EndsTLS() && t.TLSCert == "":
		l.Addf(written["host"].NameRange, "host is matched against the server name of TLS, and there is no certificate").
			Hint = "add tls_cert and tls_key, to this block or to the gateway"
	default:
		l.checkSharing(t, g)
	}
	return t
}

func (l *loader) oneID(service string, attribute *hclsyntax.Attribute) string {
	instance, ok := l.String(attribute)
	if !ok {
		return service
	}
	switch {
	case instance == "":
		l.Addf(attribute.Expr.Range(), "instance is empty").Hint = "remove the key to wake the service's own ID"
	case strings.Contains(instance, placeholder):
		l.Addf(attribute.Expr.Range(), "instance is one fixed name").Hint = `to let clients choose it, write host = "{instance}.db.example.com"`
	}
	id, err := ident.Parse(service + "@" + instance)
	l.Check(attribute.Expr.Range(), err)
	return id
}

func (l *loader) alpn(attribute *hclsyntax.Attribute) []string {
	names, ok := l.Strings(attribute)
	const longest = 255 // A name's length is one byte of the handshake.
	if ok && (len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return name == "" || len(name) > longest })) {
		l.Addf(attribute.Expr.Range(), "alpn must list protocols, each of 1 to %d bytes", longest).Hint = `write it like ["h2"], or remove the key`
	}
	return names
}

// checkSharing refuses a block whose connections could not be told from another's.
func (l *loader) checkSharing(t *TCP, g *Gateway) {
	at := t.block.Body.Attributes["listen"].Expr.Range()
	if sameAddress(t.Listen, g.Listen) || sameAddress(t.Listen, g.MetricsListen) {
		l.Addf(at, "the gateway serves HTTP on %s", t.Listen).Hint = "choose another port"
		return
	}
	for _, other := range g.TCP {
		switch {
		case other.Listen != t.Listen:
			continue
		case other.Host == t.Host:
			l.Duplicate(t.block.DefRange(), other.block.DefRange(), "tcp block for these connections")
		case !other.EndsTLS() || !t.EndsTLS():
			l.Addf(at, "%s listens on %s too", l.Text(other.block.DefRange()), t.Listen).Hint = "choose another port, or give each of the two a host"
		default:
			continue
		}
		return
	}
}

// sameAddress is false for the port 0, with which each listener gets a port of its own.
func sameAddress(a, b string) bool { return a != "" && a == b && !strings.HasSuffix(a, ":0") }

// checkTCP joins a tcp block to its service.
func (l *loader) checkTCP(t *TCP) {
	l.checkRoute(&t.Route)
	declared := l.config.templates[t.Service]
	if declared == nil {
		return
	}
	t.InFleet = l.config.Fleet != nil && declared.fixed.Scope == "fleet"
	// The default pattern is there for strangers' text, and does not bind the file's author.
	written := t.block.Body.Attributes
	_, instance, _ := strings.Cut(t.ID, "@")
	if instance == "" || written["instance"] == nil || cmp.Or(written["instance_pattern"], declared.keys["instance_pattern"]) == nil {
		return
	}
	if _, allowed := t.Instances.ID(t.Service, instance); !allowed {
		l.Addf(written["instance"].Expr.Range(), "instance %q does not match instance_pattern", instance).
			Hint = "choose another, or give this block a pattern that admits it"
	}
}
