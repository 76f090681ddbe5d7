package service

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

const (
	plainApp = `
service "app" {
  command       = ["app", data_dir]
  data_dir      = "/srv/app/${id}"
  env           = { WHO = instance, LEVEL = 1 }
  memory_max    = "1GiB"
  idle_timeout  = "1min"
  drain_timeout = "3s"
  max_instances = 5
  user          = "web"
  autostart     = true
}
`
	appOverrides = `
service "app@big" {
  memory_max    = "4GiB"
  data_dir      = "disk/${instance}"
  env           = { LEVEL = 2, MORE = id }
  idle_timeout  = null
  drain_timeout = "1min"
  user          = null
  dynamic_user  = true
  requires      = ["app@early"]
  autostart     = true
}
service "app@early" { env = null }
`
)

func TestOverrideChangesOneID(t *testing.T) {
	want := Service{
		Spec: ipc.Spec{
			Command: []string{"app", "/etc/holdfast/disk/big"}, MemoryMax: "4GiB",
			Env: map[string]string{"WHO": "big", "LEVEL": "2", "MORE": "app@big"},
		},
		DataDir: "/etc/holdfast/disk/big", DynamicUser: true, Requires: []string{"app@early"}, MaxInstances: 5, Autostart: true,
	}
	without := mustCompile(t, plainApp)
	for _, text := range []string{plainApp + appOverrides, appOverrides + plainApp} {
		config := mustCompile(t, text)
		if got, _, err := config.Service("app@big", "/s"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v\nwant %+v", got, err, want)
		}
		if got, _, err := config.Service("app@early", "/s"); err != nil || got.Env != nil || got.Autostart || got.DataDir != "/srv/app/app@early" {
			t.Errorf("app@early: got %+v, %v", got, err)
		}
		for _, id := range []string{"app", "app@bigger", "app@big@x"} {
			before, _, _ := without.Service(id, "/s")
			if got, _, err := config.Service(id, "/s"); err != nil || !reflect.DeepEqual(got, before) {
				t.Errorf("%s: got %+v, %v\nwant %+v", id, got, err, before)
			}
		}
		if !slices.Equal(config.Names(), []string{"app"}) || !slices.Equal(config.Autostart(), []string{"app", "app@big"}) {
			t.Errorf("got the services %q, and %q to start", config.Names(), config.Autostart())
		}
		for id, want := range map[string]time.Duration{"app@big": time.Minute, "app@early": 3 * time.Second, "app@x": 3 * time.Second} {
			if got := config.DrainTimeout(id); got != want {
				t.Errorf("%s drains for %s, want %s", id, got, want)
			}
		}
	}
}

func TestOverrideKeepsOthersOutOfItsDataDir(t *testing.T) {
	config := mustCompile(t, plainApp+`service "app@big" { data_dir = "/srv/app/app@small/big" }`)
	if got, _, err := config.Service("app@small", "/s"); err == nil {
		t.Errorf("app@small got %q", got.DataDir)
	}
}
