package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// run runs words with the child's environment, directory and user, but outside
// its tree, and leaves nothing of them behind.
func (h *Host) run(ctx context.Context, words []string, child proc.Command) (exit ipc.Exit, err error) {
	if child.Env == nil {
		return exit, errors.New("the child's command is no longer on record")
	}
	searchPath := defaultPath
	for _, entry := range child.Env {
		if value, ok := strings.CutPrefix(entry, "PATH="); ok {
			searchPath = cmp.Or(value, defaultPath)
		}
	}
	if child.Path, err = proc.FindProgram(words[0], searchPath, child.Dir); err != nil {
		return exit, err
	}
	child.Args = words
	child.DiesWithUs = true
	child.PIDVariable = "" // The watchdog is not the helper's to feed.
	helper, err := h.parent.Spawn(child, proc.Tree{})
	if err != nil {
		return exit, err
	}
	defer h.Forget(helper)
	defer h.parent.KillGroup(helper)
	return h.AwaitProcess(ctx, helper)
}

// RunShell runs a line of shell as run does. Child is the child's own command.
func (h *Host) RunShell(ctx context.Context, script string, child proc.Command) (ipc.Exit, error) {
	return h.run(ctx, spec.Shell(script), child)
}

// RunStopCommand returns once the life's stop command has ended, or ctx has.
// Child is the child's own command.
func (h *Host) RunStopCommand(ctx context.Context, id string, life record.Life, child proc.Command) (ipc.Exit, error) {
	if child.Env != nil {
		child.Env = append(slices.Clone(child.Env), fmt.Sprint("MAINPID=", life.Leader().PID))
	}
	child.Open = func() (files proc.Files, _ error) {
		files.Output, _ = atomicfile.Open(h.dir.Output(id), unix.O_WRONLY|unix.O_APPEND) // The command can do without its output.
		return files, nil
	}
	return h.run(ctx, life.StopCommand, child)
}
