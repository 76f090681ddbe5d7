package service

import (
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

// varyingKeys may use the variables. The caller chooses the instance, so the
// other keys, such as user, may not.
func varyingKeys() []string {
	return []string{"command", "resume_command", "socket", "ready", "cwd", "env", "requires"}
}

func fixedKeys() []string {
	return []string{"ready_timeout", "kill_grace", "stop_signal", "force_kill", "launcher", "restart", "umask", "user", "group", "autostart"}
}

// service checks a service block, and declares it.
func (l *loader) service(block *hclsyntax.Block) {
	l.Allow(block.Body, "a service", slices.Concat(varyingKeys(), fixedKeys()), nil)
	l.Require(block, "command", `["my-server", "--socket", socket]`)
	t := &template{dir: l.dir, declared: block.DefRange(), keys: l.usableKeys(block.Body.Attributes)}
	l.readFixed(t)
	l.refuseShellCode(t.keys)
	t.evaluate(l.Report, unknownVariables())

	label, ok := l.Label(block)
	if !ok {
		return
	}
	name, err := ident.Parse(label)
	switch first := l.config.templates[name]; {
	case !l.Check(block.LabelRanges[0], err):
	case strings.Contains(name, "@"):
		l.Addf(block.LabelRanges[0], "a service's name cannot contain @").
			Hint = `service "NAME" serves NAME@ANYTHING too, with ANYTHING in the variable instance`
	case first != nil:
		l.Duplicate(t.declared, first.declared, l.Text(t.declared))
	default:
		l.config.templates[name] = t
	}
}

func unknownVariables() *hcl.EvalContext {
	unknown := cty.UnknownVal(cty.String)
	return &hcl.EvalContext{Variables: map[string]cty.Value{"id": unknown, "instance": unknown, "socket": unknown}}
}

// usableKeys returns the keys that use only the variables that they may.
func (l *loader) usableKeys(keys hclsyntax.Attributes) hclsyntax.Attributes {
	usable, variables := hclsyntax.Attributes{}, unknownVariables().Variables
	for key, attribute := range keys {
		before := l.Count()
		for _, use := range attribute.Expr.Variables() {
			name, at := use.RootName(), use[0].SourceRange()
			_, exists := variables[name]
			switch {
			case !exists:
				l.Addf(at, "unknown variable %q", name).Hint = l.Suggest(name, maps.Keys(variables)) + hclfile.TextHint
			case slices.Contains(fixedKeys(), key):
				l.Addf(at, "%s cannot use %s", key, name).Hint = "it is the same for every instance; declare another service for another value"
			case name == "socket" && (key == "socket" || key == "requires"):
				l.Addf(at, "%s cannot use socket", key).Hint = "build it from id or instance"
			}
		}
		if l.Count() == before {
			usable[key] = attribute
		}
	}
	return usable
}

func (l *loader) readFixed(t *template) {
	checked := func(key string, check func(string) error) string {
		text, ok := l.String(t.keys[key])
		if ok {
			l.Check(t.keys[key].Expr.Range(), check(text))
		}
		return text
	}
	t.fixed.Restart = checked("restart", spec.CheckRestart)
	t.fixed.StopSignal = checked("stop_signal", func(text string) error { _, err := spec.ParseSignal(text); return err })
	t.fixed.Umask = checked("umask", func(text string) error { _, err := spec.ParseUmask(text); return err })
	t.fixed.ReadyTimeout = ipc.Duration(l.Duration(t.keys["ready_timeout"]))
	t.fixed.KillGrace = ipc.Duration(l.Duration(t.keys["kill_grace"]))
	if forceKill, ok := l.Bool(t.keys["force_kill"]); ok {
		t.fixed.ForceKill = &forceKill
	}
	t.fixed.Launcher, _ = l.Bool(t.keys["launcher"])
	t.fixed.User, t.fixed.Group = l.account(t.keys["user"]), l.account(t.keys["group"])
	t.autostart, _ = l.Bool(t.keys["autostart"])
}
