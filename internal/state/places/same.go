package places

import "path/filepath"

// Same reports whether two absolute paths name one place, which need not exist yet.
func Same(a, b string) bool { return resolve(a) == resolve(b) }

// resolve follows the symlinks in as much of path as exists.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(resolve(parent), filepath.Base(path))
	}
	return path
}
