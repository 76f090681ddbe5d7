package gateway

import (
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/service"
)

func TestFind(t *testing.T) {
	config, err := service.Compile([]hclfile.Source{{Name: "a.hcl", Content: []byte(`
		service "app" { command = ["app"] }
		service "any" {
			command          = ["app"]
			instance_pattern = "(?s).*"
		}
		gateway {
			listen = ":0"
			route "app" { host = "WWW.example" }
			route "app" { host = "t-{instance}.example" }
			route "any" { path = "/any/{instance}" }
			route "any" {
				host             = "api"
				path             = "/v1/u{instance}/files/"
				instance_pattern = "[0-9]+|me"
			}
			route "app" { header = "x-tenant" }
		}`)}}, "/")
	check.NoError(t, err)
	var routes []route
	for _, declared := range config.Gateway.Routes {
		routes = append(routes, route{Route: declared})
	}
	label := strings.Repeat("a", 63)
	for request, want := range map[string]string{
		"www.example /a/../b":        "app /a/../b",
		"T-Alice.Example.:80 /x":     "app@alice /x",
		"t-" + label + ".example /":  "app@" + label + " /",
		"t-" + label + "a.example /": "invalid-instance",
		"t-a.b.example /":            "invalid-instance",
		"t--a.example / alice":       "invalid-instance",
		"t-.example /":               "no-route",
		"t-a.example.org /":          "no-route",
		"[::1]:80 / alice":           "app@alice /",
		"h / Alice":                  "invalid-instance",
		"h / alice bob":              "bad-request",
		"h /any/a%2Fb/c%2Fd":         "any@a/b /c%2Fd",
		"h /any/a":                   "any@a ",
		"h /any//x":                  "no-route",
		"h /anything/a":              "no-route",
		"h /any/a/../b/":             "bad-request",
		"h /any/a/%2e%2E%2fb/":       "bad-request",
		"h /any/a%0A/":               "invalid-instance",
		"h /any/%FF/":                "invalid-instance",
		"h /any/e%CC%81/":            "invalid-instance",
		"api /v1/u7/files/x":         "any@7 /x",
		"api /v1/u7me/files/":        "invalid-instance",
		"api /v1/u7/filesystem":      "no-route",
		"h /v1/u7/files/":            "no-route",
	} {
		words := strings.Fields(request)
		r := httptest.NewRequest("GET", words[1], nil)
		r.Host, r.Header["X-Tenant"] = words[0], words[2:]
		m, err := find(routes, r)
		got := m.target.id + " " + m.rest
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", request, got, want)
		}
	}
}
