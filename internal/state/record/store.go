package record

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

const formatVersion = 1

// The directories of the records that outlast a boot.
const (
	summaries = "ids"
	launches  = "commands"
	orders    = "orders"
	bars      = "bars"
)

// Store is the records of one state directory.
type Store struct {
	dir       places.Dir
	locks     *lock.Dir
	claims    bootdir.Dir
	instances bootdir.Dir
}

// Open creates nothing, so a reader may use it too.
func Open(dir places.Dir) (*Store, error) {
	here, err := bootdir.Here()
	if err != nil {
		return nil, err
	}
	locks, err := lock.Open(string(dir))
	return &Store{
		dir:       dir,
		locks:     locks,
		claims:    bootdir.Dir{Root: dir.Claims(), Here: here},
		instances: bootdir.Dir{Root: dir.Join("instances"), Here: here},
	}, err
}

// Claim is a held lock whose terms are a Life.
type Claim interface {
	Update(Life) error
	Release(release.Permit) error
	Abandon()
}

type claim struct{ *lock.Claim }

func (c claim) Update(life Life) error {
	terms, err := json.Marshal(life)
	if err != nil {
		return err
	}
	return c.Claim.Update(terms)
}

// Reserve takes the ID's lock. The claim is on the disk from its first Update.
func (s *Store) Reserve(id, nonce string) (Claim, error) { return wrap(s.locks.Reserve(id, nonce)) }

// Inherit takes over the claims on the ID that an earlier daemon left.
func (s *Store) Inherit(id, nonce string) (Claim, error) { return wrap(s.locks.Inherit(id, nonce)) }

func wrap(held *lock.Claim, err error) (Claim, error) {
	if err != nil {
		return nil, err
	}
	return claim{held}, nil
}

// IDs lists the IDs that have a record of any kind.
func (s *Store) IDs() ([]string, error) {
	claims, claimsErr := s.claims.Files()
	instances, instancesErr := s.instances.Files()
	remembered, summariesErr := bootdir.List(s.dir.Join(summaries), ".json")
	ordered, ordersErr := bootdir.List(s.dir.Join(orders), ".json")
	barred, barsErr := bootdir.List(s.dir.Join(bars), ".json")
	var ids []string
	for _, path := range slices.Concat(claims, instances, remembered, ordered, barred) {
		id, ok := ident.FromFileName(strings.TrimSuffix(filepath.Base(path), ".json"))
		if !ok {
			// A long ID is only inside its records. If they are all
			// damaged, they are found when someone names it.
			var head envelope[struct{}]
			data, _ := os.ReadFile(path)
			ok = json.Unmarshal(data, &head) == nil && ident.FileName(head.ID)+".json" == filepath.Base(path)
			id = head.ID
		}
		if ok {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids), cmp.Or(claimsErr, instancesErr, summariesErr, ordersErr, barsErr)
}

// AnyHeld reports whether some ID has a claim or an instance record.
func (s *Store) AnyHeld() (bool, error) {
	claims, claimsErr := s.claims.Files()
	instances, instancesErr := s.instances.Files()
	return len(claims)+len(instances) > 0, cmp.Or(claimsErr, instancesErr)
}

// Load reads the ID's records, and takes no lock. An error means that it could
// not look; damage that it did see is part of the answer.
func (s *Store) Load(id string) (Stored, error) {
	claims, claimsErr := s.claims.Find(id)
	instances, instancesErr := s.instances.Find(id)
	if err := cmp.Or(claimsErr, instancesErr); err != nil {
		return Stored{}, err
	}
	stored := Stored{
		Claimed:     claims != bootdir.Found{},
		EarlierBoot: claims.EarlierBoot || instances.EarlierBoot,
		OtherHost:   cmp.Or(claims.OtherHost, instances.OtherHost),
	}
	if claims.Current != "" {
		stored.Claim, claimsErr = s.readClaim(id)
	}
	if instances.Current != "" {
		stored.Instance, instancesErr = plausible(read[Life](instances.Current, id))
	}
	stored.Damage = cmp.Or(claimsErr, instancesErr)

	var summaryErr error
	if stored.Summary, summaryErr = read[Summary](s.path(summaries, id), id); summaryErr != nil {
		// Resuming what never ran is the lesser harm: starting anew may overwrite.
		stored.Summary = &Summary{BeenReady: true}
	}
	order, orderErr := s.Order(id)
	if orderErr != nil {
		order = &Order{LastCommand: true}
	}
	if stored.Order = order; order != nil {
		order.Restart = cmp.Or(order.Restart, spec.RestartNever)
	}
	bar, barErr := read[Bar](s.path(bars, id), id)
	if barErr != nil || bar != nil && *bar == (Bar{}) {
		bar = DamagedBar()
	}
	if bar != nil {
		stored.Bar = *bar
	}
	for _, err := range []error{claimsErr, instancesErr, summaryErr, orderErr, barErr} {
		if Unread(err) {
			return Stored{}, err
		}
	}
	return stored, nil
}

// DamagedBar stands for one that cannot be read. It keeps the ID down, as any bar would, and deletes nothing.
func DamagedBar() *Bar {
	return &Bar{Disabled: &ipc.Disabled{Reason: "the record of its suspension or removal is damaged"}}
}

// Transient reports whether err is about the daemon's resources, not the file.
func Transient(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM)
}

