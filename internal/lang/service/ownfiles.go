package service

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/spec"
)

// ownFiles has the service files, and every directory and link on the way to them.
// An ID that owned one of these could choose what the daemon runs.
type ownFiles map[string]bool

func ownFilesOf(sources []hclfile.Source, dir string) ownFiles {
	own := ownFiles{}
	for _, source := range sources {
		path := filepath.Join(dir, filepath.Base(source.Name))
		for _, step := range slices.AppendSeq(wayTo(path), upFrom(path)) {
			own[step] = true
		}
	}
	return own
}

// admit refuses dir, a data directory of t, if it is the system's or has the service files in it.
// It looks at no file, so that a stop or a status never waits for the data's filesystem.
func (own ownFiles) admit(t *template, dir string) error {
	followed := filepath.Join(t.realRoot, strings.TrimPrefix(dir, t.layout.root()))
	switch {
	case spec.IsSystemDir(dir):
		return fmt.Errorf("data_dir %q belongs to the system: choose a directory that is for this ID alone", dir)
	case own[dir], own[followed]:
		return fmt.Errorf("data_dir %q is or holds the folder of the service files, which the ID could then change: choose another", dir)
	}
	return nil
}

// setLayout also notes where links now lead its root.
func (t *template) setLayout(d layout) {
	t.layout = d
	if way := wayTo(d.root()); len(way) > 0 {
		t.realRoot = way[len(way)-1]
	}
}

// wayTo lists what an absolute path leads through, with no links in the parents
// of any, and last where it ends. A name that cannot be read as a link is taken
// as it is: it is none, or is yet to be made, or lies where we could make nothing.
func wayTo(path string) (way []string) {
	const maxLinks = 40 // The kernel follows no more.
	at, links := "/", 0
	for rest := path; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(at, name)
		way = append(way, next)
		target, err := os.Readlink(next)
		if err != nil || links == maxLinks {
			at = next
			continue
		}
		links++
		rest = target + "/" + rest
		if filepath.IsAbs(target) {
			at = "/"
		}
	}
	return way
}
