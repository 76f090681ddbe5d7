// Package toposort orders a graph, and finds the cycles that prevent it.
package toposort

import (
	"slices"
	"strings"
)

// Sort returns the nodes 0 to len(needs)-1, each after those it needs and
// otherwise in their own order, in linear time and without recursion.
//
// Each cycle lists nodes that need the next one, the last needing the first.
// There is at least one if the graph has any, and no two share a node.
func Sort(needs [][]int) (order []int, cycles [][]int) {
	const unseen, placed = 0, -1
	// A node's mark is one of those, or 1 + its position on the path.
	marks := make([]int, len(needs))
	followed := make([]int, len(needs))
	var path []int
	// Cycles through the first reported nodes of the path are not reported again.
	reported := 0
	for root := range needs {
		if marks[root] == unseen {
			path, marks[root] = append(path, root), 1
		}
		for len(path) > 0 {
			node := path[len(path)-1]
			if followed[node] == len(needs[node]) {
				order, path, marks[node] = append(order, node), path[:len(path)-1], placed
				reported = min(reported, len(path))
				continue
			}
			next := needs[node][followed[node]]
			followed[node]++
			if marks[next] == unseen {
				path = append(path, next)
				marks[next] = len(path)
			} else if marks[next] > reported {
				cycles, reported = append(cycles, slices.Clone(path[marks[next]-1:])), len(path)
			}
		}
	}
	return order, cycles
}

// Path writes a cycle as "a -> b -> a", leaving out the middle of a long one.
func Path(names []string) string {
	const shown = 10
	if len(names) > 2*shown {
		names = slices.Concat(names[:shown], []string{"..."}, names[len(names)-shown:])
	}
	return strings.Join(names, " -> ") + " -> " + names[0]
}
