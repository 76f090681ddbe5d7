package toposort

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// TestSort checks that the answer proves itself: a good order, or real cycles.
func TestSort(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(1, 8).Draw(t, "size")
		needs := rapid.SliceOfN(rapid.SliceOfN(rapid.IntRange(0, size-1), 0, 2), size, size).Draw(t, "needs")
		order, cycles := Sort(needs)
		if len(order) != size || len(slices.Compact(slices.Sorted(slices.Values(order)))) != size {
			t.Fatalf("%v is not every node once", order)
		}
		inCycle := map[int]bool{}
		for _, cycle := range cycles {
			for i, node := range cycle {
				if inCycle[node] || !slices.Contains(needs[node], cycle[(i+1)%len(cycle)]) {
					t.Fatalf("%v are not separate cycles", cycles)
				}
				inCycle[node] = true
			}
		}
		for i, node := range order {
			for _, need := range needs[node] {
				if len(cycles) == 0 && !slices.Contains(order[:i], need) {
					t.Fatalf("%d is not after %d in %v", node, need, order)
				}
			}
		}
	})
}

func TestPathShortensALongCycle(t *testing.T) {
	var names []string
	for i := range 1000 {
		names = append(names, fmt.Sprint(i))
	}
	if got := Path(names); !strings.Contains(got, "9 -> ... -> 990") || !strings.HasSuffix(got, "999 -> 0") {
		t.Errorf("got %s", got)
	}
}
