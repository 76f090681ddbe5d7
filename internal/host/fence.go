package host

import (
	"context"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// RunFence runs a fleet's fence command as the daemon's user, with its output in the file log.
func (h *Host) RunFence(ctx context.Context, words []string, log string) (ipc.Exit, error) {
	script := "exec"
	for _, word := range words {
		script += " " + shell.Quote(word)
	}
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return IsSystemdVariable(name)
	})
	return h.RunShell(ctx, script, proc.Command{Env: env, Dir: "/", Umask: 0o022, Open: func() (files proc.Files, _ error) {
		files.Output, _ = atomicfile.Open(log, unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC) // A full disk must not stop a fence.
		return files, nil
	}})
}
