package api_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/ledger"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

func TestOpenAPIFitsRealReplies(t *testing.T) {
	k := testkit.Parallel(t)
	k.Expect(0, "reload")
	api := newContract(k)
	child := `["` + strings.Join(k.Child(), `", "`) + `"]`

	api.call(200, "POST /v1/prune", `{}`)
	api.call(200, "POST /v1/ensure", `{"id": "a", "command": `+child+`, "ready_timeout": "1min", "env": {"A": "b"}}`)
	api.call(200, "POST /v1/restart", `{"id": "a"}`)
	api.call(200, "POST /v1/wait", `{"id": "a", "until": "state == \"ready\""}`)
	api.call(200, "POST /v1/exec", `{"id": "a"}`)
	api.call(200, "POST /v1/start", `{"id": "a"}`)
	api.call(200, "POST /v1/ensure", `{"id": "exits", "command": ["sh", "-c", "echo bye; exit 3"]}`)
	api.call(200, "POST /v1/ensure", `{"id": "lost", "command": ["true"], "launcher": true, "ready_timeout": "50ms", "kill_grace": "50ms"}`)
	api.call(200, "GET /v1/status", "")
	api.call(200, "POST /v1/resolve", `{"id": "lost", "attest": "it was only true"}`)
	api.call(200, "POST /v1/stop", `{"id": "a"}`)
	api.call(200, "GET /v1/logs?id=exits&lines=1", "")
	api.call(200, "GET /v1/logs?service=exits&format=json&timestamps=true", "")
	api.call(404, "GET /v1/logs?service=unknown", "")
	api.call(200, "POST /v1/prune", `{"ids": ["exits"]}`)
	api.call(404, "POST /v1/ensure", `{"id": "exits"}`)
	api.call(400, "GET /v1/logs", "")
	k.Declare("web", k.Child())
	api.call(200, "POST /v1/reload", "")
	api.call(200, "GET /v1/facilities", "")
	api.call(404, "GET /v1/wake/web@a?existing=true", "")
	api.call(400, "GET /v1/wake/web@a?timeout=soon", "")
	api.call(204, "GET /v1/wake/web@a", "")
	api.call(400, "GET /v1/gateway", "")
	api.upgrade("/v1/gateway", "holdfast-gateway")
	api.call(200, "POST /v1/disable", `{"id": "web@a", "reason": "a backup"}`)
	api.call(200, "GET /v1/status?id=web@a", "")
	api.call(409, "POST /v1/as-service", `{"id": "web@a"}`)
	backup := k.Start("exec", "web@a", "--", "sleep", "600")
	k.Await("web@a", ipc.StateRunning)
	api.call(200, "POST /v1/as-service", `{"id": "web@a"}`)
	api.call(200, "POST /v1/enable", `{"id": "web@a"}`)
	api.call(200, "POST /v1/remove", `{"id": "web@a", "data": true}`)
	backup.Wait()
	api.call(200, "GET /metrics", "")

	tryFleet(k, api)

	api.call(200, "GET /v1/runs", "")
	flow := k.Write("flow.hcl", `formula "f" {
		task "ask" {
			command = "echo $HOLDFAST_CALLBACK_ID $HOLDFAST_CALLBACK_TOKEN >asked"
			async   = true
		}
	}`)
	started := testkit.Decode[run.Started](t, api.call(200, "POST /v1/runs", fmt.Sprintf(`{"path": %q, "key": "k", "labels": {"a": "b"}}`, flow)))
	id := started.Run
	api.call(200, "GET /v1/handles/"+started.Handle, "")
	testkit.Eventually(t, "the run is waiting", func() bool {
		return testkit.Decode[run.Detail](t, k.Expect(0, "flow", "show", id, "--json").Stdout).State == ledger.RunWaiting
	})
	written, err := os.ReadFile(k.Path("asked"))
	check.NoError(t, err)
	asked := strings.Fields(string(written))
	api.call(200, "GET /v1/runs/"+id, "")
	api.call(403, "POST /v1/callbacks/"+asked[0], `{"status": "failed"}`)
	api.token = asked[1]
	api.call(200, "POST /v1/callbacks/"+asked[0], `{"status": "progress", "result": "half"}`)
	api.call(200, "POST /v1/callbacks/"+asked[0], `{"status": "failed", "result": [1]}`)
	api.call(200, "GET /v1/runs/"+id+"/watch", "")
	api.call(200, "GET /v1/runs/"+id+"/logs?step=ask", "")
	api.call(200, "GET /v1/runs/"+id+"/graph?format=mermaid", "")
	retry := testkit.Decode[run.Started](t, api.call(200, "POST /v1/runs/"+id+"/retry", `{"redo": ["f"]}`)).Run
	api.call(200, "POST /v1/runs/"+retry+"/cancel", "")
	api.call(200, "GET /v1/runs", "")
	api.call(200, "POST /v1/runs/purge", `{"older_than": "1d"}`)
	api.call(200, "GET /v1/events", "")
	api.call(200, "POST /v1/shutdown", `{"stop_all": true}`)

	for _, route := range api.untried {
		t.Errorf("add a call of %s to this test", route)
	}
}

