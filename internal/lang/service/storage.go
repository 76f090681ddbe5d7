package service

import (
	"fmt"
	"maps"

	"github.com/hashicorp/hcl/v2"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/spec"
)

// Spread says how the IDs of a service are spread over a fleet.
type Spread struct {
	// Fleet is true with the scope fleet, and Local if each ID then has a home.
	Fleet, Local bool
	MaxInstances int
}

// Spreads returns that of each service.
func (c *Config) Spreads() map[string]Spread {
	spreads := map[string]Spread{}
	for _, t := range c.blocks() {
		// One override with a data_dir is enough, since homes are for a service as a whole.
		service := c.templates[serviceName(t.name)]
		inFleet := service.fixed.Scope == spec.ScopeFleet
		local := inFleet && (t.localStorage || spreads[service.name].Local)
		spreads[service.name] = Spread{Fleet: inFleet, Local: local, MaxInstances: service.fixed.MaxInstances}
	}
	return spreads
}

func (l *loader) readStorage(t *template) {
	storage, given := l.String(t.keys["storage"])
	if given && storage != "shared" && storage != "local" {
		l.Addf(t.keys["storage"].Expr.Range(), "storage must be \"shared\" or \"local\", not %q", storage).
			Hint = "say whether every host can reach an ID's data, or only the one that it first ran on"
	}
	t.localStorage = storage == "local" || !given && t.written["data_dir"] != nil
}

// moveCommand checks the key with the variable to unknown, and returns nil if there is none.
func (t *template) moveCommand(scope hclfile.Scope) func(to string) ([]string, error) {
	if t.keys["move_command"] == nil {
		return nil
	}
	t.hook(scope, "move_command")
	return func(to string) ([]string, error) {
		variables := maps.Clone(scope.Context.Variables)
		variables["to"] = cty.StringVal(to)
		var report hclfile.Report
		command := t.hook(hclfile.Scope{Report: &report, Context: &hcl.EvalContext{Variables: variables}}, "move_command")
		if report.Count() > 0 {
			return nil, fmt.Errorf("cannot use move_command for host %q: %s", to, report.Brief())
		}
		return command, nil
	}
}

// warnOfStorage tells of a service whose IDs may wake on a host that lacks their data.
func (l *loader) warnOfStorage() {
	spreads, warned := l.config.Spreads(), map[string]bool{}
	for _, t := range l.config.blocks() {
		name := serviceName(t.name)
		switch spread := spreads[name]; {
		case warned[name] || !spread.Fleet || spread.Local:
		case t.keys["move_command"] != nil:
			warned[name] = true
			l.Warnf(t.keys["move_command"].NameRange, "move_command is never run, since the storage of %q is shared", name).
				Hint = `add storage = "local" if only one host has an ID's data`
		case t.keys["idle_timeout"] != nil && t.keys["storage"] == nil:
			warned[name] = true
			l.Warnf(t.keys["idle_timeout"].NameRange, "an idle ID of %q may be woken on any host of the fleet, and the service does not say where its data is", name).
				Hint = `add storage = "local" to keep each ID on its first host, or storage = "shared" if every host can reach the data`
		}
	}
}
