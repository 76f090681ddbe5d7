package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/daemon"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// becomeService is become, with the user, environment and directory of the ID's service.
func (a *app) becomeService(ctx context.Context, held ipc.Result, words []string) error {
	as, err := post[daemon.ServiceTerms](ctx, a, "/v1/as-service", daemon.IDRequest{ID: held.ID})
	if err != nil {
		return err
	}
	if held.Generation == 1 {
		a.warnf("warning: %s had never run, and now counts as admitted; `%s` undoes that", shell.Printable(held.ID), shell.Holdfast("remove", held.ID))
	}
	// The service's user could not open the witness.
	if err := a.wearMarks(held.ID); err != nil {
		return err
	}
	if err := takeOn(as); err != nil {
		return fmt.Errorf("cannot run as the service of %q: %w", held.ID, err)
	}
	env := strings.Split(strings.TrimSuffix(string(as.Environ), "\x00"), "\x00")
	if terminal, set := os.LookupEnv("TERM"); set && valueIn(env, "TERM") == "" {
		env = append(env, "TERM="+terminal)
	}
	path, err := proc.FindProgram(words[0], cmp.Or(valueIn(env, "PATH"), fallbackPath), as.Cwd)
	if err == nil {
		err = proc.Exec(path, withSocket(words, held.Socket), env)
	}
	return a.cannotRun(err)
}

func takeOn(as daemon.ServiceTerms) error {
	if as.UID != os.Geteuid() || os.Geteuid() == 0 && as.GID != os.Getegid() {
		// Only root may make the first two calls, so the user comes last.
		for _, change := range []func() error{
			func() error { return syscall.Setgroups(as.Groups) },
			func() error { return syscall.Setgid(as.GID) },
			func() error { return syscall.Setuid(as.UID) },
		} {
			if err := change(); err != nil {
				return fmt.Errorf("cannot become uid %d: %w: run this as root", as.UID, err)
			}
		}
	}
	if as.NoNewPrivs {
		runtime.LockOSThread() // The flag is a thread's, and this one must be the one that execs.
		if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
			return fmt.Errorf("cannot give up new privileges: %w", err)
		}
	}
	unix.Umask(as.Umask)
	return os.Chdir(as.Cwd)
}

func valueIn(env []string, name string) string {
	for _, entry := range env {
		if value, found := strings.CutPrefix(entry, name+"="); found {
			return value
		}
	}
	return ""
}
