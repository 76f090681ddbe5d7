package service

import (
	"cmp"
	"net/textproto"
	"regexp"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

const (
	placeholder  = "{instance}"
	dnsLabel     = `[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?`
	alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
)

// Route says which requests are a service's. At most one of Host, Path and
// Header names the instance; with none, the ID is the service's bare name.
type Route struct {
	Service string
	// Host is in lower case. Path begins with a slash, and has lost its last one.
	Host, Path Shape
	// Header is in its canonical form.
	Header    string
	StripPath bool
	Instances Pattern
	// CreatePerMinute is 0 unless instances that have never run may be started.
	CreatePerMinute int
	RetryReads      bool
	// Template is the text of the file that waiting_page names, if it names one.
	WaitingPage bool
	Template    string

	block *hclsyntax.Block
}

// Shape is a text in which an instance may stand. The zero Shape fits anything.
type Shape struct {
	Before, After string
	HasInstance   bool
}

// HasInstance reports whether requests name an instance.
func (r *Route) HasInstance() bool { return r.Host.HasInstance || r.Path.HasInstance || r.Header != "" }

// SameRequests reports whether two routes fit just the same requests.
func (r *Route) SameRequests(other *Route) bool {
	return r.Host == other.Host && r.Path == other.Path && r.Header == other.Header
}

// Matches says which requests fit the route, in the words of its block.
func (r *Route) Matches() string {
	text := r.Host.text() + r.Path.text()
	if r.Header != "" {
		text += " " + r.Header + ": " + placeholder
	}
	return cmp.Or(strings.TrimSpace(text), "/")
}

func (s Shape) text() string {
	if s.HasInstance {
		return s.Before + placeholder + s.After
	}
	return s.Before
}

// Pattern says which instances a stranger may name.
type Pattern struct{ whole *regexp.Regexp }

// ID returns the ID of an instance of a service, if the instance is allowed.
func (p Pattern) ID(service, instance string) (string, bool) {
	// What is matched must be what is run, so another spelling of an ID will not do.
	id := service + "@" + instance
	canonical, err := ident.Parse(id)
	return id, err == nil && canonical == id && instance != "" && p.whole.MatchString(instance)
}

// Instances returns the instance_pattern of a service, and whether there is such a service.
func (c *Config) Instances(name string) (Pattern, bool) {
	pattern, declared := c.patterns[name]
	return pattern, declared
}

func (l *loader) pattern(attribute *hclsyntax.Attribute) Pattern {
	text, ok := l.String(attribute)
	if !ok {
		return Pattern{}
	}
	// Alone first, since "a)|(b" would compile only between the anchors, and escape them.
	whole, err := regexp.Compile(text)
	if err == nil {
		whole, err = regexp.Compile(`^(?:` + text + `)$`)
	}
	if err != nil {
		l.Addf(attribute.Expr.Range(), "instance_pattern is not a regular expression: %s", strings.TrimPrefix(err.Error(), "error parsing regexp: ")).
			Hint = `write it like "[a-z0-9_]{1,32}"`
	}
	return Pattern{whole}
}

func (l *loader) route(block *hclsyntax.Block, earlier []*Route) *Route {
	l.Allow(block.Body, keys.Route)
	written, problems := block.Body.Attributes, l.Count()
	r := &Route{
		Host: l.host(written["host"]), Path: l.path(written["path"]), Header: l.header(written["header"]),
		Instances: l.pattern(written["instance_pattern"]), block: block,
	}
	r.Service, _ = l.Label(block)
	strip, given := l.Bool(written["strip_path"])
	r.StripPath = strip || !given
	r.RetryReads, _ = l.Bool(written["retry_reads"])
	r.WaitingPage, r.Template = l.waitingPage(written["waiting_page"])
	perMinute := l.positive(written["create_per_minute"], 60)
	if create, _ := l.Bool(written["create"]); create {
		r.CreatePerMinute = perMinute
	}

	same := slices.IndexFunc(earlier, r.SameRequests)
	switch {
	case l.Count() > problems:
	case written["host"] == nil && written["path"] == nil && written["header"] == nil:
		l.Addf(block.DefRange(), "%s has no host, path or header", l.Text(block.DefRange())).Hint = `add one, as in host = "{instance}.localhost"`
	case r.Host.HasInstance && r.Path.HasInstance, r.Header != "" && (r.Host.HasInstance || r.Path.HasInstance):
		l.Addf(block.DefRange(), "%s names the instance twice", l.Text(block.DefRange())).Hint = "take it from one of host, path and header"
	case same >= 0:
		l.Duplicate(block.DefRange(), earlier[same].block.DefRange(), "route for these requests")
	case !r.HasInstance() && r.CreatePerMinute > 0:
		l.Addf(written["create"].NameRange, "this route names no instance to create").Hint = "put {instance} in its host or path, or remove create"
	}
	return r
}

// shapeOf also says whether all but the instance is letters, digits and punctuation.
func shapeOf(text, punctuation string) (shape Shape, plain bool) {
	shape.Before, shape.After, shape.HasInstance = strings.Cut(text, placeholder)
	return shape, strings.Trim(shape.Before+shape.After, alphanumeric+punctuation) == ""
}

func (l *loader) host(attribute *hclsyntax.Attribute) Shape {
	text, ok := l.String(attribute)
	shape, plain := shapeOf(strings.TrimSuffix(text, "."), ".-_")
	if ok && (!plain || shape == Shape{}) {
		l.Addf(attribute.Expr.Range(), "host %q is not a host name with at most one {instance}", text).
			Hint = `write it like "{instance}.example.com", in ASCII and with no scheme or port`
	}
	shape.Before, shape.After = strings.ToLower(shape.Before), strings.ToLower(shape.After)
	return shape
}

func (l *loader) path(attribute *hclsyntax.Attribute) Shape {
	text, ok := l.String(attribute)
	shape, plain := shapeOf(strings.TrimSuffix(text, "/"), "/.-_~@")
	odd := func(segment string) bool { return segment == "" || segment == "." || segment == ".." }
	if ok && (!plain || !strings.HasPrefix(text, "/") || slices.ContainsFunc(strings.Split(strings.TrimSuffix(text, "/"), "/")[1:], odd) ||
		shape.After != "" && shape.After[0] != '/') {
		l.Addf(attribute.Expr.Range(), "path %q is not a plain path with at most one {instance}, at the end of a segment", text).
			Hint = `write it like "/app/{instance}/"`
	}
	return shape
}

func (l *loader) header(attribute *hclsyntax.Attribute) string {
	name, ok := l.String(attribute)
	if ok && (name == "" || strings.Trim(name, alphanumeric+"-_") != "" || strings.EqualFold(name, "Host")) {
		l.Addf(attribute.Expr.Range(), "%q is not the name of a header that can hold an instance", name).
			Hint = `write it like "X-Tenant"; for the host, use host = "{instance}.example.com"`
	}
	return textproto.CanonicalMIMEHeaderKey(name)
}

// checkRoutes joins the routes to their services, which may be in other files.
func (l *loader) checkRoutes() {
	l.config.patterns = map[string]Pattern{}
	usual := Pattern{regexp.MustCompile(`^` + dnsLabel + `$`)}
	for name, t := range l.config.templates {
		l.config.patterns[name] = cmp.Or(l.pattern(t.keys["instance_pattern"]), usual)
	}
	if l.config.Gateway == nil {
		return
	}
	for _, r := range l.config.Gateway.Routes {
		l.checkRoute(r)
	}
	for _, t := range l.config.Gateway.TCP {
		l.checkTCP(t)
	}
}

func (l *loader) checkRoute(r *Route) {
	r.Instances = cmp.Or(r.Instances, l.config.patterns[r.Service])
	switch t := l.config.templates[r.Service]; {
	case r.Service == "":
	case t == nil:
		l.Addf(r.block.LabelRanges[0], "unknown service %q", r.Service).Hint = l.Suggest(r.Service, slices.Values(l.config.Names()))
	case r.CreatePerMinute > 0 && r.HasInstance() && t.fixed.MaxInstances == 0:
		l.Addf(r.block.Body.Attributes["create"].NameRange, "create would let anyone start any number of processes").
			Hint = "give the service a limit, as in max_instances = 100"
	}
}
