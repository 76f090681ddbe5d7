package release_test

import (
	"fmt"

	"github.com/holdfast/holdfast/release"
)

// A claim that waits for an exit is released by nothing less, and only once.
func ExampleReduce() {
	state := release.Begin("nonce")
	for _, event := range []release.Event{release.SpawnStarted, release.Ready, release.SpawnFailed, release.Exited, release.Exited} {
		var permit release.Permit
		state, permit, _ = release.Reduce(release.UntilExit, state, event)
		fmt.Println(event, permit.Covers("nonce"))
	}
	// Output:
	// spawn-started false
	// ready false
	// spawn-failed false
	// exited true
	// exited false
}
