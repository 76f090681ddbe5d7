package service

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/ipc"
)

// Service says how to run one ID. Socket is empty unless the file sets it.
type Service struct {
	ipc.Spec
	// ResumeCommand replaces Command once the ID has been ready.
	ResumeCommand []string
	// Requires holds the canonical IDs to ensure first.
	Requires    []string
	User, Group string
	// DataDir is made for the ID alone, and is its default working directory.
	DataDir string
	// ResumeIfExists is a path that decides whether a start is a resume, in place of the ID's past.
	ResumeIfExists string
	// DynamicUser runs the ID as a user and group of its own.
	DynamicUser bool
	// Private keeps its socket from the access group.
	Private   bool
	Autostart bool
	// MaxInstances and MaxStarting are 0 for no cap.
	MaxInstances, MaxStarting int
	// QueueTimeout is how long a start at MaxInstances waits for a busy instance.
	QueueTimeout time.Duration
	// MoveCommand, unless it is nil, returns the command that copies the ID's data to another host of a fleet.
	MoveCommand func(to string) ([]string, error)
}

// template is a service block, which serves NAME and NAME@ANYTHING, or an override, which serves one ID.
type template struct {
	// name is that of the service, or the override's ID.
	name     string
	dir      string
	declared hcl.Range
	// keys are those of written that can be evaluated.
	written, keys hclsyntax.Attributes
	// inheritedEnv is the service's env, where an override has one of its own.
	inheritedEnv *hclsyntax.Attribute
	// fixed holds the keys that are the same for every instance.
	fixed  Service
	layout layout
	// realRoot is the root of layout with no links in it, as of when the files were read.
	realRoot  string
	autostart bool
	// localStorage is true if, in a fleet, only an ID's home has its data.
	localStorage bool
	drainTimeout time.Duration
}

// DrainTimeout is how long a stop of an ID waits for a gateway's open requests.
func (c *Config) DrainTimeout(id string) time.Duration {
	const byDefault = 10 * time.Second
	if t := c.serving(id); t != nil && t.drainTimeout > 0 {
		return t.drainTimeout
	}
	return byDefault
}

// Service evaluates the service that matches a canonical ID, and says whether
// one does. An error is an *ipc.Error: the instance does not fit the service.
func (c *Config) Service(id, defaultSocket string) (Service, bool, error) {
	name, _, _ := strings.Cut(id, "@")
	t := c.serving(id)
	if t == nil {
		return Service{}, false, nil
	}
	var report hclfile.Report
	variables := variablesOf(id)
	variables.Variables["socket"] = cty.StringVal(defaultSocket)
	service := c.instantiate(&report, t, id, variables)
	if report.Count() > 0 {
		caps := Service{MaxInstances: t.fixed.MaxInstances, MaxStarting: t.fixed.MaxStarting, QueueTimeout: t.fixed.QueueTimeout}
		caps.Scope = t.fixed.Scope
		return caps, true, &ipc.Error{
			Kind:    ipc.KindInvalid,
			Message: fmt.Sprintf("cannot use service %q for ID %q: %s", name, id, report.Brief()),
		}
	}
	service.Autostart = t.autostart && id == t.name
	service.Verbatim = strings.Contains(id, "{socket}") || service.Port != "" && strings.Contains(id, "{port}")
	return service, true, nil
}

// instantiate is evaluate for one ID, which gets its data directory first.
func (c *Config) instantiate(report *hclfile.Report, t *template, id string, variables *hcl.EvalContext) Service {
	if t.layout == "" {
		return t.evaluate(report, variables)
	}
	dir, err := t.dataDir(id)
	if err == nil && t.layout.varies() {
		err = c.territory.admit(dir)
	}
	if err == nil {
		err = c.ownFiles.admit(t, dir)
	}
	if !report.Check(t.keys["data_dir"].Expr.Range(), err) {
		return Service{}
	}
	variables.Variables["data_dir"] = cty.StringVal(dir)
	service := t.evaluate(report, variables)
	t.checkResume(report, variables, dir)
	service.DataDir = dir
	return service
}

