package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/base/text"
)

// area is one file of mutants.
type area struct {
	// tests has the arguments of each `go test` that judges them.
	tests   []string
	mutants []mutant
}

type mutant struct {
	// name is AREA/NAME.
	name, harm string
	// tree is the directory in or below which before is to be replaced with after.
	tree          string
	before, after string
}

func readAreas(dir string) ([]area, error) {
	paths, _ := filepath.Glob(filepath.Join(dir, "*.txt")) // the pattern is well formed
	if len(paths) == 0 {
		return nil, fmt.Errorf("there are no mutants in %s: run this at the root of the module", dir)
	}
	var areas []area
	for _, path := range paths {
		content, err := os.ReadFile(path)
		if err == nil {
			content, err = text.UTF8(content)
		}
		if err != nil {
			return nil, fmt.Errorf("cannot read %s: %w", path, err)
		}
		a, err := parseArea(strings.TrimSuffix(filepath.Base(path), ".txt"), string(content))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		areas = append(areas, a)
	}
	return areas, nil
}

func parseArea(name, content string) (a area, err error) {
	for i, line := range strings.Split(content, "\n") {
		keyword, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch {
		case keyword == "" || keyword[0] == '#':
		case keyword == "test":
			a.tests = append(a.tests, rest)
		case keyword == "mutant":
			a.mutants = append(a.mutants, mutant{name: name + "/" + rest})
		case len(a.mutants) == 0 || !a.mutants[len(a.mutants)-1].set(keyword, rest):
			return a, fmt.Errorf("line %d begins with %q: want test or mutant, or after mutant one of harm, in, - and +", i+1, keyword)
		}
	}
	if len(a.tests) == 0 {
		return a, errors.New("no test line says which tests judge its mutants")
	}
	for i, m := range a.mutants {
		if m.harm == "" || m.tree == "" || strings.TrimSpace(m.before) == "" || m.after == "" {
			return a, fmt.Errorf("%s needs a line each of harm, in, - and +", m.name)
		}
		if slices.ContainsFunc(a.mutants[:i], func(other mutant) bool { return other.name == m.name }) {
			return a, fmt.Errorf("two mutants are called %s: rename one", m.name)
		}
	}
	return a, nil
}

func (m *mutant) set(keyword, value string) (known bool) {
	switch keyword {
	case "harm":
		m.harm = value
	case "in":
		m.tree = value
	case "-":
		m.before += value + "\n"
	case "+":
		m.after += value + "\n"
	default:
		return false
	}
	return true
}
