// Package lock is the per-ID lock: a flock, and a claim record on disk.
//
// The kernel drops a flock when its holder dies, which says nothing about the
// child that the holder may have spawned. So the record is what holds the ID,
// until it is released with a permit from package release. The flock excludes
// other live holders, including flock(1).
package lock

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/release"
)

// The reasons why an ID cannot be acquired.
var (
	ErrBusy    = errors.New("another process holds the lock file")
	ErrClaimed = errors.New("an earlier claim was never released")
)

const recordVersion = 1

// Dir is the locks of one state directory.
type Dir struct {
	root   places.Dir
	claims bootdir.Dir
}

// Open returns the locks under root. It creates nothing.
func Open(root string) (*Dir, error) {
	here, err := bootdir.Here()
	if err != nil {
		return nil, err
	}
	dir := places.Dir(root)
	return &Dir{dir, bootdir.Dir{Root: dir.Claims(), Here: here}}, nil
}

// Claim is a held lock. Its methods are for one goroutine at a time.
type Claim struct {
	dir   *Dir
	id    string
	nonce string
	flock *flock.Flock // nil once released or abandoned
}

type record struct {
	Version int             `json:"version"`
	ID      string          `json:"id"`
	Nonce   string          `json:"nonce"`
	Host    string          `json:"host"`
	Boot    string          `json:"boot_id"`
	Terms   json.RawMessage `json:"terms"`
}

// Acquire claims id without waiting. The nonce, unique to this claim, ties it
// to its permit. Terms is whatever a successor would need to take over.
//
// A write may land and yet fail, which leaves a claim for Inherit. A caller that
// wants to release such a claim itself uses Reserve.
func (d *Dir) Acquire(id, nonce string, terms json.RawMessage) (*Claim, error) {
	claim, err := d.Reserve(id, nonce)
	if err != nil {
		return nil, err
	}
	if err := claim.Update(terms); err != nil {
		claim.Abandon()
		return nil, err
	}
	return claim, nil
}

// Reserve is Acquire that writes nothing. The claim does not outlast its holder
// until an Update has succeeded, so nothing may be spawned before that.
func (d *Dir) Reserve(id, nonce string) (*Claim, error) {
	claim, err := d.Inherit(id, nonce)
	if err != nil {
		return nil, err
	}
	found, err := d.claims.Find(id)
	if err == nil && (found.Current != "" || found.OtherHost != "") {
		err = ErrClaimed
	}
	if err != nil {
		claim.Abandon()
		return nil, err
	}
	return claim, nil
}

// Inherit takes over whatever claims on id were left by holders that died.
func (d *Dir) Inherit(id, nonce string) (*Claim, error) {
	if id == "" || nonce == "" {
		return nil, errors.New("a claim needs an ID and a nonce")
	}
	file, err := d.lockFile(id)
	if err != nil {
		return nil, err
	}
	return &Claim{d, id, nonce, file}, nil
}

func (d *Dir) lockFile(id string) (*flock.Flock, error) {
	path := d.root.Lock(id)
	for {
		// A Flock does not exclude goroutines that share it, so each claim has its own.
		file := flock.New(path)
		locked, err := file.TryLock()
		if errors.Is(err, fs.ErrNotExist) {
			if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
				locked, err = file.TryLock()
			}
		}
		if err != nil {
			return nil, err
		}
		if !locked {
			return nil, ErrBusy
		}
		// The lock is on nothing if the file was removed after we opened it.
		held, err := file.Stat()
		if err == nil {
			var named fs.FileInfo
			if named, err = os.Stat(path); err == nil && os.SameFile(held, named) {
				return file, nil
			}
		}
		_ = file.Unlock()
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
}

// Terms returns the terms of the claim on id that was made in this boot. The
// error matches fs.ErrNotExist if there is none. It takes no lock.
func (d *Dir) Terms(id string) (json.RawMessage, error) {
	found, err := d.claims.Find(id)
	if err != nil {
		return nil, err
	}
	path := cmp.Or(found.Current, d.claims.Path(id))
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var stored record
	if err := json.Unmarshal(data, &stored); err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	if stored.Version != recordVersion || stored.ID != id {
		return nil, fmt.Errorf("cannot read %s: it is not a version %d claim on this ID", path, recordVersion)
	}
	return stored.Terms, nil
}

// Forget removes the lock file of an ID that nobody holds or claims.
func (d *Dir) Forget(id string) error {
	file, err := d.lockFile(id)
	if err != nil {
		return err
	}
	defer file.Close()
	found, err := d.claims.Find(id)
	if err != nil {
		return err
	}
	if found != (bootdir.Found{}) {
		return ErrClaimed
	}
	return os.Remove(file.Path())
}

// Update replaces the claim's terms.
func (c *Claim) Update(terms json.RawMessage) error {
	if c.flock == nil {
		return errNotHeld
	}
	here := c.dir.claims.Here
	data, err := json.Marshal(record{recordVersion, c.id, c.nonce, here.Host, here.Boot, terms})
	if err != nil {
		return err
	}
	return atomicfile.WriteVolatile(c.dir.claims.Path(c.id), append(data, '\n'))
}

var errNotHeld = errors.New("the claim is no longer held")

// Release frees the ID, and is the only way to. After an error the claim is
// still held, and the same permit may be tried again.
func (c *Claim) Release(permit release.Permit) error {
	if c.flock == nil {
		return errNotHeld
	}
	if !permit.Covers(c.nonce) {
		return errors.New("the permit is not for this claim")
	}
	if err := c.dir.claims.Remove(c.id); err != nil {
		return err
	}
	c.Abandon()
	return nil
}

// Abandon does what the holder's death would: it drops the flock and leaves the
// record, so the ID stays held until someone inherits the claim.
func (c *Claim) Abandon() {
	if c.flock != nil {
		_ = c.flock.Unlock() // cannot fail on a descriptor that is open
		c.flock = nil
	}
}
