package flow

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestReachAgreesWithAPlainSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		names := make([]int, rapid.IntRange(2, 20).Draw(t, "size"))
		for i := range names {
			names[i] = i
		}
		names = rapid.Permutation(names).Draw(t, "names")
		needs, follows := make([][]int, len(names)), map[[2]int]bool{}
		for i, node := range names {
			follows[[2]int{node, node}] = true
			if i > 0 {
				needs[node] = rapid.SliceOfN(rapid.SampledFrom(names[:i]), 0, 2).Draw(t, "needs")
			}
			for _, earlier := range names[:i] {
				follows[[2]int{node, earlier}] = slices.ContainsFunc(needs[node], func(need int) bool { return follows[[2]int{need, earlier}] })
			}
		}
		r, some := newReach(needs), rapid.SliceOfNDistinct(rapid.SampledFrom(names), 1, 2, rapid.ID)
		for range 5 {
			nodes, others := some.Draw(t, "nodes"), some.Draw(t, "others")
			r.trace(nodes, slices.Values(others))
			for bit, node := range nodes {
				for _, other := range others {
					if (r.following(other)>>bit&1 == 1) != follows[[2]int{node, other}] || (r.preceding(other)>>bit&1 == 1) != follows[[2]int{other, node}] {
						t.Fatalf("%d is misplaced beside %d in %v", other, node, needs)
					}
				}
			}
		}
	})
}
