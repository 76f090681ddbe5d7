//go:build replay

package supervisor

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

var replays = flag.Int("replays", 3, "check that so many seeds of each simulation replay byte for byte")

// TestSeedsReplay plays the seeds together in one process, and then each in a process of its own.
func TestSeedsReplay(t *testing.T) {
	traces := func(test string, seed uint64, count int) []byte {
		command := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+test+"$", "-print", fmt.Sprint("-seed=", seed), fmt.Sprint("-seeds=", count))
		var printed bytes.Buffer
		command.Stderr = &printed
		check.NoError(t, command.Run())
		return printed.Bytes()
	}
	for _, test := range []string{"TestSimulation", "TestFleetSimulation"} {
		rest := traces(test, *firstSeed, *replays)
		for seed := *firstSeed; seed < *firstSeed+uint64(*replays); seed++ {
			alone := traces(test, seed, 1)
			if len(alone) == 0 || !bytes.HasPrefix(rest, alone) {
				t.Fatalf("seed %d of %s does not replay", seed, test)
			}
			rest = rest[len(alone):]
		}
		check.Same(t, "the bytes that no seed alone printed", len(rest), 0)
	}
}
