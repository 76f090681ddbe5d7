package service

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/spec"
)

// service checks a service block, and declares it.
func (l *loader) service(block *hclsyntax.Block) {
	clean := l.Count()
	l.Allow(block.Body, keys.Service)
	l.Require(block, "command", `["my-server", "--socket", socket]`)
	t := &template{dir: l.dir, declared: block.DefRange(), written: block.Body.Attributes}
	name, named := l.name(block)
	t.name = name
	l.compile(t, clean)
	if t.layout != "" && !t.layout.varies() {
		l.Check(t.keys["data_dir"].Expr.Range(), l.config.ownFiles.admit(t, string(t.layout)))
	}
	if t.autostart && t.layout != "" {
		if _, err := t.dataDir(name); err != nil {
			l.Addf(t.keys["autostart"].NameRange, "autostart would start the ID %q, which has no instance for data_dir", name).
				Hint = fmt.Sprintf(`start one instance, with service "%s@NAME" { autostart = true }`, name)
		}
	}
	switch first := l.config.templates[name]; {
	case !named:
	case first != nil:
		l.Duplicate(t.declared, first.declared, l.Text(t.declared))
	default:
		l.config.templates[name] = t
	}
}

// name returns a service block's label as a canonical ID.
func (l *loader) name(block *hclsyntax.Block) (string, bool) {
	label, ok := l.Label(block)
	if !ok {
		return "", false
	}
	name, err := ident.Parse(label)
	return name, l.Check(block.LabelRanges[0], err)
}

// compile checks the keys of a template, and reads those that are the same for
// every instance. Clean is the count of problems before its block. The keys are
// compared only if it has not risen, since a wrong key looks like a missing one.
func (l *loader) compile(t *template, clean int) {
	t.keys = hclsyntax.Attributes{}
	for key, attribute := range t.written {
		if l.usable(attribute, t.written) {
			t.keys[key] = attribute
		}
	}
	if t.inheritedEnv != nil && !l.usable(t.inheritedEnv, t.written) {
		t.inheritedEnv = nil
	}
	l.readFixed(t)
	l.readStorage(t)
	l.checkPaths(t)
	t.setLayout(l.readLayout(t))
	t.checkResume(l.Report, t.layoutVariables(), string(t.layout))
	l.refuseShellCode(t.keys)
	if evaluated := t.evaluate(l.Report, unknownVariables()); l.Count() == clean {
		l.Check(t.declared, spec.CheckTogether(evaluated.Spec))
	}
}

func unknownVariables() *hcl.EvalContext {
	variables := map[string]cty.Value{}
	for _, variable := range keys.ServiceVariables {
		variables[variable.Name] = cty.UnknownVal(cty.String)
	}
	variables["port"] = cty.StringVal(spec.PortMark) // the same for every instance, and no number
	return &hcl.EvalContext{Variables: variables}
}

// variablesOf returns the variables that the ID alone decides. The others are unknown.
func variablesOf(id string) *hcl.EvalContext {
	_, instance, _ := strings.Cut(id, "@")
	context := unknownVariables()
	context.Variables["id"] = cty.StringVal(id)
	context.Variables["instance"] = cty.StringVal(instance)
	return context
}

// usable reports whether one of the written keys uses only the variables that it may.
func (l *loader) usable(attribute *hclsyntax.Attribute, written hclsyntax.Attributes) bool {
	key, before := attribute.Name, l.Count()
	described, variables := keys.Service.Key(key), unknownVariables().Variables
	for _, use := range attribute.Expr.Variables() {
		name, at := use.RootName(), use[0].SourceRange()
		_, exists := variables[name]
		switch {
		case !exists:
			l.Addf(at, "unknown variable %q", name).Hint = l.Suggest(name, maps.Keys(variables)) + hclfile.TextHint
		case described != nil && !described.Varies:
			l.Addf(at, "%s cannot use %s", key, name).Hint = "it is the same for every instance; declare another service for another value"
		case name != "id" && name != "instance" && isHTTPCheck(attribute):
			l.Addf(at, "an http: check cannot use %s", name).Hint = "it goes to the ID's own port or socket, and its path may use id and instance"
		case name == "port" && written["port"] == nil:
			l.Addf(at, "this service has no port").Hint = `add port = "auto"`
		case name == "port" && (key == "requires" || described != nil && described.Type == keys.Path):
			l.Addf(at, "%s cannot use port", key).Hint = "it is chosen only at the start; build this from id or instance"
		case name == "to" && key != "move_command":
			l.Addf(at, "%s cannot use to", key).Hint = "only move_command has a host to move to"
		case name == "data_dir" && written["data_dir"] == nil:
			l.Addf(at, "this service has no data_dir").Hint = `add one, as in data_dir = "/srv/app/${instance}"`
		case (name == "socket" || name == "data_dir") && (key == name || key == "requires" || key == "data_dir"):
			l.Addf(at, "%s cannot use %s", key, name).Hint = "build it from id or instance"
		}
	}
	return l.Count() == before
}

func (l *loader) readFixed(t *template) {
	t.read(l.Scope, &t.fixed.Spec, func(key *keys.Key) bool { return !key.Varies })
	t.fixed.User, t.fixed.Group = l.account(t.keys["user"]), l.account(t.keys["group"])
	t.fixed.DynamicUser, _ = l.Bool(t.keys["dynamic_user"])
	if t.fixed.DynamicUser {
		l.checkDynamicUser(t)
	}
	if share, ok := l.Bool(t.keys["share_socket"]); ok {
		t.fixed.Private = !share
	}
	t.fixed.MaxInstances, t.fixed.MaxStarting = l.cap(t.keys["max_instances"]), l.cap(t.keys["max_starting"])
	t.fixed.QueueTimeout = l.Duration(t.keys["queue_timeout"])
	if queue := t.keys["queue_timeout"]; queue != nil && t.keys["max_instances"] == nil {
		l.Addf(queue.NameRange, "queue_timeout needs max_instances").Hint = "nobody waits for a service that has no cap"
	}
	t.drainTimeout = l.Duration(t.keys["drain_timeout"])
	t.autostart, _ = l.Bool(t.keys["autostart"])
}

func (l *loader) checkDynamicUser(t *template) {
	for _, key := range []string{"user", "group"} {
		if account := t.keys[key]; account != nil {
			l.Addf(account.NameRange, "%s cannot be set with dynamic_user, which gives each ID a %[1]s of its own", key).
				Hint = cmp.Or(l.nullHint(t, key, "dynamic_user"), "remove one of the two")
		}
	}
	if t.fixed.Launcher {
		l.Addf(t.keys["launcher"].NameRange, "dynamic_user cannot reach what a launcher starts").
			Hint = cmp.Or(l.nullHint(t, "launcher", "dynamic_user"), "choose the user where it launches")
	}
}

func (l *loader) cap(attribute *hclsyntax.Attribute) int {
	limit, ok := l.Whole(attribute, math.MaxInt32)
	if ok && limit == 0 {
		l.Addf(attribute.Expr.Range(), "%s must be at least 1", attribute.Name).Hint = "remove it for no cap"
	}
	return limit
}
