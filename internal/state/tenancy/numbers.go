package tenancy

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/dynuser"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// Number returns the number of an ID's dynamic user, or 0 if Settle has yet to give it one.
func (s *Store) Number(id string) (uint32, error) {
	t, _, err := s.loadChecked(id)
	if errors.Is(err, errDamaged) {
		return 0, nil
	}
	return t.Number, err
}

// Neighbours are the dynamic users of all IDs but one.
type Neighbours struct {
	dir places.Dir
	id  string
}

// NeighboursOf reads nothing.
func (s *Store) NeighboursOf(id string) Neighbours { return Neighbours{s.dir, id} }

// Has is true only if the number is listed as another ID's.
func (n Neighbours) Has(number uint32) bool {
	if !dynuser.Is(number) {
		return false
	}
	holder, err := holderOf(n.dir.User(number))
	return err == nil && holder != "" && holder != n.id
}

// loadChecked is load, but takes a record for damaged if its number is listed as another ID's.
func (s *Store) loadChecked(id string) (t tenant, listed bool, err error) {
	t, err = s.load(id)
	if err != nil || t.Number == 0 {
		return t, false, err
	}
	holder, err := holderOf(s.dir.User(t.Number))
	if errors.Is(err, fs.ErrNotExist) {
		return t, false, nil
	}
	if err == nil && holder != "" && holder != id {
		err = fmt.Errorf("cannot use the record %s, which has the user of %q: %w", s.dir.Tenant(id), holder, errDamaged)
		t.Number = 0
	}
	return t, holder == id, err
}

// candidate is the nth choice of an ID. There is no counter to lose or to turn back: an ID
// whose record is lost comes to its own number again, and others are spread far from it.
func (s *Store) candidate(id string, n int) uint32 {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\x00%s\x00%d", s.dir, id, n))
	return dynuser.First + uint32(binary.BigEndian.Uint64(sum[:])%(dynuser.Last-dynuser.First+1))
}

// takeNumber finds the number that is listed as the ID's, or lists one that nobody has ever had.
func (s *Store) takeNumber(id string) (uint32, error) {
	reserved, err := s.reservedNumbers()
	if err != nil {
		return 0, err
	}
	const maxReserved = 10_000
	for n, met := 0, 0; met < maxReserved; n++ {
		number := s.candidate(id, n)
		switch holder, err := holderOf(s.dir.User(number)); {
		case holder == id:
			return number, syncUpTo(string(s.dir), s.dir.User(number))
		case err == nil:
			continue
		case !errors.Is(err, fs.ErrNotExist):
			return 0, err
		case reserved.has(number):
			met++
			continue
		}
		err := s.listOnHost(id, number)
		if err == nil {
			err = s.create(s.dir.User(number), encode(header{version, id}))
		}
		if !errors.Is(err, fs.ErrExist) {
			return number, err
		}
	}
	return 0, fmt.Errorf("/etc/subuid or /etc/subgid takes up the numbers from %d to %d: leave those to dynamic users", dynuser.First, dynuser.Last)
}

// listOnHost keeps a number from every other daemon, and from this one should it lose its state.
func (s *Store) listOnHost(id string, number uint32) error {
	path := filepath.Join(s.hostUsers, strconv.FormatUint(uint64(number), 10))
	err := s.create(path, nil)
	if errors.Is(err, unix.EROFS) {
		// A container's root is often read-only, and has no other daemon.
		s.warn(id, fmt.Errorf("another daemon of this host could give out its user's number too, since %s is read-only: make that writable, or set HOLDFAST_USERS_DIR", s.hostUsers))
		return nil
	}
	return err
}

// relist makes up for an entry that has been lost or damaged.
func (s *Store) relist(t tenant) error {
	if err := s.listOnHost(t.ID, t.Number); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return atomicfile.WriteDurably(s.dir.User(t.Number), encode(t.header))
}

// retire leaves a number listed, but as nobody's.
func (s *Store) retire(number uint32) error {
	defer s.stepDone()
	return atomicfile.WriteDurably(s.dir.User(number), encode(header{Version: version}))
}

// create durably makes a file that must not exist. If that is cut short, the number is only wasted.
func (s *Store) create(path string, text []byte) error {
	file, err := atomicfile.Open(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	if err != nil {
		return err
	}
	defer file.Close()
	s.stepDone()
	if _, err := file.Write(text); err != nil {
		return err
	}
	s.stepDone()
	return syncUpTo(filepath.Dir(filepath.Dir(path)), path)
}
