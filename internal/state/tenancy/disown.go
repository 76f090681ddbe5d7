package tenancy

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/holdfast/holdfast/internal/sys/dirtree"
)

const asidePrefix = ".holdfast-removed-"

func isAside(name string) bool { return strings.HasPrefix(name, asidePrefix) }

// Disowned is what has become of an ID's data directory. Dir is "" if none was on record.
type Disowned struct {
	Dir     string
	Deleted bool
}

// Disown forgets an ID's data directory. It deletes the directory if asked to, or if an
// earlier call has already moved it aside, and then retires the ID's number too.
func (s *Store) Disown(ctx context.Context, id string, deleteData bool) (none Disowned, _ error) {
	t, _, err := s.loadChecked(id)
	damaged := errors.Is(err, errDamaged)
	switch {
	case damaged && deleteData:
		return none, fmt.Errorf("%w, so nothing says which directory to delete: %s", err, byHand)
	case damaged:
		s.warn(id, err)
		if t.Loose, err = s.titlesOf(id); err != nil {
			return none, err
		}
	case err != nil:
		return none, err
	case t.Data.Real == "" && len(t.Loose) == 0:
		return none, nil
	}
	if t.Data.Path != "" && (deleteData || t.Aside != "") {
		if err := s.deleteData(ctx, &t, deleteData); err != nil {
			return none, err
		}
	}
	if t.Moved && t.Number != 0 {
		if err := s.retire(t.Number); err != nil {
			return none, err
		}
		t.Number = 0
	}
	if t.Data.Real != "" {
		t.Loose = append(t.Loose, t.Data.Real)
	}
	return Disowned{t.Data.Path, t.Moved}, s.dropLoose(tenant{header: t.header, Number: t.Number, Loose: t.Loose})
}

const byHand = "remove the ID without --data, and delete its directory yourself"

// deleteData leaves t.Moved set if the data is gone. Unless asked, it only finishes what has been moved aside.
func (s *Store) deleteData(ctx context.Context, t *tenant, asked bool) error {
	parent, err := openParent(t.Data)
	if err != nil && t.Aside != "" {
		return fmt.Errorf("cannot finish deleting %s: %w: put that right, or delete %s and %s yourself",
			t.Data.Path, err, filepath.Join(filepath.Dir(t.Data.Real), t.Aside), s.dir.Tenant(t.ID))
	}
	if err != nil {
		return refusal(t.Data, err)
	}
	defer parent.Close()
	if !t.Moved {
		if err := s.moveAside(ctx, t, parent, asked); err != nil || !t.Moved {
			return err
		}
	}
	if err := parent.Delete(ctx, t.Aside); err != nil {
		return fmt.Errorf("%s has been moved aside, but is not all deleted: %w; then run `holdfast remove` again", t.Data.Path, err)
	}
	s.stepDone()
	return parent.Sync()
}

func refusal(data directory, why error) error {
	return fmt.Errorf("nothing of %s is deleted, because %w; or else %s", data.Path, why, byHand)
}

// openParent opens the directory that the data is in, if that is still the one on record.
func openParent(data directory) (*dirtree.Dir, error) {
	resolved, err := dirtree.Resolve(data.Path)
	if err != nil {
		return nil, err
	}
	if resolved != data.Real {
		return nil, fmt.Errorf("it led to %s, and now leads to %s: put the link back", data.Real, resolved)
	}
	parent, err := dirtree.Open(filepath.Dir(data.Real))
	if err != nil {
		return nil, fmt.Errorf("its parent cannot be used (%w): put that back, or mount it", err)
	}
	if parent.Inode() != data.Parent {
		parent.Close()
		return nil, fmt.Errorf("%s has been replaced, mounted or unmounted since the ID last ran: put it back, or start the ID once", filepath.Dir(data.Real))
	}
	return parent, nil
}

// moveAside takes the directory from its path in one step, or finds that an earlier call has.
func (s *Store) moveAside(ctx context.Context, t *tenant, parent *dirtree.Dir, asked bool) (err error) {
	var moved bool
	if t.Aside != "" {
		if moved, err = parent.Has(t.Aside); err != nil {
			return err
		}
	}
	if !moved && !asked {
		return nil
	}
	if !moved {
		if err := s.rename(ctx, t, parent); err != nil {
			t.Aside = ""
			return errors.Join(refusal(t.Data, err), s.save(*t))
		}
		s.stepDone()
	}
	if err := parent.Sync(); err != nil {
		return err
	}
	t.Moved = true
	return s.save(*t)
}

func (s *Store) rename(ctx context.Context, t *tenant, parent *dirtree.Dir) error {
	if err := s.checkPlace(t.Data.Real); err != nil {
		return err
	}
	if _, err := s.checkTitle(*t, t.Data.Real); err != nil {
		return err
	}
	name := filepath.Base(t.Data.Real)
	there, err := parent.Has(name)
	if there {
		err = checkDeletable(parent, name)
	}
	if err := errors.Join(err, context.Cause(ctx)); err != nil {
		return err
	}
	t.Aside = asidePrefix + rand.Text()
	if err := s.save(*t); err != nil || !there {
		return err
	}
	return parent.Rename(name, t.Aside)
}

func checkDeletable(parent *dirtree.Dir, name string) error {
	dir, err := parent.Child(name)
	if err != nil {
		return fmt.Errorf("%w: put the directory back", err)
	}
	defer dir.Close()
	return dir.CheckNoMounts()
}
