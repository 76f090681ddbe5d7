package lock_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/gofrs/flock"

	"github.com/holdfast/holdfast/internal/state/bootdir"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
)

var terms = json.RawMessage(`{"socket":"/s"}`)

func open(t *testing.T) (*lock.Dir, places.Dir) {
	root := t.TempDir()
	dir, err := lock.Open(root)
	must(t, err)
	return dir, places.Dir(root)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func permit(nonce string) release.Permit {
	_, permit, _ := release.Reduce(release.UntilReady, release.Begin(nonce), release.Exited)
	return permit
}

func TestOnlyItsOwnPermitReleasesAClaim(t *testing.T) {
	dir, _ := open(t)
	claim, err := dir.Acquire("a", "one", terms)
	must(t, err)
	for _, wrong := range []release.Permit{{}, permit("two"), permit("")} {
		if claim.Release(wrong) == nil {
			t.Fatalf("released with %+v", wrong)
		}
		if _, err := dir.Acquire("a", "two", terms); !errors.Is(err, lock.ErrBusy) {
			t.Fatalf("a second Acquire gave %v", err)
		}
	}
	must(t, claim.Release(permit("one")))

	next, err := dir.Acquire("a", "two", terms)
	must(t, err)
	defer next.Abandon()
	if claim.Release(permit("one")) == nil || claim.Update(terms) == nil {
		t.Error("a released claim could touch its successor")
	}
}

func TestAClaimOutlivesItsHolder(t *testing.T) {
	dir, _ := open(t)
	claim, err := dir.Acquire("a", "one", terms)
	must(t, err)
	claim.Abandon()
	if _, err := dir.Acquire("a", "two", terms); !errors.Is(err, lock.ErrClaimed) {
		t.Fatalf("Acquire gave %v", err)
	}
	if err := dir.Forget("a"); !errors.Is(err, lock.ErrClaimed) {
		t.Fatalf("Forget gave %v", err)
	}
	if got, err := dir.Terms("a"); err != nil || string(got) != string(terms) {
		t.Fatalf("Terms gave %s, %v", got, err)
	}
	heir, err := dir.Inherit("a", "three")
	must(t, err)
	must(t, heir.Release(permit("three")))
	if _, err := dir.Terms("a"); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("after the release, Terms gave %v", err)
	}
}

func TestATornClaimHoldsByItsOrigin(t *testing.T) {
	here, err := bootdir.Here()
	must(t, err)
	for origin, want := range map[bootdir.Origin]error{
		here:                               lock.ErrClaimed,
		{Host: here.Host, Boot: "earlier"}: nil,
		{Host: "other", Boot: "earlier"}:   lock.ErrClaimed,
	} {
		dir, root := open(t)
		path := bootdir.Dir{Root: root.Claims(), Here: origin}.Path("a")
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		must(t, os.WriteFile(path, nil, 0o600))
		claim, err := dir.Acquire("a", "one", terms)
		if !errors.Is(err, want) {
			t.Errorf("with an empty claim from %v, Acquire gave %v, want %v", origin, err, want)
		}
		if err == nil {
			claim.Abandon()
		}
	}
}

func TestAnotherProgramsFlockBlocks(t *testing.T) {
	dir, root := open(t)
	must(t, os.MkdirAll(filepath.Dir(root.Lock("a")), 0o700))
	outsider := flock.New(root.Lock("a"))
	must(t, outsider.Lock())
	defer outsider.Close()
	if _, err := dir.Acquire("a", "one", terms); !errors.Is(err, lock.ErrBusy) {
		t.Fatalf("Acquire gave %v", err)
	}
}

// Forget unlinks lock files, so without the comparison of inodes two heirs
// could each hold a file of the same name.
func TestExclusionWhileLockFilesAreRemoved(t *testing.T) {
	dir, _ := open(t)
	var holders, turns atomic.Int32
	var all sync.WaitGroup
	for worker := range 8 {
		all.Go(func() {
			for round := range 300 {
				nonce := fmt.Sprint(worker, ".", round)
				if claim, err := dir.Inherit("a", nonce); err == nil {
					if holders.Add(1) > 1 {
						t.Error("two holders")
					}
					_, _ = dir.Terms("a") // gives the others time
					turns.Add(1)
					holders.Add(-1)
					claim.Abandon()
				}
				_ = dir.Forget("a")
			}
		})
	}
	all.Wait()
	if turns.Load() == 0 {
		t.Error("nobody got the lock")
	}
}
