package task

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

// A stray is a process that has left a task's tree and kept its output. The supervisor cannot
// know of it, since it has never seen the pipes. Those stay as the evidence, which
// needs no daemon and no sight of the process, and a record beside them says whose they are.

// strayRecord is kept with an attempt's files.
type strayRecord struct {
	Version int    `json:"version"`
	Step    string `json:"step"`
	// Pipes is the name of a pipeSet in the same directory.
	Pipes string `json:"pipes"`
	// Processes are the strays that the attempt could have started. They count
	// until they end, even if they close its output.
	Boot      string          `json:"boot"`
	Processes []proc.Identity `json:"processes"`
}

const (
	strayVersion = 1
	straySuffix  = ".strays"
	// lendingTime lets go by a process that was only lent the output, as a shared ssh connection is.
	lendingTime = time.Second
)

// recordStrays names the strays of a tree that is gone, or returns "". It can be repeated.
func recordStrays(job Job, pipes pipeSet) (string, error) {
	path := string(job.Files) + straySuffix
	if !pipes.held(lendingTime) {
		_, names, err := readStrays(path, job.Boot) // An earlier daemon may have seen them.
		return names, err
	}
	writers, _ := pipes.writers() // The pipes have shown that there is one, whether or not it can be named.
	record := strayRecord{Version: strayVersion, Step: job.Step, Pipes: filepath.Base(string(pipes)), Boot: job.Boot}
	record.Processes = slices.DeleteFunc(slices.Clone(writers), func(writer proc.Identity) bool { return writer.Start < job.Since })
	data, err := json.Marshal(record)
	if err != nil {
		return "", err
	}
	return describe(writers), atomicfile.WriteDurably(path, data)
}

// readStrays names those of a record that have not been seen gone, or returns "".
func readStrays(path, boot string) (step, names string, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", "", nil
	} else if err != nil {
		return "", "", err
	}
	var record strayRecord
	if json.Unmarshal(data, &record) != nil || record.Version != strayVersion {
		return "a task", fmt.Sprintf("a process whose record cannot be understood (remove %s once it has ended)", path), nil
	}
	if record.Boot != boot {
		return "", "", nil
	}
	live := slices.DeleteFunc(record.Processes, hasEnded)
	if pipes := pipeSet(filepath.Join(filepath.Dir(path), record.Pipes)); pipes.held(0) {
		writers, _ := pipes.writers() // As above.
		live = append(live, slices.DeleteFunc(writers, func(writer proc.Identity) bool { return slices.Contains(live, writer) })...)
	} else if len(live) == 0 {
		return "", "", nil
	}
	return record.Step, describe(live), nil
}

// Strays says, for each attempt of a run whose strays have not been seen gone, what it has left.
// Boot is the ID of the present one.
func (r Runner) Strays(run, boot string) (left []string, err error) {
	dir := OutputDir(r.Dir, run)
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if !strings.HasSuffix(entry.Name(), straySuffix) {
			continue
		}
		step, names, err := readStrays(filepath.Join(dir, entry.Name()), boot)
		if err != nil {
			return nil, err
		}
		if names != "" {
			left = append(left, step+" has left "+names)
		}
	}
	return left, nil
}

// describe names some processes, of which there is at least one even if none could be seen.
func describe(processes []proc.Identity) string {
	const most = 5
	if len(processes) == 0 {
		return "a process that holdfast cannot see"
	}
	var names []string
	for _, process := range processes[:min(len(processes), most)] {
		text := fmt.Sprint("pid ", process.PID)
		if name, err := process.Name(); err == nil {
			text += " (" + shell.Printable(name) + ")"
		}
		names = append(names, text)
	}
	if len(processes) > most {
		names = append(names, fmt.Sprintf("%d more", len(processes)-most))
	}
	return strings.Join(names, ", ")
}
