package lsp

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/keys"
)

// place is where a document's fellows are: in its folder. One that holdfast
// would not read with a folder stands alone, and only is then its URI.
type place struct{ dir, only string }

// unit is the files of one place and language, which are checked together.
type unit struct {
	dir       string
	language  *keys.Block
	documents []*document
}

func (u unit) sources() (sources []hclfile.Source) {
	for _, d := range u.documents {
		sources = append(sources, d.source)
	}
	return sources
}

// units reads a place, with the editor's text standing in for that on disk. With
// an error it returns the open documents alone.
func (s *server) units(at place) (services, flow unit, err error) {
	byName := map[string]*document{}
	for _, d := range s.open {
		if d.place != at {
			continue
		}
		d.understand()
		if !d.foreign && !d.tooLarge() {
			byName[d.source.Name] = d
		}
	}
	if at.only == "" && len(byName) > 0 {
		var sources []hclfile.Source
		// A new file's folder need not exist yet.
		if _, missing := os.Stat(at.dir); !errors.Is(missing, fs.ErrNotExist) {
			sources, _, err = hclfile.Read(at.dir)
		}
		for _, source := range sources {
			if !s.isOpen(source.Name) {
				byName[source.Name] = readDocument(source)
			}
		}
	}
	all := slices.SortedFunc(maps.Values(byName), func(a, b *document) int { return cmp.Compare(a.source.Name, b.source.Name) })
	speaks := func(language *keys.Block) bool {
		return slices.ContainsFunc(all, func(d *document) bool { return d.language == language })
	}
	services, flow = unit{at.dir, keys.ServiceFile, nil}, unit{at.dir, keys.FlowFile, nil}
	hasServices, hasFlow := speaks(keys.ServiceFile), speaks(keys.FlowFile)
	for _, d := range all {
		// A file that does not say, such as one of variables, goes with its neighbours.
		switch {
		case d.foreign:
		case d.language == keys.FlowFile, d.language == nil && hasFlow:
			flow.documents = append(flow.documents, d)
		case d.language == keys.ServiceFile, hasServices && !slices.ContainsFunc(d.root.children, isBlock):
			services.documents = append(services.documents, d)
		}
	}
	return services, flow, err
}

func isBlock(n *node) bool { return n.kind == nodeBlock }

func (s *server) isOpen(path string) bool {
	for _, d := range s.open {
		if d.source.Name == path {
			return true
		}
	}
	return false
}

// unitOf returns the unit that d is in. It has no language if nothing tells.
func (s *server) unitOf(d *document) unit {
	services, flow, _ := s.units(d.place) // The diagnostics report the error.
	for _, u := range []unit{services, flow} {
		if slices.Contains(u.documents, d) {
			return u
		}
	}
	return unit{dir: d.place.dir, documents: []*document{d}}
}
