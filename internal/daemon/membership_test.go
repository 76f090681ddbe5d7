package daemon

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/fleet"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func TestVersionOneOfAHostsRosterAndBlockKeepsItInItsFleet(t *testing.T) {
	dir := t.TempDir()
	check.NoError(t, os.CopyFS(filepath.Join(dir, "fleet"), os.DirFS("testdata/fleet")))
	d := &daemon{Options: Options{Dir: places.Dir(dir)}}
	check.NoError(t, d.services.load(filepath.Join(dir, "no files"), nil))
	var warnings string
	d.prepareFleet(func(event ipc.Event) { warnings += event.Detail }, true)
	check.Mentions(t, warnings, "stays in its fleet")
	check.Same(t, "its name", d.fleet.HostName(), "a")
	for id, want := range map[string]fleet.Service{"app@1": {Fleet: true, Local: true}, "old": {}, "other": {}} {
		got, err := d.fleet.Listed(id)
		check.NoError(t, err)
		check.Same(t, id, got, want)
	}
}
