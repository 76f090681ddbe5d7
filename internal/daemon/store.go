package daemon

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/run/store"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// openStore opens the store that the service files choose. While those are
// broken it keeps to the last choice: in another, a --key would run twice.
func (f *flows) openStore(d *daemon) (store.Store, error) {
	standard, memo := service.Store{Backend: store.File}, filepath.Join(d.Dir.Flows(), "store.json")
	last := standard
	data, err := os.ReadFile(memo)
	if err == nil {
		err = json.Unmarshal(data, &last)
	}
	current := d.services.current.Load()
	if f.store = current.FlowStore; current.broken != nil {
		if f.store = last; err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("cannot tell which store was last used: %w", err)
		}
	}

	documents, err := store.NewRegistry().Open(f.store.Backend, cmp.Or(f.store.Location, filepath.Join(d.Dir.Flows(), "store")))
	if err == nil && f.store.Location != "" {
		err = claimStore(documents, f.store.Location, d.Dir)
	}
	if err != nil || f.store == last {
		return documents, err
	}
	d.log.Warn().Str("store", f.store.Backend).Str("location", f.store.Location).Msg("the store of runs has changed; any runs in the last one stay there")
	if data, err = json.Marshal(f.store); err == nil {
		err = atomicfile.WriteDurably(memo, data)
	}
	return documents, err
}

// claimStore ties a store to one state directory. The daemon of another would
// find no trace of the tasks that run, and start them again.
func claimStore(documents store.Store, location string, dir places.Dir) error {
	const key = "owner"
	owner, err := documents.Get(key)
	if errors.Is(err, store.ErrNotFound) {
		if err = documents.Create(key, []byte(dir+"\n")); err == nil || errors.Is(err, store.ErrExists) {
			owner, err = documents.Get(key)
		}
	}
	if other := strings.TrimSuffix(string(owner), "\n"); err == nil && !places.Same(other, string(dir)) {
		return fmt.Errorf("it belongs to the state directory %s: choose another location, or remove %s if that is gone for good", other, filepath.Join(location, key))
	}
	return err
}
