package flow

import (
	"fmt"
	"strings"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

// Launch is what a task, gate or probe runs.
type Launch struct {
	// Command is an argument list, never to be expanded further. It is nil for
	// a task that has Ensure, a canonical ID, instead.
	Command []string
	Ensure  string
	// Env is added to the run's environment.
	Env map[string]string
	// Cwd is absolute. With Ensure it is empty unless the task sets it.
	Cwd string
}

// Launch evaluates a task or gate. It calls lookup once for each step in Reads.
func (s *Step) Launch(lookup func(step int) Value) (Launch, error) {
	values := make(map[int]cty.Value, len(s.Reads))
	for _, step := range s.Reads {
		values[step] = lookup(step).object()
	}
	var report hclfile.Report
	launch := s.action.evaluate(s.action.scope(&report, func(step int) cty.Value { return values[step] }))
	if report.Count() == 0 {
		return launch, nil
	}
	for _, b := range s.action.bindings {
		if b.usesResult && element(values[b.step], cty.StringVal("result")).IsNull() {
			return Launch{}, fmt.Errorf("cannot evaluate %s: task %q gave no JSON result: %s", s.Name, b.address[len(b.address)-1], report.Brief())
		}
	}
	return Launch{}, fmt.Errorf("cannot evaluate %s: %s", s.Name, report.Brief())
}

// action holds the keys that are evaluated when a step starts. Any may be nil.
type action struct {
	command, ensure, env, cwd *hclsyntax.Attribute
	// script marks a command that is a string.
	script    bool
	dir       string
	variables *hcl.EvalContext
	bindings  []binding
}

// binding puts a step's value where an expression looks for it.
type binding struct {
	step int
	// address is task.NAME or formula.NAME.task.NAME, or the same for a wait.
	address    []string
	usesResult bool
}

func bind(need reference) binding {
	address := []string{string(need.step.Kind), need.step.label}
	if need.qualified {
		address = append([]string{"formula", need.step.formula.Name}, address...)
	}
	usesResult := need.step.Kind == KindTask && len(need.inside) > 0 && need.inside[0].name() == "result"
	return binding{need.step.index, address, usesResult}
}

// scope holds only the steps that the action mentions, so its cost does not
// grow with the flow.
func (a *action) scope(report *hclfile.Report, value func(step int) cty.Value) hclfile.Scope {
	context := a.variables.NewChild()
	context.Variables = nest(a.bindings, 0, value)
	return hclfile.Scope{Report: report, Context: context}
}

// nest arranges values by their addresses, from the given depth on.
func nest(bindings []binding, depth int, value func(step int) cty.Value) map[string]cty.Value {
	groups := map[string][]binding{}
	for _, b := range bindings {
		groups[b.address[depth]] = append(groups[b.address[depth]], b)
	}
	values := make(map[string]cty.Value, len(groups))
	for name, group := range groups {
		if depth == len(group[0].address)-1 {
			values[name] = value(group[0].step)
		} else {
			values[name] = cty.ObjectVal(nest(group, depth+1, value))
		}
	}
	return values
}

func (a *action) evaluate(scope hclfile.Scope) Launch {
	launch := Launch{Env: scope.Env(a.env)}
	if cwd, _ := scope.String(a.cwd); cwd != "" || a.ensure == nil {
		launch.Cwd = hclfile.Resolve(a.dir, cwd)
	}
	if text, ok := scope.String(a.ensure); ok {
		var err error
		launch.Ensure, err = ident.Parse(text)
		scope.Check(a.ensure.Expr.Range(), err)
	}
	if !a.script {
		launch.Command, _ = scope.Command(a.command)
	} else if script, ok := scope.String(a.command); ok {
		if strings.TrimSpace(script) == "" {
			scope.Addf(a.command.Expr.Range(), "command is empty")
		}
		launch.Command = []string{"/bin/sh", "-c", script}
	}
	return launch
}
