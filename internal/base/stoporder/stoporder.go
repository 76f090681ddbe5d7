// Package stoporder stops several IDs side by side, each before what it requires.
package stoporder

import "sync"

// Run calls stop with the index of each ID, at most limit at a time, and returns
// when all are done. An ID waits for those that require it, also through IDs
// that are not listed. A cycle is cut at an arbitrary place.
func Run(ids []string, requires map[string][]string, limit int, stop func(i int)) {
	type node struct {
		indexes    []int
		dependents sync.WaitGroup
		required   []*node
		visited    bool
	}
	nodes := map[string]*node{}
	var visit func(id string) *node
	visit = func(id string) *node {
		if known := nodes[id]; known != nil {
			return known
		}
		n := &node{}
		nodes[id] = n
		for _, other := range requires[id] {
			// One that is still being visited would close a cycle.
			if required := visit(other); required.visited {
				required.dependents.Add(1)
				n.required = append(n.required, required)
			}
		}
		n.visited = true
		return n
	}
	for i, id := range ids {
		n := visit(id)
		n.indexes = append(n.indexes, i)
	}
	turns := make(chan struct{}, limit)
	var all sync.WaitGroup
	for _, n := range nodes {
		all.Go(func() {
			n.dependents.Wait()
			turns <- struct{}{}
			for _, i := range n.indexes {
				stop(i)
			}
			<-turns
			for _, required := range n.required {
				required.dependents.Done()
			}
		})
	}
	all.Wait()
}
