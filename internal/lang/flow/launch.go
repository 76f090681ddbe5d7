package flow

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/eval"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Launch is the keys of a step that are evaluated when it starts.
type Launch struct {
	// Waived says that the task's when is false. Nothing else is then set.
	Waived bool
	// Command is an argument list, never to be expanded further.
	Command []string
	// Ensure is the canonical ID that a task ensures or restarts.
	Ensure string
	// Env is added to the run's environment.
	Env map[string]string
	// Cwd is absolute. With Ensure it is empty unless the task sets it.
	Cwd   string
	Stdin string
	// HTTP is the URL of a probe or a dispatch, and File a probe's absolute path.
	HTTP, File string
	// JSON is the input of a dispatch, the vars of a child flow or the value of an output.
	JSON json.RawMessage
}

// Launch evaluates a step. It calls lookup for each step in Reads, which gives
// the zero Value for one that never ran. An error may be eval.ErrTooLarge.
func (s *Step) Launch(budget *eval.Budget, lookup func(step int) Value) (Launch, error) {
	if s.action == nil {
		return Launch{}, nil
	}
	values := make(map[int]Value, len(s.Reads))
	for _, step := range s.Reads {
		if values[step] = lookup(step); !budget.Spend(values[step].size) {
			return Launch{}, fmt.Errorf("cannot evaluate %s: %w", s.Name, budget.Err())
		}
	}
	var report hclfile.Report
	launch := s.action.evaluate(s.action.scope(&report, budget, func(b binding) cty.Value {
		if value := values[b.step]; value.attributes != nil {
			return value.object()
		}
		return b.gives.absent()
	}))
	if err := budget.Err(); err != nil {
		return Launch{}, fmt.Errorf("cannot evaluate %s: %w: let a task do this work, and pass large data in a file", s.Name, err)
	}
	if launch.Waived {
		return launch, nil // whatever became of the locals that its other keys use
	}
	for _, b := range s.action.bindings {
		switch value := values[b.step]; {
		case value.garbled != "" && (b.part == "" || b.part == "stdout" || b.part == "result" && value.resultIsStdout):
			return Launch{}, fmt.Errorf("cannot evaluate %s: task %q printed what is not text: %s: convert it with iconv or base64, or pass it in a file",
				s.Name, b.label, value.garbled)
		case report.Count() > 0 && b.part == "result" && value.notJSON != nil:
			return Launch{}, fmt.Errorf("cannot evaluate %s: task %q gave no JSON result: %w; %s", s.Name, b.label, value.notJSON, report.Brief())
		}
	}
	if report.Count() > 0 {
		return Launch{}, fmt.Errorf("cannot evaluate %s: %s", s.Name, report.Brief())
	}
	return launch, nil
}

// action holds the keys that are evaluated when a step starts.
type action struct {
	keys []*hclsyntax.Attribute
	// script marks a command that is a string.
	script    bool
	dir       string
	constants *hcl.EvalContext
	bindings  []binding
	// locals is set if any that the keys use is live.
	locals []*local
}

func (a *action) key(name string) *hclsyntax.Attribute {
	if i := slices.IndexFunc(a.keys, func(key *hclsyntax.Attribute) bool { return key.Name == name }); i >= 0 {
		return a.keys[i]
	}
	return nil
}

// binding puts a step's value where an expression looks for it.
type binding struct {
	step    int
	label   string
	gives   *schema
	address []string
	vacancy spread
	// part is the attribute of a task that is used, if only one is.
	part string
}

func bind(need reference) binding {
	b := binding{step: need.step.index, label: need.step.Label + need.step.suffix(), gives: need.step.gives, address: need.address, vacancy: need.vacancy}
	if need.step.Kind == KindTask && len(need.inside) > 0 {
		b.part = need.inside[0].name()
	}
	return b
}

// scope holds only the steps that the action mentions, so its cost does not
// grow with the flow.
func (a *action) scope(report *hclfile.Report, budget *eval.Budget, value func(binding) cty.Value) hclfile.Scope {
	steps := a.constants.NewChild()
	steps.Variables = nest(a.bindings, 0, value)
	scope := hclfile.Scope{Report: report, Context: steps, Budget: budget}
	if a.locals == nil {
		return scope
	}
	values := map[*local]cty.Value{}
	valueOf := func(l *local) cty.Value {
		if value, known := values[l]; known {
			return value
		}
		return l.value
	}
	for _, l := range a.locals {
		if l.live {
			scope.Context = withLocals(steps, l.uses, valueOf)
			values[l] = scope.Value(l.Expr)
		}
	}
	scope.Context = withLocals(steps, a.locals, valueOf)
	return scope
}

// nest arranges values by their addresses, from the given depth on.
func nest(bindings []binding, depth int, value func(binding) cty.Value) map[string]cty.Value {
	groups := map[string][]binding{}
	for _, b := range bindings {
		if depth < len(b.address) {
			groups[b.address[depth]] = append(groups[b.address[depth]], b)
		}
	}
	values := make(map[string]cty.Value, len(groups))
	for name, group := range groups {
		switch b := group[0]; {
		case slices.ContainsFunc(group, func(b binding) bool { return len(b.address) > depth+1 }):
			values[name] = cty.ObjectVal(nest(group, depth+1, value))
		case b.vacancy == empty:
			values[name] = cty.EmptyObjectVal
		case b.vacancy == undecided:
			values[name] = cty.DynamicVal
		default:
			values[name] = value(b)
		}
	}
	return values
}

func (a *action) evaluate(scope hclfile.Scope) Launch {
	if wanted, known := scope.Bool(a.key("when")); known && !wanted {
		return Launch{Waived: true}
	}
	launch, id := Launch{Env: scope.Env(a.key("env"))}, cmp.Or(a.key("ensure"), a.key("restart"))
	if cwd, _ := scope.String(a.key("cwd")); cwd != "" || id == nil {
		launch.Cwd = hclfile.Resolve(a.dir, cwd)
	}
	if text, ok := scope.String(id); ok {
		var err error
		launch.Ensure, err = ident.Parse(text)
		scope.Check(id.Expr.Range(), err)
	}
	if command := a.key("command"); !a.script {
		launch.Command, _ = scope.Command(command)
	} else if script, ok := scope.String(command); ok {
		if strings.TrimSpace(script) == "" {
			scope.Addf(command.Expr.Range(), "command is empty")
		}
		launch.Command = []string{"/bin/sh", "-c", script}
	}
	launch.Stdin, _ = scope.Input(a.key("stdin"))
	launch.HTTP = readURL(scope, cmp.Or(a.key("http"), a.key("dispatch")))
	if path, ok := scope.String(a.key("file")); ok {
		if path == "" {
			scope.Addf(a.key("file").Expr.Range(), "file is empty").Hint = "give the path of a JSON file"
		}
		launch.File = hclfile.Resolve(a.dir, path)
	}
	if data := cmp.Or(a.key("input"), a.key("vars"), a.key("value")); data != nil {
		if value := scope.Value(data.Expr); value.IsWhollyKnown() {
			var err error
			launch.JSON, err = eval.ToJSON(value)
			scope.Check(data.Expr.Range(), err)
		}
	}
	return launch
}

func readURL(scope hclfile.Scope, attribute *hclsyntax.Attribute) string {
	text, ok := scope.String(attribute)
	if !ok {
		return ""
	}
	if parsed, err := url.Parse(text); err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		scope.Addf(attribute.Expr.Range(), "%s must be an http:// or https:// URL", attribute.Name).Hint = "write it like http://127.0.0.1:8080/status"
	}
	return text
}
