// Package replay runs a test's goroutines in an order that follows from a seed.
//
// Package synctest fixes time. It leaves the order of goroutines, of a select, of
// timers that ring together and of a map to the runtime, which has no setting for
// any of them. So the command in ./overlay patches the runtime of one test
// binary. Without that patch a test still runs, in the runtime's own order and on
// every core, which is what the race detector needs.
package replay

import (
	"testing"
	"testing/cryptotest"
	"testing/synctest"
)

// Run is synctest.Test under a seed. The test must not be parallel.
//
// If [Exact] is true, one goroutine runs at a time. It runs until it waits, or
// until code of this module locks a mutex while none is held; the seed then picks
// the goroutine that goes on.
func Run(t *testing.T, seed uint64, test func(*testing.T)) {
	t.Helper()
	defer takeOverScheduler(seed)()
	synctest.Test(t, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, seed)
		test(t)
	})
}
