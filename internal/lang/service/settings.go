package service

import (
	"cmp"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// setting checks a block that may appear once in all the files, and returns its keys.
func (l *loader) setting(block *hclsyntax.Block) hclsyntax.Attributes {
	if first, repeated := l.settings[block.Type]; repeated {
		l.Duplicate(block.TypeRange, first, block.Type+" block")
	} else {
		l.settings[block.Type] = block.TypeRange
	}
	l.NoLabel(block)
	l.Allow(block.Body, keys.ServiceFile.Block(block.Type))
	return block.Body.Attributes
}

func (l *loader) access(block *hclsyntax.Block) {
	l.setting(block)
	l.config.AccessGroup = l.account(l.Require(block, "group", `"web"`))
}

// account reads the name or number of a user or group. Whether it exists is
// the daemon's question: a file may be checked on another host.
func (l *loader) account(attribute *hclsyntax.Attribute) string {
	name, ok := l.String(attribute)
	if ok && (name == "" || strings.ContainsRune(name, ':') || strings.ContainsFunc(name, unicode.IsControl)) {
		l.Addf(attribute.Expr.Range(), "%q is not the name or number of a %s", name, attribute.Name)
	}
	return name
}

func (l *loader) events(block *hclsyntax.Block) {
	written := l.setting(block)
	if servers, ok := l.String(written["nats_url"]); ok {
		l.config.Events.NATSURL = servers
		if slices.ContainsFunc(strings.Split(servers, ","), isNotNATS) {
			// The URL may hold a password, so the message leaves it out.
			l.Addf(written["nats_url"].Expr.Range(), "nats_url is not the URL of a NATS server").
				Hint = "write it like nats://127.0.0.1:4222, with commas between several"
		}
	}
	if prefix, ok := l.String(written["subject_prefix"]); ok {
		l.config.Events.SubjectPrefix = prefix
		reserved := func(r rune) bool { return r == '*' || r == '>' || unicode.IsSpace(r) || unicode.IsControl(r) }
		if slices.Contains(strings.Split(prefix, "."), "") || strings.ContainsFunc(prefix, reserved) {
			l.Addf(written["subject_prefix"].Expr.Range(), "%q is not a NATS subject", prefix).
				Hint = "join words with dots, as in prod.holdfast, with no spaces, * or >"
		}
	}
}

func isNotNATS(server string) bool {
	parsed, err := url.Parse(strings.TrimSpace(server))
	return err != nil || parsed.Host == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, parsed.Scheme)
}

func (l *loader) callbacks(block *hclsyntax.Block) {
	l.setting(block)
	l.config.Callbacks.Listen = l.listen(block, "127.0.0.1:8443")
	l.config.Callbacks.TLSCert, l.config.Callbacks.TLSKey = l.certificate(block)
}

func (l *loader) metrics(block *hclsyntax.Block) {
	l.setting(block)
	l.config.MetricsListen = l.listen(block, "127.0.0.1:9466")
}

func (l *loader) listen(block *hclsyntax.Block, example string) string {
	return l.address(l.Require(block, "listen", strconv.Quote(example)), example)
}

func (l *loader) address(attribute *hclsyntax.Attribute, example string) string {
	address, ok := l.String(attribute)
	_, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); ok && err != nil {
		l.Addf(attribute.Expr.Range(), "%s %q is not HOST:PORT", attribute.Name, address).Hint = "write it like " + example
	}
	return address
}

// certificate returns the paths in tls_cert and tls_key, both or neither.
func (l *loader) certificate(block *hclsyntax.Block) (cert, key string) {
	if written := block.Body.Attributes; written["tls_cert"] == nil && written["tls_key"] == nil {
		return "", ""
	}
	cert, _ = l.String(l.Require(block, "tls_cert", `"cert.pem"`))
	key, _ = l.String(l.Require(block, "tls_key", `"key.pem"`))
	return hclfile.Resolve(l.dir, cert), hclfile.Resolve(l.dir, key)
}

func (l *loader) flows(block *hclsyntax.Block) {
	written := l.setting(block)
	l.config.FlowRetention = cmp.Or(l.Duration(written["retention"]), l.config.FlowRetention)
	if name, ok := l.String(written["store"]); ok {
		l.config.FlowStore.Backend = name
		if choices := keys.Flows.Key("store").Values; !slices.Contains(choices, name) {
			l.Addf(written["store"].Expr.Range(), "unknown store %q", name).Hint = l.Suggest(name, slices.Values(choices))
		}
	}
	if location, ok := l.String(written["location"]); ok {
		l.config.FlowStore.Location = filepath.Clean(hclfile.Resolve(l.dir, location))
		if location == "" || l.config.FlowStore.Backend == "memory" {
			l.Addf(written["location"].Expr.Range(), `location must name the folder of a "file" store`).Hint = "give a folder, or remove the key"
		}
	}
}
