package flow

import (
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/ipc"
)

const waitTemplate = `
variable "least" { default = 2 }
variable "good" { default = ["OK", "WARN"] }
probe "p" {
  http = "http://127.0.0.1/status"
  schema = {
    status = enum("OK", "WARN", "DOWN")
    load   = number
    up     = bool
    nodes  = list({ name = string })
    tags   = list(string)
    lease  = optional({ days = number, held = bool })
  }
}
formula "f" {
  wait "w" {
    target = probe.p
    until  = (%s)
  }
}`

const goodReply = `{"status": "OK", "load": 0.1, "up": true, "nodes": [{"name": "a", "zone": 1}], "tags": ["x"], "other": 1}`

func waitUntil(t *testing.T, until string) *Step {
	t.Helper()
	return &mustCompile(t, fmt.Sprintf(waitTemplate, strings.ReplaceAll(until, "P.", "probe.p.")), nil).Steps[0]
}

func predicates() map[string]bool {
	return map[string]bool{
		`true`:                                  true,
		`P.up`:                                  true,
		`!P.up`:                                 false,
		`P.status == "OK"`:                      true,
		`"OK" != P.status`:                      false,
		`P.load == 0.10`:                        true,
		`P.load < 0.1`:                          false,
		`P.load <= 0.1`:                         true,
		`P.load > 0.1`:                          false,
		`P.load >= 0.1 && P.load > -1`:          true,
		`P.load > var.least - 2`:                true,
		`P.up && P.load > 1`:                    false,
		`!(P.load > 1 || !P.up)`:                true,
		`P.load > 1 || P.up`:                    true,
		`contains(["WARN", "DOWN"], P.status)`:  false,
		`contains([0, P.load], 0.1)`:            true,
		`contains(var.good, P.status)`:          true,
		`contains(P.tags, "x")`:                 true,
		`contains(P.tags, P.nodes[0].name)`:     false,
		`P.nodes[0].name == "a"`:                true,
		`P.nodes[var.least].name == null`:       true,
		`P.lease == null`:                       true,
		`P.lease.days < 1 || P.lease.days >= 1`: false,
		`P.lease.days != 1 && !P.lease.held`:    true,
		`probe["p"]["status"] == "OK" && (P.up) == !false`: true,
	}
}

func TestHolds(t *testing.T) {
	for until, want := range predicates() {
		step := waitUntil(t, until)
		value, err := step.Target.Probe.Decode([]byte(goodReply))
		if err != nil {
			t.Fatal(err)
		}
		expect(t, until, step.Until.Holds(value), want)
	}
}

func TestDecode(t *testing.T) {
	probe := waitUntil(t, "true").Target.Probe
	value, err := probe.Decode([]byte("\ufeff" + goodReply + "\r\n"))
	expect(t, "error", err, nil)
	expect(t, "value", value.String(), `{"lease": null, "load": 0.1, "nodes": [{"name": "a"}], "status": "OK", "tags": ["x"], "up": true}`)

	for _, test := range []struct{ old, new, want string }{
		{goodReply, "", "it is empty"},
		{goodReply, "<html>", "is not one JSON object"},
		{goodReply, "{} {}", "after top-level value"},
		{goodReply, "[]", "is a list, not a JSON object"},
		{`"OK"`, `"ok"`, `status is "ok", but must be one of OK, WARN, DOWN`},
		{`0.1`, `"0.1"`, "load is a string, but must be a number"},
		{`0.1`, `1e999999999`, "load is a string"},
		{`"up"`, `"down"`, "up is missing or null"},
		{`"a"`, `7`, "nodes[0].name is a number"},
		{`"other"`, `"lease"`, "lease is a number, but must be an object"},
	} {
		_, err := probe.Decode([]byte(strings.Replace(goodReply, test.old, test.new, 1)))
		expectError(t, err, test.want)
	}
}

func TestRenderingIsShortAndPrintable(t *testing.T) {
	text := printed(`["\u001b[2J` + strings.Repeat(`", "é`, 10_000) + `"]`).String()
	if len(text) > maxRendered+len("...") || strings.Contains(text, "\x1b") {
		t.Errorf("got %q", text)
	}
}

func TestServicePredicate(t *testing.T) {
	exited := ServiceValue(ipc.Entry{State: ipc.StateDormant, Generation: 3, LastExit: &ipc.Exit{Code: new(0)}})
	retained := ServiceValue(ipc.Entry{State: ipc.StateRetained, LockHeld: true, Retained: &ipc.Retention{Reason: "kill-unconfirmed"}})
	for text, want := range map[string][2]bool{
		`state == "dormant" && generation >= 3`:          {true, false},
		`last_exit.exit_code == 0`:                       {true, false},
		`last_exit.signal == null`:                       {true, true},
		`lock_held && retained.reason != "foreign-host"`: {false, true},
	} {
		predicate, err := ServicePredicate(text)
		if err != nil {
			t.Fatal(err)
		}
		expect(t, "text", predicate.Text, text)
		expect(t, text, [2]bool{predicate.Holds(exited), predicate.Holds(retained)}, want)
	}
	for _, value := range []Value{exited, retained} {
		conformed, err := serviceSchema().conform(value.object(), "status")
		expect(t, "a status by its schema", err, nil)
		expect(t, "a status by its schema", render(conformed), value.String())
	}
	for text, want := range map[string]string{
		``:                "missing expression",
		`state = "ready"`: "--until:1:7",
		`stat == "ready"`: `did you mean "state"?`,
		`state == "redy"`: `did you mean "ready"?`,
		`state == ready`:  "text needs quotes",
		`pid`:             "pid is a number, not a condition",
	} {
		_, err := ServicePredicate(text)
		expectError(t, err, want)
	}
}

// FuzzPredicate checks that whatever is accepted can be evaluated, and that
// negating it negates the answer.
func FuzzPredicate(f *testing.F) {
	for until := range predicates() {
		f.Add(strings.ReplaceAll(until, "P.", "probe.p."), goodReply)
	}
	f.Add(`state == "ready" || last_exit.exit_code > 0`, "{}")
	f.Fuzz(func(t *testing.T, until, reply string) {
		if predicate, err := ServicePredicate(until); err == nil {
			predicate.Holds(ServiceValue(ipc.Entry{}))
		}
		graph, err := Compile(sourcesOf(fmt.Sprintf(waitTemplate, "("+until+")")), nil)
		negated, negatedErr := Compile(sourcesOf(fmt.Sprintf(waitTemplate, "!("+until+")")), nil)
		_, _, aloneErr := hclfile.ParseExpression(hclfile.Source{Content: []byte(until)})
		if err != nil || negatedErr != nil || aloneErr != nil {
			return
		}
		value, _ := graph.Steps[0].Target.Probe.Decode([]byte(reply))
		if graph.Steps[0].Until.Holds(value) == negated.Steps[0].Until.Holds(value) {
			t.Fatalf("%s and its negation agree on %s", until, value)
		}
	})
}
