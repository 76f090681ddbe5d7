package tenancy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/dirtree"
)

// Needs is what an ID is to have.
type Needs struct {
	// Dir is its data directory, or "" for none.
	Dir string
	// Dynamic asks for a user of its own. Without that, the directory is User's.
	Dynamic bool
	User    dirtree.User
}

// Settle durably gives an ID what it needs. It writes nothing if the ID has that already.
func (s *Store) Settle(id string, needs Needs) error {
	t, listed, err := s.loadChecked(id)
	if errors.Is(err, errDamaged) {
		s.warn(id, fmt.Errorf("%w, so it is written anew", err))
	} else if err != nil {
		return err
	}
	if t.Aside != "" {
		return errors.New("the deletion of its data has not been finished: run `holdfast remove` again")
	}
	unusable := func(err error) error { return fmt.Errorf("cannot use the data_dir %s: %w", needs.Dir, err) }
	var place place
	if needs.Dir != "" {
		// This comes first, so that an ID which is refused leaves nothing behind.
		if place, err = s.locate(t, needs.Dir); err != nil {
			return unusable(err)
		}
	}
	if needs.Dynamic {
		if t, err = s.settleNumber(t, listed); err != nil {
			return fmt.Errorf("cannot give it a dynamic user: %w", err)
		}
		needs.User = dirtree.User{UID: int(t.Number), GID: int(t.Number)}
	}
	if needs.Dir != "" {
		if err := s.settleDir(t, place, needs.User); err != nil {
			return unusable(err)
		}
	}
	return nil
}

func (s *Store) settleNumber(t tenant, listed bool) (_ tenant, err error) {
	if listed {
		return t, nil
	}
	if t.Number != 0 {
		return t, s.relist(t)
	}
	if t.Number, err = s.takeNumber(t.ID); err != nil {
		return t, err
	}
	return t, s.save(t)
}

// place is where a data directory is to be, and whether the ID holds the title to that.
type place struct {
	path, real string
	titled     bool
}

// locate changes nothing.
func (s *Store) locate(t tenant, path string) (p place, err error) {
	if !isProper(path) {
		return p, errors.New("it must be a clean, absolute path other than /")
	}
	p.path = path
	if p.real, err = dirtree.Resolve(path); err != nil {
		return p, err
	}
	if err := s.checkPlace(p.real); err != nil {
		return p, err
	}
	if p.real != path {
		if err := s.checkWay(t, path); err != nil {
			return p, err
		}
	}
	if p.titled, err = s.checkTitle(t, p.real); err != nil {
		return p, err
	}
	dir, err := dirtree.Open(p.real)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	}
	if err != nil {
		return p, fmt.Errorf("%w: name a real directory", err)
	}
	dir.Close()
	return p, nil
}

// checkPlace refuses a directory that must never be given away or deleted.
func (s *Store) checkPlace(path string) error {
	state, err := filepath.EvalSymlinks(string(s.dir))
	if err != nil {
		return err
	}
	hostUsers, err := dirtree.Resolve(s.hostUsers)
	if err != nil {
		hostUsers = s.hostUsers // A daemon that cannot look there cannot harm it either.
	}
	spare := filepath.Join(state, "data")
	switch {
	case dirtree.Within(state, path), dirtree.Within(string(s.dir), path):
		return fmt.Errorf("it is or holds the state directory, %s: choose another", s.dir)
	case dirtree.Within(path, state) && !dirtree.Within(path, spare):
		return fmt.Errorf("it is among holdfast's own files: choose one outside the state directory, or under %s", spare)
	case dirtree.Within(hostUsers, path), dirtree.Within(path, hostUsers):
		return fmt.Errorf("it overlaps %s, where holdfast lists its users: choose another", s.hostUsers)
	case spec.IsSystemDir(path):
		return errors.New("it belongs to the system: choose a directory that is for this ID alone")
	case slices.ContainsFunc(strings.Split(path, "/"), isAside):
		return fmt.Errorf("names that begin with %s are kept for data that is being deleted: choose another", asidePrefix)
	}
	return nil
}

