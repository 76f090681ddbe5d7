package flow

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/hcl/v2/hclsyntax"

	"github.com/holdfast/holdfast/internal/lang/hclfile"
	"github.com/holdfast/holdfast/internal/lang/toposort"
)

// The limits on the flows that one flow runs.
const (
	maxNesting    = 16
	maxChildBytes = 64 << 20
)

// Sources is a flow frozen: with the variables, all that Compile needs. It
// survives a trip through JSON.
type Sources struct {
	// Dir is the absolute path of the flow's folder.
	Dir   string           `json:"dir"`
	Files []hclfile.Source `json:"files"`
	// Values are the variables that a file or a parent flow has set.
	Values map[string]json.RawMessage `json:"values,omitempty"`
	// Sensitive is set for the child of a sensitive task, whose steps are all so too.
	Sensitive bool `json:"sensitive,omitempty"`
	// Calls has the absolute paths of its child flows. Children has those and
	// all below them by path, and is set only for the flow at the top.
	Calls    []string           `json:"calls,omitempty"`
	Children map[string]Sources `json:"children,omitempty"`
}

// Read freezes the flow at path, a file or a folder of *.hcl files, with its
// children. The files at each of with count as if they lay beside its own.
func Read(path string, with ...string) (Sources, error) {
	sources, err := readOne(path)
	if err == nil {
		sources.Files, err = AddFiles(sources.Files, with)
	}
	if err != nil {
		return sources, err
	}
	return sources.WithChildren()
}

// AddFiles appends the files at each of paths, but for those that are there already.
func AddFiles(files []hclfile.Source, paths []string) ([]hclfile.Source, error) {
	for _, path := range paths {
		more, err := readOne(path)
		if err != nil {
			return nil, err
		}
		for _, file := range more.Files {
			if !slices.ContainsFunc(files, func(have hclfile.Source) bool { return sameFile(have.Name, file.Name) }) {
				files = append(files, file)
			}
		}
	}
	return files, nil
}

// sameFile is false if it cannot tell, and the compiler then reports the duplicates.
func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

func readOne(path string) (Sources, error) {
	files, dir, err := hclfile.Read(path)
	if err == nil && len(files) == 0 {
		err = fmt.Errorf("cannot read a flow from %s: the folder has no *.hcl files", path)
	}
	return Sources{Dir: dir, Files: files}, err
}

// WithChildren reads the flows that s runs. Without them s still compiles, but
// nothing about them is checked. An error is a *hclfile.Problems.
func (s Sources) WithChildren() (Sources, error) {
	f := freezer{children: map[string]Sources{}}
	if s.Calls = f.follow(s); len(f.children) > 0 {
		s.Children = f.children
	}
	return s, f.report.Err()
}

// Child returns the frozen flow at a step's Child, with what that needs of the others.
func (s Sources) Child(path string) Sources {
	child := s.Children[path]
	for queue := slices.Clone(child.Calls); len(queue) > 0; queue = queue[1:] {
		if child.Children == nil {
			child.Children = map[string]Sources{}
		}
		if _, has := child.Children[queue[0]]; !has {
			child.Children[queue[0]] = s.Children[queue[0]]
			queue = append(queue, s.Children[queue[0]].Calls...)
		}
	}
	return child
}

type freezer struct {
	report   hclfile.Report
	children map[string]Sources
	// trail has the real paths of the flows that are being read.
	trail []string
	bytes int
}

// follow freezes the children of a flow, and returns their paths.
func (f *freezer) follow(parent Sources) (calls []string) {
	for _, source := range parent.Files {
		// Most flows have no children, and need not be parsed twice.
		if !mayCall(source.Text()) {
			continue
		}
		before := f.report.Count()
		bodies := f.report.Parse([]hclfile.Source{source})
		if f.report.Count() > before {
			continue
		}
		for _, formula := range bodies[0].Blocks {
			for _, task := range formula.Body.Blocks {
				if path := childPath(parent.Dir, task); formula.Type == "formula" && path != "" && !slices.Contains(calls, path) {
					calls = append(calls, path)
					f.report.Check(task.Body.Attributes["flow"].Expr.Range(), f.freeze(path))
				}
			}
		}
	}
	return calls
}

// mayCall looks for the word flow before an equals sign or a comment.
func mayCall(text []byte) bool {
	for found := true; found; {
		_, text, found = bytes.Cut(text, []byte("flow"))
		if rest := bytes.TrimLeft(text, " \t"); bytes.HasPrefix(rest, []byte("=")) || bytes.HasPrefix(rest, []byte("/*")) {
			return true
		}
	}
	return false
}

func (f *freezer) freeze(path string) error {
	resolved, err := filepath.EvalSymlinks(path)
	if at := slices.Index(f.trail, resolved); err == nil && at >= 0 {
		return fmt.Errorf("flows run each other in a cycle: %s", toposort.Path(f.trail[at:]))
	}
	if _, done := f.children[path]; done {
		return nil
	}
	if len(f.trail) == maxNesting {
		return fmt.Errorf("child flows are nested past the limit of %d", maxNesting)
	}
	child, err := readOne(path)
	if err != nil {
		return err
	}
	for _, file := range child.Files {
		if f.bytes += len(file.Content); f.bytes > maxChildBytes {
			return fmt.Errorf("the child flows are past the limit of %d MiB in all", maxChildBytes>>20)
		}
	}
	f.trail = append(f.trail, resolved)
	child.Calls = f.follow(child)
	f.trail, f.children[path] = f.trail[:len(f.trail)-1], child
	return nil
}

// childPath returns the absolute path of the flow that a task runs, if that is written out.
func childPath(dir string, task *hclsyntax.Block) string {
	attribute := task.Body.Attributes["flow"]
	if Kind(task.Type) != KindTask || attribute == nil {
		return ""
	}
	value, diagnostics := hclfile.Scope{}.Peek(attribute.Expr)
	if diagnostics.HasErrors() || !value.IsKnown() || shapeOf(value) != aString || value.AsString() == "" {
		return ""
	}
	return filepath.Clean(hclfile.Resolve(dir, value.AsString()))
}
