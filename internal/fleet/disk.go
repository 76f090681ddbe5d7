package fleet

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// Disk is a Member's part of the state directory.
type Disk interface {
	Load() (Stored, error)
	// SaveIdentity returns only once the identity would survive a loss of power.
	SaveIdentity(Identity) error
	// SaveIntent need not survive a loss of power: etcd lists a host's claims.
	SaveIntent(id, claim string) error
	RemoveIntent(id string) error
	// LoadRoster creates nothing, and SaveRoster is as durable as SaveIdentity.
	LoadRoster() (Roster, error)
	SaveRoster(Roster) error
}

// Stored is what a Disk has.
type Stored struct {
	Identity Identity
	Place    Place
	// Intents has the claim of each ID, or "" where that is damaged.
	Intents map[string]string
}

// Identity is what makes a state directory one host. A new directory has none.
type Identity struct {
	Name   string `json:"name"`
	Prefix string `json:"prefix"`
	Token  string `json:"token"`
	// Serial rises with each attempt to join, before etcd is told of it.
	Serial uint64 `json:"serial"`
	// Ceiling is above every generation that it has given out.
	Ceiling uint64 `json:"ceiling"`
	// Copy is true once it has seen another copy of itself alive.
	Copy bool `json:"copy,omitempty"`
	// Boot is the one in which it last joined, if that is known.
	Boot string `json:"boot_id,omitempty"`
}

// Place is where a state directory is. It is not stored in the directory, so a
// copy has a different one.
type Place struct {
	Machine string `json:"machine"`
	Boot    string `json:"boot_id"`
	Device  uint64 `json:"device"`
	Inode   uint64 `json:"inode"`
}

// Dir is the Disk in a directory.
type Dir string

type identityFile struct {
	version
	Identity
}

type intentFile struct {
	version
	ID    string `json:"id"`
	Claim string `json:"claim"`
}

type rosterFile struct {
	version
	Roster
}

func (d Dir) roster() string   { return filepath.Join(string(d), "services.json") }
func (d Dir) identity() string { return filepath.Join(string(d), "host.json") }
func (d Dir) intents() string  { return filepath.Join(string(d), "intents") }
func (d Dir) intent(id string) string {
	return filepath.Join(d.intents(), ident.FileName(id)+".json")
}

// Load implements Disk. It creates the directory, whose inode is part of its Place.
func (d Dir) Load() (Stored, error) {
	here, err := bootdir.Here()
	if err != nil {
		return Stored{}, err
	}
	var info unix.Stat_t
	if err := errors.Join(os.MkdirAll(string(d), 0o700), unix.Stat(string(d), &info)); err != nil {
		return Stored{}, err
	}
	stored := Stored{Place: Place{here.Host, here.Boot, info.Dev, info.Ino}, Intents: map[string]string{}}
	if text, err := os.ReadFile(d.identity()); err == nil {
		file := decode[identityFile](string(text))
		if !file.known() {
			return Stored{}, fmt.Errorf("%s is damaged, or from a later version: remove it, and this directory is a new host", d.identity())
		}
		stored.Identity = file.Identity
	} else if !errors.Is(err, fs.ErrNotExist) {
		return Stored{}, err
	}
	paths, err := bootdir.List(d.intents(), ".json")
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return Stored{}, err
		}
		if file := decode[intentFile](string(text)); file.known() && d.intent(file.ID) == path {
			stored.Intents[file.ID] = file.Claim
		} else if id, ok := ident.FromFileName(strings.TrimSuffix(filepath.Base(path), ".json")); ok {
			stored.Intents[id] = ""
		}
	}
	return stored, err
}

// SaveIdentity implements Disk.
func (d Dir) SaveIdentity(identity Identity) error {
	return atomicfile.WriteDurably(d.identity(), []byte(encode(identityFile{thisVersion(), identity})+"\n"))
}

// SaveIntent implements Disk.
func (d Dir) SaveIntent(id, claim string) error {
	return atomicfile.Write(d.intent(id), []byte(encode(intentFile{thisVersion(), id, claim})+"\n"))
}

// RemoveIntent implements Disk.
func (d Dir) RemoveIntent(id string) error { return atomicfile.Remove(d.intent(id)) }

var errRosterDamaged = errors.New("is damaged, or from a later version")

// LoadRoster implements Disk.
func (d Dir) LoadRoster() (Roster, error) {
	text, err := os.ReadFile(d.roster())
	if errors.Is(err, fs.ErrNotExist) {
		return Roster{}, nil
	} else if err != nil {
		return Roster{}, err
	}
	file := decode[rosterFile](string(text))
	if !file.known() {
		return Roster{}, fmt.Errorf("%s %w", d.roster(), errRosterDamaged)
	}
	return file.Roster, nil
}

// SaveRoster implements Disk.
func (d Dir) SaveRoster(roster Roster) error {
	return atomicfile.WriteDurably(d.roster(), []byte(encode(rosterFile{thisVersion(), roster})+"\n"))
}
