package service

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// override declares a block such as service "app@big", once every service is
// known. It becomes a template of its own, with the keys of both blocks, and so
// passes the same checks as a service.
func (l *loader) override(block *hclsyntax.Block) {
	clean := l.Count()
	l.Allow(block.Body, keys.Service)
	id, ok := l.name(block)
	if !ok {
		return
	}
	name, instance, _ := strings.Cut(id, "@")
	service, first := l.config.templates[name], l.config.overrides[id]
	switch {
	case name == "" || instance == "":
		l.Addf(block.LabelRanges[0], "an override needs a name before the @ and an instance after it").
			Hint = `write service "NAME" to declare a service, or service "NAME@INSTANCE" to change its keys for one ID`
		return
	case service == nil:
		problem := l.Addf(block.LabelRanges[0], "there is no service %q for this block to override", name)
		if problem.Hint = l.Suggest(name, slices.Values(l.config.Names())); !strings.HasSuffix(problem.Hint, "?") {
			problem.Hint = fmt.Sprintf("declare service %q, which serves every ID that begins with %s@", name, name)
		}
		return
	case first != nil:
		l.Addf(block.DefRange(), "duplicate override of %q", id).
			Hint = fmt.Sprintf("the first is at %s:%d; put the keys of both in one block", first.declared.Filename, first.declared.Start.Line)
		return
	}

	t := l.inherit(service, block)
	t.name = id
	l.config.overrides[id] = t
	// A mistake may now show in the service's block, where it would puzzle without the ID.
	l.Suffix = fmt.Sprintf(" (for %q)", id)
	defer func() { l.Suffix = "" }()
	l.compile(t, clean)
	if t.layout != "" {
		dir, err := t.dataDir(id)
		l.Check(t.keys["data_dir"].Expr.Range(), err)
		t.setLayout(layout(dir))
	}
	if l.Count() == clean {
		l.config.instantiate(l.Report, t, id, variablesOf(id))
	}
}

// inherit returns a template with the keys of a service and, over them, those of an override.
func (l *loader) inherit(service *template, block *hclsyntax.Block) *template {
	t := &template{dir: l.dir, declared: block.DefRange(), written: maps.Clone(service.written)}
	delete(t.written, "autostart") // That of the service is about the ID with the service's own name.
	for name, attribute := range block.Body.Attributes {
		switch key := keys.Service.Key(name); {
		case key == nil:
		case key.Shared:
			l.Addf(attribute.NameRange, "%s belongs to the service as a whole, and cannot be set for one ID", name).
				Hint = fmt.Sprintf("move it to service %q, at %s:%d", service.name, service.declared.Filename, service.declared.Start.Line)
		case isNull(attribute.Expr) && !key.Required:
			delete(t.written, name)
		case name == "env":
			t.inheritedEnv = service.written["env"]
			t.written[name] = attribute
		default:
			t.written[name] = attribute
		}
	}
	return t
}

// nullHint is for two keys that clash. It is empty unless t is an override that has one of them from its service.
func (l *loader) nullHint(t *template, clashing ...string) string {
	name, _, isOverride := strings.Cut(t.name, "@")
	if service := l.config.templates[name]; isOverride && service != nil {
		for _, key := range clashing {
			if t.written[key] == service.written[key] {
				return fmt.Sprintf("add %s = null to service %q, which takes the key of %q away for that ID", key, t.name, name)
			}
		}
	}
	return ""
}

func isNull(expr hclsyntax.Expression) bool {
	literal, ok := hclfile.Unwrap(expr).(*hclsyntax.LiteralValueExpr)
	return ok && literal.Val.IsNull()
}
