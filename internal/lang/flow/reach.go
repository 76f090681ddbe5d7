package flow

import (
	"iter"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// reachWidth is how many nodes one trace serves: as many as a word has bits.
const reachWidth = 64

// nodeSet has a bit for each node of a trace.
type nodeSet = uint64

// reach tells which nodes of a graph with no cycle come before or after some others.
// It works on ranks, which are places in a dependency order.
type reach struct {
	rank []int
	// links has the ranks of each node and of one that it needs, by the first. Those of a rank begin at first[rank].
	links []link
	first []int
	// before has the traced nodes that each rank comes before, and after those that it comes after.
	before, after []nodeSet
}

type link struct{ node, need int32 }

func newReach(needs [][]int) *reach {
	order, _ := toposort.Sort(needs)
	r := &reach{rank: make([]int, len(needs)), before: make([]nodeSet, len(needs)), after: make([]nodeSet, len(needs)), first: []int{0}}
	for rank, node := range order {
		r.rank[node] = rank
		for _, need := range needs[node] {
			r.links = append(r.links, link{int32(rank), int32(r.rank[need])})
		}
		r.first = append(r.first, len(r.links))
	}
	return r
}

// trace prepares for questions on how the others lie to up to reachWidth nodes. A path between
// two nodes stays between their ranks, so only that stretch of the graph is read.
func (r *reach) trace(nodes []int, others iter.Seq[int]) {
	low, high := len(r.rank), 0
	for _, some := range []iter.Seq[int]{slices.Values(nodes), others} {
		for node := range some {
			low = min(low, r.rank[node])
			high = max(high, r.rank[node]+1)
		}
	}
	clear(r.before[low:high])
	clear(r.after[low:high])
	for bit, node := range nodes {
		r.before[r.rank[node]] = 1 << bit
		r.after[r.rank[node]] = 1 << bit
	}
	links := r.links[r.first[low]:r.first[high]]
	for _, link := range links {
		if int(link.need) >= low {
			r.after[link.node] |= r.after[link.need]
		}
	}
	for _, link := range slices.Backward(links) {
		r.before[link.need] |= r.before[link.node]
	}
}

// following and preceding return the traced nodes that come after or before one of the others.
func (r *reach) following(other int) nodeSet { return r.before[r.rank[other]] }
func (r *reach) preceding(other int) nodeSet { return r.after[r.rank[other]] }
