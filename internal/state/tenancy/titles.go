package tenancy

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// A title is a file that names the ID to which a data directory belongs. It lies at that
// directory's real path, under places.Dir.Titles. So a title above or below another is
// found by one walk down the path, however many there are.

type title struct{ path, holder string }

func (s *Store) titleFile(path string) string { return filepath.Join(s.dir.Titles(), path) }

// owns goes by the ID's own record if the title is damaged.
func (t tenant) owns(found title) bool {
	return found.holder == t.ID || found.holder == "" && (found.path == t.Data.Real || slices.Contains(t.Loose, found.path))
}

// titleOver finds the title to path, or to a directory above it. It needs s.titles held.
func (s *Store) titleOver(path string) (*title, error) {
	at := "/"
	for name := range strings.SplitSeq(path[1:], "/") {
		at = filepath.Join(at, name)
		switch holder, err := holderOf(s.titleFile(at)); {
		case err == nil:
			return &title{at, holder}, nil
		case errors.Is(err, fs.ErrNotExist):
			return nil, nil
		case !errors.Is(err, unix.EISDIR):
			return nil, err
		}
	}
	return nil, nil
}

// rivalUnder finds another ID's title at or below path. An ID has few titles, so the search soon ends.
func (s *Store) rivalUnder(t tenant, path string) (*title, error) {
	switch holder, err := holderOf(s.titleFile(path)); {
	case err == nil && !t.owns(title{path, holder}):
		return &title{path, holder}, nil
	case err == nil, errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case !errors.Is(err, unix.EISDIR):
		return nil, err
	}
	dir, err := os.Open(s.titleFile(path))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	for {
		names, err := dir.Readdirnames(1)
		if errors.Is(err, io.EOF) {
			return nil, nil
		}
		if err != nil {
			return nil, err
		}
		if rival, err := s.rivalUnder(t, filepath.Join(path, names[0])); rival != nil || err != nil {
			return rival, err
		}
	}
}

// search returns the ID's own title at or above path, if any, and an error if another's is in the way.
func (s *Store) search(t tenant, path string) (own *title, err error) {
	found, err := s.titleOver(path)
	if found == nil && err == nil {
		found, err = s.rivalUnder(t, path)
	}
	if found == nil || t.owns(*found) {
		return found, err
	}
	return nil, s.conflict(path, *found)
}

func (s *Store) conflict(path string, rival title) error {
	relation := "it is"
	if len(rival.path) < len(path) {
		relation = fmt.Sprintf("it is inside %s,", rival.path)
	} else if len(rival.path) > len(path) {
		relation = fmt.Sprintf("it holds %s,", rival.path)
	}
	if rival.holder == "" {
		return fmt.Errorf("%s the data directory of an ID whose title is damaged: if no other ID uses that, delete %s", relation, s.titleFile(rival.path))
	}
	return fmt.Errorf("%s the data directory of %q: give each ID its own with ${instance}, or free that one with `holdfast remove`", relation, rival.holder)
}

// checkTitle changes nothing. It reports whether the ID holds the title, and returns an error if it cannot have it.
func (s *Store) checkTitle(t tenant, path string) (held bool, err error) {
	s.titles.Lock()
	defer s.titles.Unlock()
	own, err := s.search(t, path)
	return own != nil && *own == title{path, t.ID}, err
}

// checkWay returns an error if the path, as it is written, leads through another ID's directory.
func (s *Store) checkWay(t tenant, path string) error {
	s.titles.Lock()
	defer s.titles.Unlock()
	found, err := s.titleOver(path)
	if found != nil && !t.owns(*found) {
		return s.conflict(path, *found)
	}
	return err
}

// takeTitle durably gives the ID the title to path, in place of any of its own above or below.
func (s *Store) takeTitle(t tenant, path string) error {
	if err := s.writeTitle(t, path); err != nil {
		return err
	}
	s.stepDone()
	return syncUpTo(string(s.dir), s.titleFile(path))
}

func (s *Store) writeTitle(t tenant, path string) error {
	s.titles.Lock()
	defer s.titles.Unlock()
	own, err := s.search(t, path)
	if err != nil || own != nil && *own == (title{path, t.ID}) {
		return err
	}
	obstacle := path
	if own != nil {
		obstacle = own.path
	}
	if err := os.RemoveAll(s.titleFile(obstacle)); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(s.titleFile(path)), 0o700); err != nil {
		return err
	}
	s.stepDone()
	return os.WriteFile(s.titleFile(path), encode(t.header), 0o600)
}

// dropLoose gives up the titles that the ID no longer needs, and saves its record.
func (s *Store) dropLoose(t tenant) error {
	for _, path := range t.Loose {
		if path == t.Data.Real {
			continue
		}
		if err := s.removeTitle(t, path); err != nil {
			return err
		}
		s.stepDone()
		// The removal is durable once the nearest directory that is left has been synced.
		err := fs.ErrNotExist
		for dir := s.titleFile(path); errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR); {
			dir = filepath.Dir(dir)
			err = syncUpTo(dir, dir)
		}
		if err != nil {
			return err
		}
	}
	t.Loose = nil
	return s.save(t)
}

func (s *Store) removeTitle(t tenant, path string) error {
	s.titles.Lock()
	defer s.titles.Unlock()
	found, err := s.titleOver(path)
	if found == nil || found.path != path || !t.owns(*found) {
		return err
	}
	if err := os.Remove(s.titleFile(path)); err != nil {
		return err
	}
	// An empty directory that stays behind is in nobody's way.
	for path = filepath.Dir(path); path != "/" && unix.Rmdir(s.titleFile(path)) == nil; {
		path = filepath.Dir(path)
	}
	return nil
}

// titlesOf reads every title, so it is only for an ID whose record is damaged.
func (s *Store) titlesOf(id string) (paths []string, err error) {
	err = filepath.WalkDir(s.dir.Titles(), func(file string, entry fs.DirEntry, err error) error {
		var holder string
		if err == nil && !entry.IsDir() {
			holder, err = holderOf(file)
		}
		if holder == id {
			paths = append(paths, strings.TrimPrefix(file, s.dir.Titles()))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
	return paths, err
}
