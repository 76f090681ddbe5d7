package service

import (
	"net/url"
	"testing"

	"github.com/holdfast/holdfast/internal/lang/spec"
)

func TestInstanceStaysOneSegmentOfAnHTTPCheck(t *testing.T) {
	config := mustCompile(t, `
service "s" {
  command         = ["x", instance]
  port            = "auto"
  ready           = "http:/é/${instance}/up"
  health_check    = "http:/{port}?id=${id}"
  health_interval = "1s"
}`)
	onTheWire := func(check spec.Ready) string {
		parsed, err := url.Parse("http://localhost" + check.HTTP)
		if err != nil {
			t.Fatal(err)
		}
		return parsed.RequestURI()
	}
	for instance, want := range map[string]string{
		"a.b": "a.b", "a b": "a%20b", "a?b": "a%3Fb", "a#b": "a%23b", "%2F": "%252F", "a/../b": "a%2F..%2Fb",
		".": "%2E", "..": "%2E%2E", "{port}": "%7Bport%7D", "a&b=c+d": "a%26b%3Dc%2Bd", "ü": "%C3%BC",
	} {
		got, _, err := config.Service("s@"+instance, "/s")
		if err != nil || got.Command[1] != instance {
			t.Fatalf("%q: got %+v, %v", instance, got, err)
		}
		if target := onTheWire(spec.ReadyAt(got.Spec, 80)); target != "/%C3%A9/"+want+"/up" {
			t.Errorf("%q: ready asks for %s", instance, target)
		}
		health, _ := spec.ParseHealth(spec.WithPort(got.HealthCheck, 80, false))
		if asked, err := url.Parse(onTheWire(health)); err != nil || asked.Path != "/80" || asked.Query().Get("id") != "s@"+instance {
			t.Errorf("%q: health_check asks for %s", instance, onTheWire(health))
		}
	}
}