// contract is a client that checks what it sends and gets against docs/openapi.yaml.
type contract struct {
	t        testing.TB
	client   http.Client
	token    string
	paths    map[string]map[string]operation
	compiler *jsonschema.Compiler
	// routes finds the documented route of a request.
	routes  *http.ServeMux
	untried []string
}

type operation struct {
	RequestBody reference `yaml:"requestBody"`
	Responses   map[string]reference
}

type reference struct {
	Ref string `yaml:"$ref"`
}

func newContract(k *testkit.Kit) *contract {
	text, err := os.ReadFile("../../docs/openapi.yaml")
	check.NoError(k.T, err)
	var outline struct {
		Paths map[string]map[string]operation
	}
	var whole map[string]any
	check.NoError(k.T, yaml.Unmarshal(text, &outline))
	check.NoError(k.T, yaml.Unmarshal(text, &whole))
	c := &contract{t: k.T, paths: outline.Paths, compiler: jsonschema.NewCompiler(), routes: http.NewServeMux()}
	c.compiler.AssertFormat()
	check.NoError(k.T, c.compiler.AddResource("openapi.yaml", whole))
	for path, methods := range c.paths {
		for method := range methods {
			route := strings.ToUpper(method) + " " + path
			c.routes.Handle(route, http.NotFoundHandler())
			c.untried = append(c.untried, route)
		}
	}
	c.client.Transport = &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return unixsock.Dial(ctx, k.Dir.Control()) },
	}
	return c
}

func (c *contract) call(status int, line, body string) string {
	c.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, "http://holdfast"+target, strings.NewReader(body))
	check.NoError(c.t, err)
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.client.Do(request)
	check.NoError(c.t, err)
	defer response.Body.Close()
	reply, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status {
		c.t.Fatalf("%s: %s %s, %v", line, response.Status, reply, err)
	}

	_, route := c.routes.Handler(request)
	path, method := strings.TrimPrefix(route, method+" "), strings.ToLower(method)
	documented, at := c.paths[path][method], "#/paths/"+pointerToken(path)+"/"+method
	if body != "" {
		c.validate(line, cmp.Or(documented.RequestBody.Ref, at+"/requestBody"), "application/json", body)
	}
	key := "default"
	if status/100 == 2 {
		key, c.untried = fmt.Sprint(status), slices.DeleteFunc(c.untried, func(other string) bool { return other == route })
	}
	if _, listed := documented.Responses[key]; listed && status == http.StatusNoContent {
		return ""
	}
	mediaType, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	c.validate(line, cmp.Or(documented.Responses[key].Ref, at+"/responses/"+key), mediaType, string(reply))
	return string(reply)
}

func pointerToken(text string) string { return url.PathEscape(strings.ReplaceAll(text, "/", "~1")) }

// validate takes JSON a line at a time, which suits both objects and streams.
func (c *contract) validate(line, at, mediaType, body string) {
	c.t.Helper()
	schema, err := c.compiler.Compile("openapi.yaml" + at + "/content/" + pointerToken(mediaType) + "/schema")
	if err != nil || body == "" {
		c.t.Fatalf("docs/openapi.yaml has no schema for %q, the %s of %s: %v", body, mediaType, line, err)
	}
	if mediaType == "text/plain" {
		return
	}
	for text := range strings.Lines(body) {
		value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
		if err == nil {
			err = schema.Validate(value)
		}
		if err != nil {
			c.t.Errorf("%s: docs/openapi.yaml does not fit %s: %v", line, text, err)
		}
	}
}

// upgrade tries a route that leaves HTTP.
func (c *contract) upgrade(path, protocol string) {
	request, err := http.NewRequest(http.MethodGet, "http://holdfast"+path, nil)
	check.NoError(c.t, err)
	request.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {protocol}}
	response, err := c.client.Do(request)
	check.NoError(c.t, err)
	defer response.Body.Close()
	_, listed := c.paths[path]["get"].Responses[fmt.Sprint(response.StatusCode)]
	check.Same(c.t, "whether "+response.Status+" is documented", listed, true)
	c.untried = slices.DeleteFunc(c.untried, func(route string) bool { return route == "GET "+path })
}
