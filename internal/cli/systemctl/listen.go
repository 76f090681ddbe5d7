package systemctl

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/probe"
)

// Listen returns once the unit listens in dir, or says what would make it.
func (u Unit) Listen(ctx context.Context, dir places.Dir) error {
	var err error
	// A unit whose socket file was removed counts as started, and needs a restart.
	for _, verb := range []string{"start", "restart"} {
		if _, err = u.Manager.Run(ctx, verb, Socket); err != nil {
			break
		}
		if _, err = probe.Bound(dir.Control()); !errors.Is(err, probe.ErrNoListener) {
			return nil
		}
	}
	return fmt.Errorf("cannot start the daemon of %s, which is left to %s: %w; %s", dir, u.Path, err, u.remedy())
}

func (u Unit) remedy() string {
	switch m := u.Manager; {
	case m == User && unix.Access(m.runtimeDir()+"/systemd/private", unix.F_OK) != nil:
		return "this user's systemd runs only during a login until you run `" + EnableLinger + "`"
	case m == System && os.Geteuid() != 0:
		return "have root run `" + m.Command("start", Socket) + "`"
	default:
		return "run `" + m.Command("daemon-reload") + "` if the unit has changed, and see `" + m.Command("status", Socket) + "`"
	}
}
