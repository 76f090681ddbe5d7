package flow

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// The defaults of gates, probes and waits.
const (
	defaultInterval = 5 * time.Second
	defaultTimeout  = 5 * time.Minute
)

// Probe is something to wait on. Exactly one of Command, HTTP and File is set,
// unless it is Live.
type Probe struct {
	Name string
	Launch
	// Live marks a probe whose keys use each or a step's value. They are then
	// keys of each wait on it, and come from that wait's Launch.
	Live bool
	// Interval and Timeout are the defaults of the waits on it.
	Interval, Timeout time.Duration

	schema *schema
	block  *hclsyntax.Block
	used   bool
}

// Decode checks one reply against the schema, and drops the attributes that the
// schema does not name. An error names the attribute that does not fit.
func (p *Probe) Decode(reply []byte) (Value, error) {
	value, err := eval.FromJSON(reply)
	if err != nil {
		return Value{}, fmt.Errorf("the reply of probe %q is not one JSON object: %w", p.Name, err)
	}
	if found := shapeOf(value); found != anObject {
		return Value{}, fmt.Errorf("the reply of probe %q is %s, not a JSON object", p.Name, found)
	}
	attributes, err := p.schema.conformFields(value, "")
	if err != nil {
		return Value{}, fmt.Errorf("the reply of probe %q does not fit its schema: %w", p.Name, err)
	}
	return valueOf(attributes), nil
}

func (c *compiler) readProbe(block *hclsyntax.Block) {
	c.Allow(block.Body, keys.Probe)
	probe := &Probe{
		Interval: cmp.Or(c.Duration(c.constant(block, "interval")), defaultInterval),
		Timeout:  cmp.Or(c.Duration(c.constant(block, "timeout")), defaultTimeout),
		schema:   &schema{kind: anything},
		block:    block,
	}
	if written := c.Require(block, "schema", "{ status = string }"); written != nil {
		if declared := readSchema(c.Report, written.Expr); declared.kind == anObject {
			probe.schema = declared
		} else if declared.kind != anything {
			c.Addf(written.Expr.Range(), "a schema must be an object").Hint = "write it like { status = string }"
		}
	}
	if does := c.oneOf(block, "command", "http", "file"); does == "http" || does == "file" {
		c.refuse(block, "needs a command", "env", "cwd")
	}
	for _, name := range probeKeys() {
		if attribute := block.Body.Attributes[name]; attribute != nil {
			usesEach := slices.ContainsFunc(attribute.Expr.Variables(), func(use hcl.Traversal) bool { return use.RootName() == "each" })
			probe.Live = probe.Live || usesEach || !c.isConstant(attribute.Expr)
		}
	}
	if !probe.Live {
		run := c.linkAlone(probe)
		c.checkCommand(run, c.Scope)
		probe.Launch = run.evaluate(c.Scope)
	}
	if name, ok := c.declare(block); ok {
		probe.Name, c.probes[name] = name, probe
	}
}

// probeKeys lists the keys of a probe that may use the values of steps.
func probeKeys() []string { return []string{"command", "http", "file", "env", "cwd"} }

// linkAlone reads a probe's keys outside any wait.
func (c *compiler) linkAlone(probe *Probe) *action {
	var holder stepNode
	c.linkAction(&holder, probe.block, probeKeys()...)
	return holder.action
}

// linkUnusedProbes checks the names in the live probes that no wait has checked.
func (c *compiler) linkUnusedProbes() {
	c.enter(instance{})
	for _, probe := range c.probes {
		if probe.Live && !probe.used {
			c.linkAlone(probe)
		}
		probe.block = nil // so that the syntax tree can be freed
	}
}