// evaluate adds the varying keys to the fixed ones. With unknown variables it
// finds the mistakes that every instance would meet.
func (t *template) evaluate(report *hclfile.Report, variables *hcl.EvalContext) Service {
	scope, service := hclfile.Scope{Report: report, Context: variables}, t.fixed
	if service.Socket = t.path(scope, "socket"); service.Socket != "" {
		scope.Check(t.keys["socket"].Expr.Range(), spec.CheckSocket(service.Socket))
		variables.Variables["socket"] = cty.StringVal(service.Socket)
	}
	t.read(scope, &service.Spec, func(key *keys.Key) bool { return key.Varies && key.Name != "socket" })
	service.ResumeCommand = t.command(scope, "resume_command")
	service.MoveCommand = t.moveCommand(scope)
	if path := t.path(scope, "resume_if_exists"); path != "" {
		service.ResumeIfExists = filepath.Clean(path)
	}
	if requires, ok := scope.Strings(t.keys["requires"]); ok {
		for _, required := range requires {
			id, err := requiredID(required)
			scope.Check(t.keys["requires"].Expr.Range(), err)
			service.Requires = append(service.Requires, id)
		}
	}
	return service
}

// read evaluates the wanted keys that are fields of ipc.Spec.
func (t *template) read(scope hclfile.Scope, into *ipc.Spec, wanted func(*keys.Key) bool) {
	for key, field := range spec.Fields(into) {
		attribute := t.keys[key.Name]
		if attribute == nil || !wanted(key) {
			continue
		}
		text, known := "", false
		switch key.Type {
		case keys.Command:
			field.Set(reflect.ValueOf(t.command(scope, key.Name)))
		case keys.Hook:
			field.Set(reflect.ValueOf(t.hook(scope, key.Name)))
		case keys.Strings:
			list, _ := scope.Strings(attribute)
			field.Set(reflect.ValueOf(list))
		case keys.Object:
			field.Set(reflect.ValueOf(t.env(scope)))
		case keys.Path:
			field.SetString(t.path(scope, key.Name))
		case keys.Bool:
			value, ok := scope.Bool(attribute)
			text, known = strconv.FormatBool(value), ok
		case keys.Integer:
			value, ok := scope.Whole(attribute, cmp.Or(key.Max, math.MaxInt32))
			text, known = strconv.Itoa(value), ok
		default:
			if len(attribute.Expr.Variables()) > 0 && isHTTPCheck(attribute) {
				text, known = forURL(scope).String(attribute)
			} else {
				text, known = scope.String(attribute)
			}
		}
		if known {
			scope.Check(attribute.Expr.Range(), cmp.Or(spec.Set(field, text), spec.CheckField(key, field)))
		}
	}
}

func (t *template) env(scope hclfile.Scope) map[string]string {
	inherited, own := scope.Env(t.inheritedEnv), scope.Env(t.keys["env"])
	if inherited == nil {
		return own
	}
	maps.Copy(inherited, own)
	return inherited
}

func (t *template) command(scope hclfile.Scope, key string) []string {
	command, ok := scope.Command(t.keys[key])
	if !ok {
		return nil
	}
	if items := hclfile.Items(t.keys[key].Expr); items != nil && !staysInside(scope, key, items[0], command[0]) {
		return nil
	}
	if strings.Contains(command[0], "/") {
		command[0] = hclfile.Resolve(t.dir, command[0])
	}
	return command
}

// hook reads a command that may also be written as a line of shell.
func (t *template) hook(scope hclfile.Scope, key string) []string {
	if !isText(t.keys[key].Expr) {
		return t.command(scope, key)
	}
	script, _ := scope.String(t.keys[key])
	return spec.Shell(script)
}

func isText(expr hclsyntax.Expression) bool {
	value, _ := expr.Value(unknownVariables())
	return value.Type() == cty.String
}

func (t *template) path(scope hclfile.Scope, key string) string {
	path, ok := scope.String(t.keys[key])
	if !ok || path == "" || !staysInside(scope, key, t.keys[key].Expr, path) {
		return ""
	}
	return hclfile.Resolve(t.dir, path)
}
