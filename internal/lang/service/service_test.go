package service

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/dev/golden"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/ipc"
)

const everything = `
service "agent" {
  command        = ["bin/agent", "--new", instance, "--control", socket, 7]
  resume_command = ["sh", "-c", "exec agent --resume \"$1\"", "sh", id]
  socket         = "run/${instance}.sock"
  cwd            = "../work/${instance}"
  env            = { WHO = instance, LEVEL = 2 }
  ready          = "check:test -S $HOLDFAST_SOCKET"
  ready_timeout  = "1min"
  kill_grace     = "3s"
  stop_signal    = "INT"
  force_kill     = false
  launcher       = true
  restart        = "on-failure"
  umask          = "007"
  requires       = ["cache", "db@${instance}"]
  user           = "agents"
  group          = 50
}
service "cache" {
  command   = ["sh", "-c", "exec cache ${socket}"]
  autostart = true
}
service "db" {
  command = ["db"]
  ready   = "tcp:127.0.0.1:${5000 + instance}"
}
access { group = "web" }
events { nats_url = "nats://127.0.0.1:4222, tls://[::1]:4223" }
callbacks {
  listen   = ":8443"
  tls_cert = "tls/cert.pem"
  tls_key  = "/keys/key.pem"
}
flows { retention = "2d" }
`

func compileText(text string) (*Config, error) {
	return Compile([]hclfile.Source{{Name: "services.hcl", Content: []byte(text)}}, "/etc/holdfast")
}

func mustCompile(t testing.TB, text string) *Config {
	t.Helper()
	config, err := compileText(text)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestProblems(t *testing.T) {
	golden.Errors(t, "testdata/problems", func(files []txtar.File) error {
		var sources []hclfile.Source
		for _, file := range files {
			sources = append(sources, hclfile.Source{Name: file.Name, Content: file.Data})
		}
		_, err := Compile(sources, "/etc/holdfast")
		return err
	})
}

func TestSettings(t *testing.T) {
	config := mustCompile(t, everything)
	if got := fmt.Sprint(config.Names(), config.Autostart()); got != "[agent cache db] [cache]" {
		t.Errorf("got the names %s", got)
	}
	config.templates, config.overrides, config.patterns, config.territory = nil, nil, nil, territory{}
	config.ownFiles = nil
	want := &Config{
		AccessGroup:   "web",
		Events:        Events{"nats://127.0.0.1:4222, tls://[::1]:4223", "holdfast"},
		Callbacks:     Callbacks{":8443", "/etc/holdfast/tls/cert.pem", "/keys/key.pem"},
		FlowRetention: 48 * time.Hour,
		FlowStore:     Store{Backend: "file"},
	}
	if !reflect.DeepEqual(config, want) {
		t.Errorf("got %+v, want %+v", config, want)
	}
}

func TestService(t *testing.T) {
	config := mustCompile(t, everything)
	for id, want := range map[string]Service{
		"agent@a@b; c": {
			Spec: ipc.Spec{
				Command: []string{"/etc/holdfast/bin/agent", "--new", "a@b; c", "--control", "/etc/holdfast/run/a@b; c.sock", "7"},
				Socket:  "/etc/holdfast/run/a@b; c.sock", Cwd: "/etc/work/a@b; c",
				Env:   map[string]string{"WHO": "a@b; c", "LEVEL": "2"},
				Ready: "check:test -S $HOLDFAST_SOCKET", ReadyTimeout: ipc.Duration(time.Minute), KillGrace: ipc.Duration(3 * time.Second),
				StopSignal: "INT", ForceKill: new(false), Launcher: true, Restart: "on-failure", Umask: "007",
			},
			ResumeCommand: []string{"sh", "-c", `exec agent --resume "$1"`, "sh", "agent@a@b; c"},
			Requires:      []string{"cache", "db@a@b; c"},
			User:          "agents", Group: "50",
		},
		"cache":          {Spec: ipc.Spec{Command: []string{"sh", "-c", "exec cache /default.sock"}}, Autostart: true},
		"cache@{socket}": {Spec: ipc.Spec{Command: []string{"sh", "-c", "exec cache /default.sock"}, Verbatim: true}},
		"db@3":           {Spec: ipc.Spec{Command: []string{"db"}, Ready: "tcp:127.0.0.1:5003"}},
	} {
		if got, found, err := config.Service(id, "/default.sock"); err != nil || !found || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %t, %v\nwant %+v", id, got, found, err, want)
		}
	}
	if got, _, _ := config.Service("agent", "/default.sock"); fmt.Sprint(got.Requires) != "[cache db]" {
		t.Errorf("the bare name requires %q", got.Requires)
	}
	for _, id := range []string{"agents", "Agent@x", "@agent"} {
		if _, found, err := config.Service(id, "/default.sock"); found || err != nil {
			t.Errorf("%s: got %t, %v", id, found, err)
		}
	}
}