func (s *Store) settleDir(t tenant, p place, user dirtree.User) error {
	if !p.titled || t.Data.Real != p.real {
		if t.Data.Real != p.real && !slices.Contains(t.Loose, p.real) {
			t.Loose = append(t.Loose, p.real)
			if err := s.save(t); err != nil {
				return err
			}
		}
		if err := s.takeTitle(t, p.real); err != nil {
			return err
		}
	}
	made, err := s.makeDir(t, p, user)
	if err != nil || made == t.Data && len(t.Loose) == 0 {
		return err
	}
	former := t.Data
	t.Data = made
	if former.Real != "" && former.Real != made.Real {
		s.warn(t.ID, fmt.Errorf("its data directory is now %s, and holdfast neither moves nor deletes what is in %s", made.Real, former.Real))
		t.Loose = append(t.Loose, former.Real)
		if err := s.save(t); err != nil {
			return err
		}
	}
	return s.dropLoose(t)
}

// makeDir makes or adopts the directory.
func (s *Store) makeDir(t tenant, p place, user dirtree.User) (directory, error) {
	parent, err := dirtree.OpenOrMake(filepath.Dir(p.real))
	if err != nil {
		return directory{}, err
	}
	defer parent.Close()
	name := filepath.Base(p.real)
	existed, err := parent.Has(name)
	if err != nil {
		return directory{}, err
	}
	dir, err := parent.MakeChild(name)
	if err != nil {
		return directory{}, err
	}
	defer dir.Close()
	if !existed {
		if t.Data.Real == p.real {
			s.warn(t.ID, fmt.Errorf("its data directory %s was missing, and has been made anew", p.real))
		}
		s.stepDone()
	}
	made := directory{Path: p.path, Real: p.real, Parent: parent.Inode(), Owner: user.UID}
	known := existed && made == t.Data
	if err := dir.MakePrivate(); err != nil {
		return made, err
	}
	changed, err := s.handOver(t.ID, dir, user, known)
	if err != nil || known && !changed && dir.IsPrivate() {
		return made, err
	}
	if existed && t.Data.Real != p.real {
		if err := s.noteAdoption(t.ID, dir, p.real); err != nil {
			return made, err
		}
	}
	s.stepDone()
	return made, errors.Join(dir.Sync(), parent.Sync())
}

// noteAdoption warns that an ID has been given files which may be someone else's.
func (s *Store) noteAdoption(id string, dir *dirtree.Dir, path string) error {
	empty, err := dir.IsEmpty()
	if err == nil && !empty {
		s.warn(id, fmt.Errorf("it has adopted %s as its data directory, with what was already in it: `holdfast remove --data` would delete that too", path))
	}
	return err
}

// handOver makes the directory the user's. It is known if the record says that this was done before.
func (s *Store) handOver(id string, dir *dirtree.Dir, user dirtree.User, known bool) (changed bool, err error) {
	switch {
	case os.Geteuid() != 0 && dir.Owner() != user.UID:
		return false, fmt.Errorf("it belongs to uid %d, and the daemon is not root: chown it, or choose another", dir.Owner())
	case os.Geteuid() != 0, user.UID == 0 && known:
		// A program that starts as root may give its directory to the user that it turns into.
		return false, nil
	case user.UID == 0:
		return true, dir.Give(user) // Root can use what is inside, whoever's it is.
	}
	if given, err := dir.SeemsGiven(user); err != nil || given && known {
		return false, err
	}
	left, err := dir.GiveAll(context.Background(), user)
	if errors.Is(err, fs.ErrPermission) {
		return true, fmt.Errorf("%w: the daemon needs CAP_CHOWN and CAP_DAC_OVERRIDE, and a filesystem that lets root give files away", err)
	}
	if len(left) > 0 {
		s.warn(id, fmt.Errorf("mounts, devices and files with a hard link from outside keep their owners, so its user may be unable to use %q (%d in all): put copies in their place", slices.Min(left), len(left)))
	}
	return true, err
}
