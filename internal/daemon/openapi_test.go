package daemon

import (
	"context"
	"encoding"
	"encoding/json"
	"maps"
	"os"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/state/history"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

// These tests compare docs/openapi.yaml with the code. TestOpenAPIFitsRealReplies,
// in cmd/holdfast, compares it with what a daemon says.

type openAPI struct {
	Paths      map[string]map[string]struct{}
	Components struct{ Schemas map[string]schema }
}

type schema struct {
	Ref        string `yaml:"$ref"`
	Type       yaml.Node
	Required   []string
	Properties map[string]schema
	AllOf      []schema `yaml:"allOf"`
	OneOf      []schema `yaml:"oneOf"`
}

func readOpenAPI(t *testing.T) (document openAPI) {
	text, err := os.ReadFile("../../docs/openapi.yaml")
	if err == nil {
		err = yaml.Unmarshal(text, &document)
	}
	if err != nil {
		t.Fatal(err)
	}
	return document
}

// flatten follows references, merges allOf, and takes the first of a oneOf, whose second is null.
func (o openAPI) flatten(s schema) schema {
	switch {
	case s.Ref != "":
		return o.flatten(o.Components.Schemas[path.Base(s.Ref)])
	case s.OneOf != nil:
		return o.flatten(s.OneOf[0])
	case s.AllOf != nil:
		merged := schema{Properties: map[string]schema{}}
		for _, part := range s.AllOf {
			part = o.flatten(part)
			merged.Type, merged.Required = part.Type, append(merged.Required, part.Required...)
			maps.Copy(merged.Properties, part.Properties)
		}
		return merged
	case s.Type.Kind == yaml.SequenceNode:
		s.Type = *s.Type.Content[0]
	}
	return s
}

func TestOpenAPIHasEveryRoute(t *testing.T) {
	dir := places.Dir(t.TempDir())
	d := &daemon{
		trimmer: newTrimmer(),
		Options: Options{Dir: dir, Config: dir.Join("config"), Tracking: "process"},
		control: &control{dir: dir}, history: history.NewWriter(dir.History(), history.FileLimit),
	}
	defer d.history.Close()
	d.ctx, d.leave = context.WithCancelCause(t.Context())
	if err := d.open(); err != nil {
		t.Fatal(err)
	}
	defer d.close()
	defer d.leave(nil)

	var documented []string
	for route, methods := range readOpenAPI(t).Paths {
		for method := range methods {
			documented = append(documented, strings.ToUpper(method)+" "+route)
		}
	}
	compareNames(t, "paths", documented, d.server.Routes())
}

func TestOpenAPIHasEveryField(t *testing.T) {
	types := map[string]reflect.Type{
		"Error": reflect.TypeFor[ipc.Error](), "EnsureRequest": reflect.TypeFor[ipc.EnsureRequest](),
		"ResolveRequest": reflect.TypeFor[ipc.ResolveRequest](), "Result": reflect.TypeFor[ipc.Result](),
		"Usage": reflect.TypeFor[ipc.Usage](), "Exit": reflect.TypeFor[ipc.Exit](), "Retention": reflect.TypeFor[ipc.Retention](),
		"Status": reflect.TypeFor[ipc.Status](), "Daemon": reflect.TypeFor[ipc.Daemon](),
		"Entry": reflect.TypeFor[ipc.Entry](), "Event": reflect.TypeFor[ipc.Event](),
		"Reloaded": reflect.TypeFor[Reloaded](), "ShutdownRequest": reflect.TypeFor[ShutdownRequest](), "Farewell": reflect.TypeFor[Farewell](),
		"WaitRequest": reflect.TypeFor[run.WaitRequest](), "Waited": reflect.TypeFor[run.Waited](),
		"RunRequest": reflect.TypeFor[run.Request](), "RunStarted": reflect.TypeFor[run.Started](),
		"RunListing": reflect.TypeFor[run.Listing](), "RunSummary": reflect.TypeFor[run.Summary](),
		"RunDetail": reflect.TypeFor[run.Detail](), "RunResume": reflect.TypeFor[run.Resume](), "RunUpdate": reflect.TypeFor[run.Update](),
		"Step": reflect.TypeFor[run.Step](), "StepFailure": reflect.TypeFor[ledger.Failure](), "StepLogs": reflect.TypeFor[run.Logs](),
		"PurgeRequest": reflect.TypeFor[run.PurgeRequest](), "Purged": reflect.TypeFor[run.Purged](),
		"RetryRequest": reflect.TypeFor[run.RetryRequest](), "RunGlimpse": reflect.TypeFor[run.Glimpse](), "StepNote": reflect.TypeFor[run.Note](),
		"FleetStatus": reflect.TypeFor[fleet.Status](), "FleetHost": reflect.TypeFor[fleet.Host](), "FleetClaim": reflect.TypeFor[fleet.Holding](),
		"FenceRequest": reflect.TypeFor[fleet.FenceRequest](), "AttestRequest": reflect.TypeFor[fleet.AttestRequest](),
		"FleetService": reflect.TypeFor[fleet.Listing](), "FleetHomes": reflect.TypeFor[fleet.Homes](), "MoveRequest": reflect.TypeFor[fleet.MoveRequest](),
		"FleetHere": reflect.TypeFor[Here](), "ForgetRequest": reflect.TypeFor[ForgetRequest](), "WithdrawRequest": reflect.TypeFor[WithdrawRequest](),
		"Freed": reflect.TypeFor[fleet.Freed](), "AwaitedHosts": reflect.TypeFor[fleet.Awaited](),
		"IDRequest": reflect.TypeFor[IDRequest](), "DisableRequest": reflect.TypeFor[DisableRequest](), "RemoveRequest": reflect.TypeFor[RemoveRequest](),
		"ServiceTerms": reflect.TypeFor[ServiceTerms](), "OutputLine": reflect.TypeFor[outputLine](), "Disabled": reflect.TypeFor[ipc.Disabled](),
		"Facilities":     reflect.TypeFor[host.Facilities](),
		"CallbackAnswer": reflect.TypeFor[run.Answer](), "CallbackReceipt": reflect.TypeFor[run.Receipt](),
	}
	document := readOpenAPI(t)
	for name, documented := range document.Components.Schemas {
		if documented = document.flatten(documented); documented.Type.Value != "object" {
			continue
		}
		if types[name] == nil {
			t.Errorf("add the Go type of the schema %s to this test", name)
			continue
		}
		var fields, required []string
		for _, field := range reflect.VisibleFields(types[name]) {
			key, options, _ := strings.Cut(field.Tag.Get("json"), ",")
			if key == "-" {
				continue
			}
			if key == "" {
				continue
			}
			fields = append(fields, key)
			behindPointer := len(field.Index) > 1 && types[name].Field(field.Index[0]).Type.Kind() == reflect.Pointer
			if options == "" && !behindPointer {
				required = append(required, key)
			}
			if property, ok := documented.Properties[key]; ok && document.flatten(property).Type.Value != jsonType(field.Type) {
				t.Errorf("docs/openapi.yaml: %s.%s should have the type %q", name, key, jsonType(field.Type))
			}
		}
		compareNames(t, name+".properties", slices.Collect(maps.Keys(documented.Properties)), fields)
		compareNames(t, name+".required", documented.Required, required)
	}
}

func jsonType(t reflect.Type) string {
	switch kind := t.Kind(); {
	case t == reflect.TypeFor[json.RawMessage]():
		return ""
	case kind == reflect.String, t == reflect.TypeFor[[]byte](), t.Implements(reflect.TypeFor[encoding.TextMarshaler]()):
		return "string"
	case kind == reflect.Pointer:
		return jsonType(t.Elem())
	case kind == reflect.Bool:
		return "boolean"
	case kind == reflect.Slice:
		return "array"
	case kind == reflect.Struct, kind == reflect.Map:
		return "object"
	case kind == reflect.Float64:
		return "number"
	}
	return "integer"
}

func compareNames(t *testing.T, where string, documented, actual []string) {
	t.Helper()
	for _, name := range actual {
		if !slices.Contains(documented, name) {
			t.Errorf("docs/openapi.yaml: add %q to %s", name, where)
		}
	}
	for _, name := range documented {
		if !slices.Contains(actual, name) {
			t.Errorf("docs/openapi.yaml: remove %q from %s", name, where)
		}
	}
}
