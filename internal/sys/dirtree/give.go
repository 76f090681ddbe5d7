package dirtree

import (
	"context"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// User is whom files are given to.
type User struct{ UID, GID int }

// IsPrivate reports whether the directory, as it was opened, had the mode 0700.
func (d *Dir) IsPrivate() bool { return d.info.Mode&0o777 == 0o700 }

// MakePrivate gives the directory the mode 0700.
func (d *Dir) MakePrivate() error {
	if d.IsPrivate() {
		return nil
	}
	return d.chmod(0o700)
}

// Give changes the owner of the directory, and of nothing in it.
func (d *Dir) Give(to User) error {
	if d.Owner() == to.UID {
		return nil
	}
	return chown(d.fd, d.path, to)
}

func chown(fd int, path string, to User) error {
	err := seccomp.Chown.Check()
	if err == nil {
		err = unix.Fchownat(fd, "", to.UID, to.GID, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW)
	}
	if err != nil {
		return &fs.PathError{Op: "chown", Path: path, Err: err}
	}
	return nil
}

// SeemsGiven reports whether the user has the directory, and the first few things in it that GiveAll would
// be sure to change. That shows most backups that another user has unpacked there, at a bounded cost.
func (d *Dir) SeemsGiven(to User) (bool, error) {
	if d.Owner() != to.UID {
		return false, nil
	}
	const sample = 64
	names, err := d.names(sample)
	if err != nil {
		return false, err
	}
	for _, name := range names {
		if due, err := d.isDue(name, to); due || unlessGone(err) != nil {
			return false, err
		}
	}
	return true, nil
}

func (d *Dir) isDue(name string, to User) (bool, error) {
	info, err := d.stat(name)
	if err != nil || int(info.Uid) == to.UID || isDevice(&info) || !isDir(&info) && info.Nlink > 1 {
		return false, err
	}
	fd, err := unix.Openat(d.fd, name, pathOnly, 0)
	if err != nil {
		return false, &fs.PathError{Op: "open", Path: d.join(name), Err: err}
	}
	defer unix.Close(fd)
	return d.sharesMount(fd)
}

func isDevice(info *unix.Stat_t) bool {
	return info.Mode&unix.S_IFMT == unix.S_IFCHR || info.Mode&unix.S_IFMT == unix.S_IFBLK
}

// GiveAll gives a user the directory and what is in it. It leaves mounts, devices and files
// that also have a name outside as they are, and returns their paths. Each directory changes
// hands after its contents, so SeemsGiven is false after a GiveAll that was cut short.
func (d *Dir) GiveAll(ctx context.Context, to User) (left []string, err error) {
	g := &giver{to: to, linked: map[fileID]*linkedFile{}}
	if err := walk(ctx, d, g); err != nil {
		return nil, err
	}
	for _, file := range g.linked {
		g.left = append(g.left, file.path)
	}
	return g.left, d.Give(to)
}

type giver struct {
	to User
	// began is later than every change that was made before the first file was looked at.
	began  time.Time
	linked map[fileID]*linkedFile
	left   []string
}

// linkedFile is one of which only some names have been found so far.
type linkedFile struct {
	path  string
	names map[link]bool
}

type link struct {
	dir  fileID
	name string
}

func (*giver) enter(*Dir) error { return nil }

func (g *giver) leave(_ *Dir, _ string, dir *Dir) error { return dir.Give(g.to) }

func (g *giver) mount(path string) error {
	g.left = append(g.left, path)
	return nil
}

func (g *giver) file(parent *Dir, name string, listed unix.Stat_t) error {
	if int(listed.Uid) == g.to.UID {
		return nil
	}
	if err := g.begin(); err != nil {
		return err
	}
	path := parent.join(name)
	fd, err := unix.Openat(parent.fd, name, pathOnly, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	var info unix.Stat_t
	if err := unix.Fstat(fd, &info); err != nil {
		return &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	shares, err := parent.sharesMount(fd)
	switch {
	case err != nil:
		return err
	case !shares || isDevice(&info):
		g.left = append(g.left, path)
		return nil
	case idOf(&info) != idOf(&listed) || info.Nlink != listed.Nlink || g.changedMeanwhile(&info):
		return fmt.Errorf("%s was changed meanwhile: stop whatever uses it, and try again", path)
	case !g.foundEveryName(&info, link{idOf(&parent.info), name}, path):
		return nil
	}
	return chown(fd, path, g.to)
}

// begin waits for the coarse clock that stamps files to pass the present moment.
func (g *giver) begin() error {
	if !g.began.IsZero() {
		return nil
	}
	for g.began = time.Now(); ; time.Sleep(time.Millisecond) {
		var coarse unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &coarse); err != nil {
			return err
		}
		// The second test ends the wait if the clock has been set back.
		if time.Unix(coarse.Unix()).After(g.began) || time.Since(g.began) > time.Second {
			return nil
		}
	}
}

// changedMeanwhile is true of a file that has gained, lost or changed a name during the walk, whose
// count of names then proves nothing. A stamp in the future is from a clock that has been set back.
func (g *giver) changedMeanwhile(info *unix.Stat_t) bool {
	changed := time.Unix(info.Ctim.Unix())
	return changed.After(g.began) && changed.Before(time.Now().Add(time.Second))
}

func (g *giver) foundEveryName(info *unix.Stat_t, found link, path string) bool {
	file := g.linked[idOf(info)]
	if file == nil {
		file = &linkedFile{path: path, names: map[link]bool{}}
		g.linked[idOf(info)] = file
	}
	file.names[found] = true
	if len(file.names) < int(info.Nlink) {
		return false
	}
	delete(g.linked, idOf(info))
	return true
}
