package service

import (
	"cmp"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Fleet is a fleet block. Its paths are absolute, and Name is empty unless the file sets it.
// A daemon stores it as JSON, all but its fencing.
type Fleet struct {
	Etcd         []string      `json:"etcd"`
	Name         string        `json:"name"`
	Gateway      string        `json:"gateway,omitempty"`
	Prefix       string        `json:"prefix"`
	CA           string        `json:"ca,omitempty"`
	Cert         string        `json:"cert,omitempty"`
	Key          string        `json:"key,omitempty"`
	User         string        `json:"user,omitempty"`
	PasswordFile string        `json:"password_file,omitempty"`
	Heartbeat    time.Duration `json:"heartbeat_ns"`
	FenceAfter   time.Duration `json:"-"`
	// FenceCommand is nil if there is none.
	FenceCommand func(host string) ([]string, error) `json:"-"`
}

func (l *loader) fleet(block *hclsyntax.Block) {
	written := l.setting(block)
	f := &Fleet{Prefix: "/holdfast/", Heartbeat: cmp.Or(l.Duration(written["heartbeat"]), 2*time.Second)}
	l.config.Fleet = f
	if f.Heartbeat < 50*time.Millisecond || f.Heartbeat > time.Minute {
		l.Addf(written["heartbeat"].Expr.Range(), "heartbeat must be from 50ms to 1min")
	}
	if name, ok := l.String(written["name"]); ok && l.Check(written["name"].Expr.Range(), ident.CheckHost(name)) {
		f.Name = name
	}
	if gateway, ok := l.String(written["gateway"]); ok {
		f.Gateway = l.origin(written["gateway"], gateway, "http://10.0.0.5:8080")
	}
	if prefix, ok := l.String(written["prefix"]); ok {
		if f.Prefix = strings.TrimSuffix(prefix, "/") + "/"; prefix == "" {
			l.Addf(written["prefix"].Expr.Range(), "prefix is empty").Hint = `write it like "/holdfast/", or remove the key`
		}
	}
	l.etcd(block, f)
	l.fence(block, f)
}

// origin checks a URL that has only a scheme, a host and a port. It may hold a
// password, so the message leaves it out.
func (l *loader) origin(attribute *hclsyntax.Attribute, text, example string) string {
	text = strings.TrimSuffix(text, "/")
	if parsed, err := url.Parse(text); err != nil || parsed.Hostname() == "" || text != "http://"+parsed.Host && text != "https://"+parsed.Host {
		l.Addf(attribute.Expr.Range(), "%s needs a URL with http or https, a host and a port, and nothing else", attribute.Name).Hint = "write it like " + example
	}
	return text
}

func (l *loader) etcd(block *hclsyntax.Block, f *Fleet) {
	const example = "https://10.0.0.1:2379"
	written := block.Body.Attributes
	urls, ok := l.Strings(l.Require(block, "etcd", `["`+example+`"]`))
	if ok && len(urls) == 0 {
		l.Addf(written["etcd"].Expr.Range(), "etcd names no member").Hint = "list each one's URL, like " + example
	}
	for _, text := range urls {
		f.Etcd = append(f.Etcd, l.origin(written["etcd"], text, example))
		if strings.HasPrefix(text, "http:") && (written["ca"] != nil || written["cert"] != nil) {
			l.Addf(written["etcd"].Expr.Range(), "an http URL would not use ca or cert").Hint = "write https"
		}
	}
	path := func(attribute *hclsyntax.Attribute) string {
		if text, ok := l.String(attribute); ok {
			return hclfile.Resolve(l.dir, text)
		}
		return ""
	}
	f.CA = path(written["ca"])
	if written["cert"] != nil || written["key"] != nil {
		f.Cert, f.Key = path(l.Require(block, "cert", `"cert.pem"`)), path(l.Require(block, "key", `"key.pem"`))
	}
	if written["user"] != nil || written["password_file"] != nil {
		f.User, _ = l.String(l.Require(block, "user", `"holdfast"`))
		f.PasswordFile = path(l.Require(block, "password_file", `"etcd.password"`))
	}
}

func (l *loader) fence(block *hclsyntax.Block, f *Fleet) {
	written, dir := block.Body.Attributes["fence_command"], l.dir
	if f.FenceAfter = l.Duration(block.Body.Attributes["fence_after"]); f.FenceAfter > 0 {
		l.Require(block, "fence_command", `["./power-off", host]`)
	}
	if written == nil {
		return
	}
	evaluate := func(report *hclfile.Report, host cty.Value) []string {
		command, ok := hclfile.Scope{Report: report, Context: &hcl.EvalContext{Variables: map[string]cty.Value{"host": host}}}.Command(written)
		if ok && strings.Contains(command[0], "/") {
			command[0] = hclfile.Resolve(dir, command[0])
		}
		return command
	}
	evaluate(l.Report, cty.UnknownVal(cty.String))
	f.FenceCommand = func(host string) ([]string, error) {
		var report hclfile.Report
		if command := evaluate(&report, cty.StringVal(host)); report.Count() == 0 {
			return command, nil
		}
		return nil, fmt.Errorf("cannot use fence_command for host %q: %s", host, report.Brief())
	}
}
