package record

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/release"
)

// fixture opens a copy of the version 1 records, as if in this boot.
func fixture(t testing.TB) *Store {
	dir := places.Dir(t.TempDir())
	store, err := Open(dir)
	must(t, err)
	must(t, os.CopyFS(string(dir), os.DirFS("testdata/v1")))
	for _, kind := range []string{"claims", "instances"} {
		must(t, os.Rename(dir.Join(kind, "HOST.BOOT"), dir.Join(kind, store.claims.Here.String())))
	}
	return store
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// keepsAll checks that every field of a stored object is in what was read from it.
func keepsAll[T any](t *testing.T, path, member string, read *T) {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	var outer map[string]json.RawMessage
	var stored, again map[string]any
	must(t, json.Unmarshal(data, &outer))
	must(t, json.Unmarshal(outer[member], &stored))
	data, err = json.Marshal(read)
	must(t, err)
	must(t, json.Unmarshal(data, &again))
	for field, want := range stored {
		if !reflect.DeepEqual(again[field], want) {
			t.Errorf("%s: %s was stored as %v, and read as %v", path, field, want, again[field])
		}
	}
}

func TestVersion1OpensWhole(t *testing.T) {
	store := fixture(t)
	stored, err := store.Load("a")
	must(t, err)
	launch, err := store.Launch("a")
	must(t, err)
	order, err := store.Order("a")
	must(t, err)
	if stored.Damage != nil || !stored.Claimed || stored.Order.Restart != "always" {
		t.Fatalf("got %+v", stored)
	}
	keepsAll(t, store.claims.Path("a"), "terms", stored.Claim)
	keepsAll(t, store.instances.Path("a"), "record", stored.Instance)
	keepsAll(t, store.path(summaries, "a"), "record", stored.Summary)
	keepsAll(t, store.path(launches, "a"), "record", launch)
	keepsAll(t, store.path(orders, "a"), "record", order)
}

func TestAnInstanceIsRemovedOnlyOnItsEnd(t *testing.T) {
	store := fixture(t)
	permit := func(nonce string, event release.Event) release.Permit {
		_, permit, _ := release.Reduce(release.UntilReady, release.Begin(nonce), event)
		return permit
	}
	for _, wrong := range []release.Permit{{}, permit("other", release.Exited), permit("mine", release.Ready)} {
		if store.RemoveInstance("a", "mine", wrong) == nil {
			t.Fatalf("removed with %+v", wrong)
		}
	}
	must(t, store.RemoveInstance("a", "mine", permit("mine", release.Exited)))
	if stored, err := store.Load("a"); stored.Instance != nil || err != nil {
		t.Errorf("got %+v, %v", stored, err)
	}
}

func TestALongIDIsListedFromInsideItsRecord(t *testing.T) {
	store, long := fixture(t), strings.Repeat("Z", 255)
	must(t, store.SaveSummary(long, Summary{}))
	if ids, err := store.IDs(); !slices.Equal(ids, []string{long, "a", "barred"}) || err != nil {
		t.Errorf("got %q, %v", ids, err)
	}
}

// Whatever is in a record, it must never read as if there were none.
func FuzzRecords(f *testing.F) {
	store := fixture(f)
	paths := []string{store.claims.Path("a"), store.instances.Path("a"), store.path(summaries, "a"), store.path(orders, "a")}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(f, err)
		f.Add(data)
		f.Add(bytes.Replace(data, []byte(`"tree"`), []byte(`"free"`), 1))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, path := range paths {
			must(t, os.WriteFile(path, data, 0o600))
		}
		stored, err := store.Load("a")
		must(t, err)
		if !stored.Claimed || stored.Summary == nil || stored.Order.Restart == "" {
			t.Fatalf("got %+v", stored)
		}
		for _, life := range []*Life{stored.Claim, stored.Instance} {
			if life == nil && stored.Damage == nil {
				t.Fatal("a record is neither read nor reported")
			}
			if life != nil && !life.Launching() && len(life.Tree.Locked) == 0 && life.Tree.Main.PID == 0 {
				t.Fatalf("a life with no tree would pass for ended: %+v", life)
			}
		}
	})
}

// A read of /proc/self/mem at its start fails with EIO, as one of a bad sector does.
func TestARecordThatCannotBeReadIsNotDamaged(t *testing.T) {
	for _, kind := range []string{"claims", "instances", summaries, orders} {
		store := fixture(t)
		path := map[string]string{"claims": store.claims.Path("a"), "instances": store.instances.Path("a")}[kind]
		path = cmp.Or(path, store.path(kind, "a"))
		must(t, os.Remove(path))
		must(t, os.Symlink("/proc/self/mem", path))
		if stored, err := store.Load("a"); !errors.Is(err, unix.EIO) {
			t.Errorf("%s: got %+v, %v", kind, stored, err)
		}
		must(t, os.Remove(path))
		must(t, os.Mkdir(path, 0o700))
		if _, err := store.Load("a"); err != nil {
			t.Errorf("%s: a directory in its place is damage, but gave %v", kind, err)
		}
	}
}

func TestABarOpensWholeOutlastsAPruneAndIfDamagedOnlyDisables(t *testing.T) {
	store := fixture(t)
	must(t, store.Forget("barred"))
	stored, err := store.Load("barred")
	must(t, err)
	path := store.path(bars, "barred")
	keepsAll(t, path, "record", &stored.Bar)
	for _, damage := range []string{"", `{"version":1,"id":"barred","record":{}}`, `{"version":2,"id":"barred","record":{"removal":{"data":true}}}`} {
		must(t, os.WriteFile(path, []byte(damage), 0o600))
		stored, err = store.Load("barred")
		must(t, err)
		if stored.Bar.Disabled == nil || stored.Bar.Removal != nil {
			t.Errorf("%q is read as %+v", damage, stored.Bar)
		}
	}
}