// Unread reports whether err kept a record from being read, as a disk's passing
// fault can. Such a record is not damaged, so nothing may be guessed in its place.
func Unread(err error) bool {
	_, failedCall := errors.AsType[*fs.PathError](err)
	notAFile := errors.Is(err, unix.EISDIR) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
	return Transient(err) || failedCall && !notAFile
}

func (s *Store) readClaim(id string) (*Life, error) {
	terms, err := s.locks.Terms(id)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var life Life
	if err := json.Unmarshal(terms, &life); err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", s.claims.Path(id), err)
	}
	return plausible(&life, nil)
}

// plausible refuses a life that parses but names no tree, which would pass for
// one that has ended.
func plausible(life *Life, err error) (*Life, error) {
	if life == nil {
		return nil, err
	}
	findable := life.Launching() || len(life.Tree.Locked) > 0 || life.Tree.Main.PID > 0
	sound := life.Health == nil || life.Health.Interval > 0
	if !findable || !sound || life.Socket == "" || life.ReadyTimeout <= 0 || life.KillGrace <= 0 || life.StopSignal <= 0 || life.Ready.Kind == "" {
		return nil, errors.New("the record is incomplete")
	}
	return life, nil
}

// SaveInstance records a ready process.
func (s *Store) SaveInstance(id string, life Life) error {
	return write(atomicfile.WriteVolatile, s.instances.Path(id), id, life)
}

// RemoveInstance forgets a process that has ended. Like a claim, it takes a permit.
func (s *Store) RemoveInstance(id, nonce string, permit release.Permit) error {
	if !permit.Covers(nonce) || permit.Observation() == release.Ready {
		return errors.New("the permit does not say that the process has ended")
	}
	return s.instances.Remove(id)
}

// SaveSummary stores the ID's counters.
func (s *Store) SaveSummary(id string, summary Summary) error {
	return write(atomicfile.WriteSmall, s.path(summaries, id), id, summary)
}

// SyncSummary returns once the summary that was last saved would survive a loss of power.
func (s *Store) SyncSummary(id string) error {
	path := s.path(summaries, id)
	return cmp.Or(atomicfile.SyncDir(path), atomicfile.SyncDir(filepath.Dir(path)), atomicfile.SyncDir(filepath.Dir(filepath.Dir(path))))
}

// Launch returns what the ID last ran, or nil.
func (s *Store) Launch(id string) (*Launch, error) { return read[Launch](s.path(launches, id), id) }

// SaveLaunch stores what the ID is about to run.
func (s *Store) SaveLaunch(id string, launch Launch) error {
	unlessSame := func(path string, data []byte) error {
		if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
			return nil
		}
		return atomicfile.Write(path, data)
	}
	return write(unlessSame, s.path(launches, id), id, launch)
}

// Order returns the ID's order, or nil.
func (s *Store) Order(id string) (*Order, error) { return read[Order](s.path(orders, id), id) }

// SaveOrder returns once the order is on the disk.
func (s *Store) SaveOrder(id string, order Order) error {
	return write(atomicfile.WriteDurably, s.path(orders, id), id, order)
}

// RemoveOrder returns once the removal is on the disk.
func (s *Store) RemoveOrder(id string) error { return atomicfile.RemoveDurably(s.path(orders, id)) }

// SaveBar returns once the bar, or that there is none, is on the disk.
func (s *Store) SaveBar(id string, bar Bar) error {
	if bar == (Bar{}) {
		// A loss of power must not bring back the summary of an ID that has been removed.
		if err := atomicfile.SyncDir(s.dir.Join(summaries)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return atomicfile.RemoveDurably(s.path(bars, id))
	}
	return write(atomicfile.WriteDurably, s.path(bars, id), id, bar)
}

// Forget removes all that is kept of a dormant ID, but for its bar.
func (s *Store) Forget(id string) error {
	if err := s.locks.Forget(id); err != nil {
		return err
	}
	var err error
	// The summary goes last, so that an interrupted prune still lists the ID.
	for _, path := range []string{s.dir.Output(id), output.TimesOf(s.dir.Output(id)), s.dir.Witness(id), s.dir.SocketDir(id), s.path(launches, id), s.path(summaries, id)} {
		err = cmp.Or(err, atomicfile.Remove(path))
	}
	return err
}

func (s *Store) path(kind, id string) string { return s.dir.Join(kind, ident.FileName(id)+".json") }

type envelope[T any] struct {
	Version int    `json:"version"`
	ID      string `json:"id"`
	Record  *T     `json:"record"`
}

func write[T any](put func(string, []byte) error, path, id string, value T) error {
	data, err := json.Marshal(envelope[T]{formatVersion, id, &value})
	if err != nil {
		return err
	}
	return put(path, append(data, '\n'))
}

// read returns nil if there is no record.
func read[T any](path, id string) (*T, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var stored envelope[T]
	if err := json.Unmarshal(data, &stored); err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	if stored.Version != formatVersion || stored.ID != id || stored.Record == nil {
		return nil, fmt.Errorf("cannot read %s: it is not a version %d record of this ID", path, formatVersion)
	}
	return stored.Record, nil
}
