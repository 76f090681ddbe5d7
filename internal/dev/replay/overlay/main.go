// Command overlay writes the patched copies of the Go runtime that make package
// replay exact, and prints the file to give to `go test -overlay`. Run it at the
// top of the module, with the directory to write to.
package main

import (
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

var (
	//go:embed patches/runtime.go.txt
	runtimeSource string
	//go:embed patches/scheduler.go.txt
	schedulerSource string
)

// edit replaces text that stands exactly once in a file of the standard library.
type edit struct{ file, old, new string }

func prefix(file, function, code string) edit {
	return edit{file, function + " {\n", function + " {\n" + code + "\n"}
}

func edits() []edit {
	const (
		fixedKey = "0x9e3779b97f4a7c15 * uint64(2*i+1)"
		dequeue  = "if pp.runnext == 0 && pp.runqhead == pp.runqtail { return replayGet(), false }"
	)
	return []edit{
		// The seed picks the next goroutine. Those outside the bubble go first, so
		// that a test's timeout still works.
		prefix("runtime/proc.go", "func runqput(pp *p, gp *g, next bool)", "if replaying(gp) { replayPut(gp); return }"),
		prefix("runtime/proc.go", "func runqget(pp *p) (gp *g, inheritTime bool)", "if replay.on { "+dequeue+" }"),
		// Real time takes the processor from nobody.
		prefix("runtime/proc.go", "func retake(now int64) uint32", "if replay.on { return 0 }"),
		prefix("runtime/preempt.go", "func canPreemptM(mp *m) bool", "if replaying(mp.curg) { return false }"),

		{"runtime/select.go", "j := cheaprandn(uint32(norder + 1))", "j := cheaprandn(uint32(norder + 1))\nif replaying(gp) { j = replayChoice(uint32(norder + 1)) }"},
		{"runtime/time.go", "t.rand = cheaprand()", "t.rand = cheaprand()\nif replay.on { t.rand = replayChoice(1 << 31) }"},

		// A map's order follows from these.
		prefix("runtime/rand.go", "func rand() uint64", "if replaying(getg()) { return replayPeek() }"),
		{"runtime/alg.go", "hashkey[i] = uintptr(bootstrapRand())", "hashkey[i] = uintptr(" + fixedKey + ")"},
		{"runtime/alg.go", "key[i] = bootstrapRand()", "key[i] = " + fixedKey},

		{"sync/mutex.go", `isync "internal/sync"`, `isync "internal/sync"; "internal/runtime/sys"; "runtime"`},
		{"sync/mutex.go", "func (m *Mutex) Lock() {", "//go:noinline\nfunc (m *Mutex) Lock() {\nruntime.ReplayLock(sys.GetCallerPC())"},
		{"sync/mutex.go", "return m.mu.TryLock()", "if !m.mu.TryLock() { return false }\nruntime.ReplayHeld(1)\nreturn true"},
		prefix("sync/mutex.go", "func (m *Mutex) Unlock()", "runtime.ReplayHeld(-1)"),
	}
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: overlay DIRECTORY")
		os.Exit(2)
	}
	path, err := write(os.Args[1])
	if err != nil {
		fmt.Fprintln(os.Stderr, "cannot patch the Go runtime:", err)
		os.Exit(1)
	}
	fmt.Println(path)
}

func write(dir string) (overlay string, err error) {
	sources, err := patchedSources()
	if err != nil {
		return "", err
	}
	if dir, err = filepath.Abs(dir); err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	replace := map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(dir, filepath.Base(path)+".txt")
		if err := os.WriteFile(replace[path], []byte(source), 0o644); err != nil {
			return "", err
		}
	}
	text, err := json.Marshal(map[string]map[string]string{"Replace": replace})
	if err != nil {
		return "", err
	}
	overlay = filepath.Join(dir, "overlay.json")
	return overlay, os.WriteFile(overlay, text, 0o644)
}

// patchedSources maps each file that is replaced or added to its new text.
func patchedSources() (map[string]string, error) {
	library, err := standardLibrary()
	if err != nil {
		return nil, err
	}
	stub, err := filepath.Abs("internal/dev/replay/scheduler.go")
	if err != nil {
		return nil, err
	}
	sources := map[string]string{stub: schedulerSource, filepath.Join(library, "runtime/replay.go"): runtimeSource}
	for _, e := range edits() {
		path := filepath.Join(library, e.file)
		if sources[path] == "" {
			text, err := os.ReadFile(path)
			if err != nil {
				return nil, err
			}
			sources[path] = string(text)
		}
		if count := strings.Count(sources[path], e.old); count != 1 {
			return nil, fmt.Errorf("%s has %q %d times: fit the edits in internal/dev/replay/overlay to this version of Go", path, e.old, count)
		}
		sources[path] = strings.Replace(sources[path], e.old, e.new, 1)
	}
	return sources, nil
}

func standardLibrary() (string, error) {
	out, err := exec.Command("go", "env", "GOROOT", "GOMODCACHE").Output()
	if err != nil {
		return "", err
	}
	root, modules, _ := strings.Cut(strings.TrimSpace(string(out)), "\n")
	if strings.HasPrefix(root, modules+"/") {
		return "", errors.New("go has downloaded this toolchain, and lets no overlay change those: install it, or put a copy of " + root + " on PATH")
	}
	return filepath.Join(root, "src"), nil
}
