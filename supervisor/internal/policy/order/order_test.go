package order

import (
	"slices"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor/internal/exits"
)

var (
	plain     = &Order{Restart: "never"}
	onFailure = &Order{Restart: "on-failure"}
	ofService = &Order{Restart: "always"}
	ofCaller  = &Order{Spec: ipc.Spec{Restart: "always"}, Restart: "always"}
	ofCommand = &Order{Spec: ipc.Spec{Command: []string{"x"}}, Restart: "always"}
	ofLast    = &Order{LastCommand: true, Restart: "always"}
)

func policyOf(order *Order) string {
	if order == nil {
		return "no order"
	}
	return order.Restart
}

func TestOrderIsFulfilled(t *testing.T) {
	ends := []ipc.Exit{{Code: new(0)}, {Signal: new("KILL")}, {}, {Code: new(0), Cause: "unhealthy"}}
	for restart, want := range map[string][4]bool{
		"never":      {true, true, true, true},
		"on-failure": {true, false, false, false},
		"always":     {false, false, false, false},
	} {
		fulfilled := func(served bool, end Ended) bool {
			after, _ := Step(State{duty: duty{order: &Order{Restart: restart}, served: served}, held: true}, end, time.Time{})
			return after.Order() == nil
		}
		for i, exit := range ends {
			name, succeeded := restart+" after it "+exits.Describe(exit), exits.Succeeded(exit)
			check.Same(t, name, fulfilled(true, Ended{Ran: true, Succeeded: succeeded}), want[i])
			check.Same(t, name+" before it was ready", fulfilled(false, Ended{Ran: true, Succeeded: succeeded}), false)
			check.Same(t, name+" on request", fulfilled(true, Ended{Ran: true, Succeeded: succeeded, StopRequested: true}), false)
		}
		check.Same(t, restart+" with no spawn", fulfilled(true, Ended{Succeeded: true}), false)
	}
}

func TestOrderOfStart(t *testing.T) {
	planned, traits := ipc.Spec{Command: []string{"x"}}, &proc.Traits{}
	for name, test := range map[string]struct {
		request   Request
		want      Order
		ofService bool
	}{
		"a service is looked up again": {Request{Planned: planned, Declared: true, BeyondSpec: true}, Order{}, true},
		"a command is kept":            {Request{Planned: planned, Traits: traits}, Order{Spec: planned, Traits: traits}, false},
		"a user is not lost":           {Request{Planned: planned, BeyondSpec: true}, Order{LastCommand: true}, false},
	} {
		got := OfStart(test.request)
		check.Same(t, name+": the policy", got.Restart, "never")
		check.Same(t, name+": the same command", slices.Equal(got.Spec.Command, test.want.Spec.Command), true)
		check.Same(t, name+": the traits", got.Traits, test.want.Traits)
		check.Same(t, name+": the last command", got.LastCommand, test.want.LastCommand)
		check.Same(t, name+": of a service", got.OfService(), test.ofService)
	}
}

func TestOrderOfEnsure(t *testing.T) {
	service := func(asked, planned string) Request {
		return Request{Asked: ipc.Spec{Restart: asked}, Planned: ipc.Spec{Restart: planned}, Declared: true}
	}
	command := Request{Asked: ipc.Spec{Command: []string{"y"}}, Planned: ipc.Spec{Command: []string{"y"}}}
	for name, test := range map[string]struct {
		standing *Order
		request  Request
		want     string
	}{
		"a plain ensure":               {nil, command, "no order"},
		"a service with a policy":      {nil, service("", "on-failure"), "on-failure"},
		"the file has dropped its own": {ofService, service("", ""), "never"},
		"the file has one":             {ofCaller, service("", "on-failure"), "on-failure"},
		"a caller's stands":            {ofCaller, service("", ""), "always"},
		"a new command keeps it":       {ofCommand, command, "always"},
		"a command keeps a service's":  {ofService, command, "always"},
		"a caller ends it":             {ofCaller, service("never", "never"), "never"},
	} {
		check.Same(t, name, policyOf(OfEnsure(test.standing, test.request)), test.want)
	}
	check.Same(t, "the command that is run again", OfEnsure(ofCommand, command).Spec.Command[0], "y")
	check.Same(t, "a caller's policy after two ensures", policyOf(OfEnsure(OfEnsure(ofCaller, service("", "")), service("", ""))), "always")
}

func TestOrderAfterReload(t *testing.T) {
	for name, test := range map[string]struct {
		standing *Order
		now      Reloaded
		want     string
	}{
		"changed":                     {ofService, Reloaded{Declared: true, Restart: "on-failure"}, "on-failure"},
		"deleted":                     {ofService, Reloaded{Declared: true}, "no order"},
		"deleted before it is ready":  {ofService, Reloaded{Declared: true, Starting: true}, "never"},
		"deleted as it comes up":      {ofService, Reloaded{Declared: true, Starting: true, Serving: true}, "no order"},
		"added to a live ID":          {nil, Reloaded{Declared: true, Restart: "always", Overrides: &ipc.Spec{}}, "always"},
		"added to a dormant ID":       {nil, Reloaded{Declared: true, Restart: "always"}, "no order"},
		"added against a caller":      {nil, Reloaded{Declared: true, Restart: "always", Overrides: &ipc.Spec{Restart: "never"}}, "no order"},
		"changed against a caller":    {ofCaller, Reloaded{Declared: true, Restart: "never"}, "always"},
		"the service is removed":      {ofCaller, Reloaded{MayWithdraw: true}, "no order"},
		"a daemon has other files":    {ofCaller, Reloaded{}, "always"},
		"the service is broken":       {ofService, Reloaded{Broken: true, MayWithdraw: true}, "always"},
		"a command is not the file's": {ofCommand, Reloaded{MayWithdraw: true}, "always"},
		"nor is the last command":     {ofLast, Reloaded{MayWithdraw: true}, "always"},
	} {
		after, _ := Step(State{duty: duty{order: test.standing}}, test.now, time.Time{})
		check.Same(t, name, policyOf(after.Order()), test.want)
	}
}
