package release_test

import (
	"go/build"
	"testing"

	"github.com/holdfast/holdfast/release"
)

// The alphabet includes two values that are not events.
var alphabet = []release.Event{
	0, release.SpawnStarted, release.Ready, release.Exited, release.SpawnFailed,
	release.SpawnDeclined, release.Rebooted, release.Attested, release.Fenced, release.Fenced + 1,
}

// firstObservation is the specification: the index of the event that releases, or -1.
func firstObservation(policy release.Policy, events []release.Event) int {
	childExists := false
	for i, event := range events {
		childExists = childExists || event == release.SpawnStarted
		absent := event == release.Exited || event == release.Rebooted || event == release.Attested || event == release.Fenced
		neverBorn := !childExists && (event == release.SpawnFailed || event == release.SpawnDeclined)
		if absent || neverBorn || event == release.Ready && policy == release.UntilReady {
			return i
		}
	}
	return -1
}

func TestEverySequenceOfUpToSixEvents(t *testing.T) {
	checked := 0
	var extend func(policy release.Policy, state release.State, events []release.Event)
	extend = func(policy release.Policy, state release.State, events []release.Event) {
		if len(events) == 6 {
			return
		}
		for _, event := range alphabet {
			events := append(events, event)
			next, permit, released := release.Reduce(policy, state, event)
			want := firstObservation(policy, events) == len(events)-1
			if released != want || permit.Covers("mine") != want || permit.Covers("other") || permit.Covers("") {
				t.Fatalf("policy %d, events %v: released %t with %+v, want %t", policy, events, released, permit, want)
			}
			if released && permit.Observation() != event {
				t.Fatalf("events %v: the permit names %v", events, permit.Observation())
			}
			checked++
			extend(policy, next, events)
		}
	}
	extend(release.UntilReady, release.Begin("mine"), make([]release.Event, 0, 6))
	extend(release.UntilExit, release.Begin("mine"), make([]release.Event, 0, 6))
	t.Logf("%d sequences", checked)
}

func TestThePackageImportsNothing(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	if len(pkg.Imports) > 0 {
		t.Errorf("release must stay pure, but imports %v", pkg.Imports)
	}
}