func TestInstancesThatDoNotFit(t *testing.T) {
	const outside = "out of its directory"
	for _, test := range []struct{ key, instance, want string }{
		{`cwd = "/srv/${instance}"`, "a/b..c", ""},
		{`cwd = "/srv/${instance}"`, "/etc", ""},
		{`cwd = "/srv/${instance}"`, "..", outside},
		{`cwd = "/srv/x-${id}"`, "/../../etc", outside},
		{`cwd = "/srv/.${instance}"`, ".", outside},
		{`cwd = instance == "" ? "/srv" : "/srv/${instance}"`, "../etc", outside},
		{`cwd = instance`, "/home/me/my project", ""},
		{`cwd = instance`, "../etc", outside},
		{`cwd = "${instance}/data"`, "/etc", outside},
		{`socket = instance`, "/run/other.sock", outside},
		{`socket = "/run/s/${instance}.sock"`, "../other", outside},
		{`socket = "/run/s/${instance}.sock"`, strings.Repeat("x", 100), "too long"},
		{`resume_command = ["/opt/${instance}/run"]`, "../tmp", outside},
		{`ready = "tcp:127.0.0.1:${instance}"`, "http", "needs a host and a port"},
		{`env = { PORT = 1 + instance }`, "1e999999999", "out of range"},
	} {
		config := mustCompile(t, "service \"s\" {\ncommand = [\"x\"]\n"+test.key+"\n}")
		_, _, err := config.Service("s@"+test.instance, "/default.sock")
		refusal, _ := errors.AsType[*ipc.Error](err)
		if test.want == "" && err != nil || test.want != "" && (refusal == nil || !strings.Contains(refusal.Message, test.want)) {
			t.Errorf("%s with %q: got %v, want %q", test.key, test.instance, err, test.want)
		}
	}
}

func TestLoad(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "holdfast")
	if config, err := Load(dir); err != nil || len(config.Names()) > 0 || config.FlowRetention != 30*24*time.Hour {
		t.Fatalf("a missing folder: got %+v, %v", config, err)
	}
	file := filepath.Join(dir, "a.hcl")
	if err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(file, []byte(`service "a" { command = ["./a"] }`), 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{dir, file} {
		config, err := Load(path)
		if err != nil {
			t.Fatal(err)
		}
		if service, _, _ := config.Service("a", ""); service.Command[0] != filepath.Join(dir, "a") {
			t.Errorf("%s: got %q", path, service.Command)
		}
	}
	// A file that is listed but cannot be read must not pass for an empty configuration.
	if err := os.Symlink("gone", filepath.Join(dir, "b.hcl")); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(dir); err == nil {
		t.Error("a dangling link was accepted")
	}
}

func BenchmarkService(b *testing.B) {
	config := mustCompile(b, everything)
	for b.Loop() {
		if _, _, err := config.Service("agent@42", "/default.sock"); err != nil {
			b.Fatal(err)
		}
	}
}

func FuzzService(f *testing.F) {
	f.Add(everything, "42")
	f.Add("service \"s\" {\ncommand = [for x in [id] : \"%{if x != socket}${x}%{endif}\"]\ncwd = instance\n}", "../x")
	f.Fuzz(func(t *testing.T, text, instance string) {
		config, err := compileText(text)
		if err != nil {
			return
		}
		for _, name := range config.Names() {
			id, err := ident.Parse(name + "@" + instance)
			if err != nil {
				continue
			}
			service, found, err := config.Service(id, "/default.sock")
			if !found || err == nil && (len(service.Command) == 0 || service.Cwd != "" && !filepath.IsAbs(service.Cwd)) {
				t.Fatalf("%q: got %+v, %t", id, service, found)
			}
			for _, required := range service.Requires {
				if _, found, _ := config.Service(required, "/default.sock"); !found && err == nil {
					t.Fatalf("%q requires the unknown %q", id, required)
				}
			}
		}
	})
}
