package lsp

import (
	"net/url"
	"path/filepath"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// call is the path in a task's flow key.
type call struct {
	in   *document
	at   span
	path string
}

// callAt returns the call that a node makes, if it makes one.
func (u unit) callAt(d *document, n *node) (call, bool) {
	if n == nil || n.key != keys.Task.Key("flow") || len(n.value) != 1 || n.value[0].kind != tokenText {
		return call{}, false
	}
	return call{d, n.value[0].span, filepath.Clean(hclfile.Resolve(u.dir, d.unquote(n.value[0])))}, true
}

// calls lists those of the unit, in the order of its files.
func (u unit) calls() (calls []call) {
	for _, d := range u.documents {
		for _, formula := range d.root.children {
			for _, task := range formula.children {
				if found, ok := u.callAt(d, task.child("flow")); ok {
					calls = append(calls, found)
				}
			}
		}
	}
	return calls
}

// callers gives, for each file of the flows below the unit, the first call that leads to it.
func (u unit) callers() map[string]call {
	callers, read := map[string]call{}, map[string]bool{}
	for _, c := range u.calls() {
		if read[c.path] {
			continue
		}
		read[c.path] = true
		child, _ := flow.Read(c.path) // What is wrong with it is already a diagnostic.
		files := child.Files
		for _, below := range child.Children {
			files = append(files, below.Files...)
		}
		for _, file := range files {
			if _, known := callers[file.Name]; !known {
				callers[file.Name] = c
			}
		}
	}
	return callers
}

// files returns the beginning of each file of the child flow.
func (c call) files() []location {
	found := []location{}
	sources, _, _ := hclfile.Read(c.path) // The diagnostics report the error.
	for _, source := range sources {
		found = append(found, location{URI: (&url.URL{Scheme: "file", Path: source.Name}).String()})
	}
	return found
}
