package main

import (
	"cmp"
	"fmt"
	"go/scanner"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// changedFile is a source file as a mutant would have it. Its path is absolute.
type changedFile struct{ path, content string }

// apply finds the one place that the mutant changes. It writes nothing.
func (m mutant) apply() (*changedFile, error) {
	paths, err := productFiles(m.tree)
	if err != nil {
		return nil, fmt.Errorf("it does not apply: %w", err)
	}
	wanted := words(m.before)
	if len(wanted) == 0 {
		return nil, fmt.Errorf("it does not apply: its old text %q has no code", m.before)
	}
	var changed changedFile
	var places []string
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		source := string(content)
		for rest := words(source); len(rest) >= len(wanted); rest = rest[1:] {
			if slices.EqualFunc(rest[:len(wanted)], wanted, func(a, b word) bool { return a.text == b.text }) {
				head, tail := source[:rest[0].offset], source[rest[len(wanted)-1].end():]
				changed = changedFile{path, head + strings.TrimSpace(m.after) + tail}
				places = append(places, fmt.Sprintf("%s:%d", path, 1+strings.Count(head, "\n")))
			}
		}
	}
	if len(places) != 1 {
		return nil, fmt.Errorf("it does not apply: %q must be in %s once, but is there %d times %v", strings.TrimSpace(m.before), m.tree, len(places), places)
	}
	changed.path, err = filepath.Abs(changed.path)
	return &changed, err
}

func productFiles(tree string) (paths []string, err error) {
	err = filepath.WalkDir(tree, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "testdata":
			return fs.SkipDir
		case strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go"):
			paths = append(paths, path)
		}
		return nil
	})
	return paths, err
}

// word is a token of Go. Comparing these leaves out white space and comments,
// and never takes a part of a name for the whole.
type word struct {
	text   string
	offset int
}

func (w word) end() int { return w.offset + len(w.text) }

func words(source string) (all []word) {
	file := token.NewFileSet().AddFile("", -1, len(source))
	var s scanner.Scanner
	s.Init(file, []byte(source), nil, 0)
	for {
		position, kind, literal := s.Scan()
		if kind == token.EOF {
			return all
		}
		if literal != "\n" { // the semicolon that a line's end stands for
			all = append(all, word{cmp.Or(literal, kind.String()), file.Offset(position)})
		}
	}
}
