package flow

import (
	"cmp"
	"fmt"
	"net/url"
	"time"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// The defaults of gates, probes and waits.
const (
	defaultInterval = 5 * time.Second
	defaultTimeout  = 5 * time.Minute
)

// Probe is something to wait on. Exactly one of Command, HTTP and File is set.
type Probe struct {
	Name string
	Launch
	HTTP string
	// File is an absolute path.
	File string
	// Interval and Timeout are the defaults of the waits on it.
	Interval, Timeout time.Duration

	schema *schema
}

// Decode checks one reply against the schema, and drops the attributes that the
// schema does not name. An error names the attribute that does not fit.
func (p *Probe) Decode(reply []byte) (Value, error) {
	parsed, err := parseJSON(reply)
	if err != nil {
		return Value{}, fmt.Errorf("the reply of probe %q is not one JSON object: %w", p.Name, err)
	}
	value := fromJSON(parsed)
	if found := shapeOf(value); found != anObject {
		return Value{}, fmt.Errorf("the reply of probe %q is %s, not a JSON object", p.Name, found)
	}
	attributes, err := p.schema.conformFields(value, "")
	if err != nil {
		return Value{}, fmt.Errorf("the reply of probe %q does not fit its schema: %w", p.Name, err)
	}
	return Value{attributes}, nil
}

func (c *compiler) readProbe(block *hclsyntax.Block) {
	c.Allow(block.Body, keys.Probe)
	probe := &Probe{
		Interval: cmp.Or(c.Duration(c.constant(block, "interval")), defaultInterval),
		Timeout:  cmp.Or(c.Duration(c.constant(block, "timeout")), defaultTimeout),
		schema:   &schema{kind: anything},
	}
	if written := c.Require(block, "schema", "{ status = string }"); written != nil {
		if declared := readSchema(c.Report, written.Expr); declared.kind == anObject {
			probe.schema = declared
		} else if declared.kind != anything {
			c.Addf(written.Expr.Range(), "a schema must be an object").Hint = "write it like { status = string }"
		}
	}
	switch c.oneOf(block, "command", "http", "file") {
	case "command":
		run := action{dir: c.dir, command: c.constant(block, "command"), env: c.constant(block, "env"), cwd: c.constant(block, "cwd")}
		c.checkCommand(&run, c.Scope)
		probe.Launch = run.evaluate(c.Scope)
	case "http":
		c.refuse(block, "needs a command", "env", "cwd")
		probe.HTTP = c.readURL(c.constant(block, "http"))
	case "file":
		c.refuse(block, "needs a command", "env", "cwd")
		file := c.constant(block, "file")
		path, ok := c.String(file)
		if ok && path == "" {
			c.Addf(file.Expr.Range(), "file is empty").Hint = "give the path of a JSON file"
		}
		probe.File = hclfile.Resolve(c.dir, path)
	}
	if name, ok := c.declare(block); ok {
		probe.Name, c.probes[name] = name, probe
	}
}

func (c *compiler) readURL(attribute *hclsyntax.Attribute) string {
	text, ok := c.String(attribute)
	if parsed, err := url.Parse(text); ok && (err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https") {
		c.Addf(attribute.Expr.Range(), "http must be an http:// or https:// URL").Hint = "write it like http://127.0.0.1:8080/status"
	}
	return text
}
