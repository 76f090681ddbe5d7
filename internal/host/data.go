package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/state/tenancy"
	"github.com/holdfast/holdfast/internal/sys/dirtree"
)

// Settle durably gives an ID its dynamic user and its data directory, if the launch has
// those. It needs the ID's lock held, and nothing of the ID running.
func (h *Host) Settle(id string, launch record.Launch) error {
	if launch.DataDir == "" && !launch.DynamicUser {
		return nil
	}
	_, credential, err := h.runsAs(id, launch)
	if err != nil {
		return err
	}
	needs := tenancy.Needs{Dir: launch.DataDir, Dynamic: launch.DynamicUser, User: dirtree.User{UID: os.Geteuid(), GID: os.Getegid()}}
	if credential != nil {
		needs.User = dirtree.User{UID: int(credential.Uid), GID: int(credential.Gid)}
	}
	return h.tenants.Settle(id, needs)
}

// Exists is the look of resume_if_exists. It follows links, as `test -e` does, and opens nothing.
func (h *Host) Exists(path string) (bool, error) {
	_, err := os.Stat(path)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return err == nil, nil
	}
	return false, fmt.Errorf("cannot tell whether %s exists: %w", path, errors.Unwrap(err))
}

// Disown forgets an ID's data directory, which it deletes if asked to.
// It needs the ID's lock held and its tree seen gone. After an error or a crash, call it again.
func (h *Host) Disown(ctx context.Context, id string, deleteData bool) (tenancy.Disowned, error) {
	return h.tenants.Disown(ctx, id, deleteData)
}
