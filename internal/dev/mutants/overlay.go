package main

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
)

// overlay is the file that `go help build` describes under -overlay.
type overlay struct{ Replace map[string]string }

// readOverlay makes the paths absolute, since tests run the go command in other directories.
func readOverlay(path string) (overlay, error) {
	absolute := overlay{map[string]string{}}
	if path == "" {
		return absolute, nil
	}
	var given overlay
	content, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(content, &given)
	}
	if err != nil {
		return absolute, fmt.Errorf("cannot read the overlay %s: %w", path, err)
	}
	for original, replacement := range given.Replace {
		original, err = filepath.Abs(original)
		if err == nil && replacement != "" { // an empty one deletes the file
			replacement, err = filepath.Abs(replacement)
		}
		if err != nil {
			return absolute, err
		}
		absolute.Replace[original] = replacement
	}
	return absolute, nil
}

// write stores the overlay in dir, with the changed file if there is one, and returns its path.
func (o overlay) write(dir string, changed *changedFile) (string, error) {
	merged := overlay{maps.Clone(o.Replace)}
	if changed != nil {
		if _, replaced := merged.Replace[changed.path]; replaced {
			return "", fmt.Errorf("both the mutant and -overlay replace %s", changed.path)
		}
		merged.Replace[changed.path] = filepath.Join(dir, "mutant.go")
		if err := os.WriteFile(merged.Replace[changed.path], []byte(changed.content), 0o644); err != nil {
			return "", err
		}
	}
	content, err := json.Marshal(merged)
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, content, 0o644)
}
