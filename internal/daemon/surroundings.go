package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/holdfast/holdfast/internal/lang/service"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/atomicfile"
)

// Surroundings are what a daemon is started with. Each daemon records its own, so
// that one started on demand does not depend on which command happened to need it.
type Surroundings struct {
	Config string
	// Environ has NAME=VALUE entries, of which a later one wins.
	Environ []string
}

// storedSurroundings has bytes, since neither a path nor a variable need be UTF-8.
type storedSurroundings struct {
	Version int    `json:"version"`
	Config  []byte `json:"config"`
	Environ []byte `json:"environ"`
}

const (
	surroundingsFile    = "daemon.json"
	surroundingsVersion = 1
	configVariable      = "HOLDFAST_CONFIG"
)

// settings keeps the variables that a daemon or Go's runtime reads, or that
// systemd-run needs. None of those is a secret.
func settings(environ []string) []string {
	return slices.DeleteFunc(slices.Clone(environ), func(entry string) bool {
		switch name, _, _ := strings.Cut(entry, "="); name {
		case configVariable, "HOLDFAST_DIR", "HOLDFAST_TRACKING", "HOLDFAST_USERS_DIR", "PATH", "HOME", "USER", "LOGNAME", "LANG", "TZ", "TMPDIR",
			"SSL_CERT_FILE", "SSL_CERT_DIR", "XDG_RUNTIME_DIR", "DBUS_SESSION_BUS_ADDRESS", "DBUS_SYSTEM_BUS_ADDRESS",
			"GODEBUG", "GOGC", "GOMAXPROCS", "GOMEMLIMIT", "GOTRACEBACK", "GORACE", "GOCOVERDIR":
			return false
		}
		return true
	})
}

func (d *daemon) recordSurroundings() error {
	environ := strings.Join(settings(os.Environ()), "\x00")
	data, err := json.Marshal(storedSurroundings{surroundingsVersion, []byte(d.Config), []byte(environ)})
	if err != nil {
		return err
	}
	path := d.Dir.Join(surroundingsFile)
	if before, err := os.ReadFile(path); err == nil && slices.Equal(before, data) {
		return nil
	}
	return atomicfile.Write(path, data)
}

// lastSurroundings is nil if no daemon has left a record that this one understands.
func lastSurroundings(dir places.Dir) (*Surroundings, error) {
	data, err := os.ReadFile(dir.Join(surroundingsFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("cannot tell how the last daemon was started: %w", err)
	}
	var stored storedSurroundings
	// A loss of power may have torn it, and must not keep the next daemon from starting.
	if understood := json.Unmarshal(data, &stored) == nil && stored.Version == surroundingsVersion && len(stored.Config) > 0; !understood {
		return nil, nil
	}
	return &Surroundings{string(stored.Config), settings(strings.Split(string(stored.Environ), "\x00"))}, nil
}

// OnDemand returns the surroundings of a daemon that this process is about to start, given its --config.
//
// One of the directory's own processes, such as a task, has no say but that flag. Anyone else
// chooses afresh after a shutdown. After a crash they change only what they set otherwise.
func OnDemand(dir places.Dir, configFlag string) (next Surroundings, err error) {
	last, err := lastSurroundings(dir)
	if err != nil {
		return next, err
	}
	inside := isInside(dir)
	switch {
	case last != nil && inside:
		next = *last
	case last != nil && crashed(dir):
		next = Surroundings{last.Config, slices.Concat(last.Environ, settings(os.Environ()))}
		if named := os.Getenv(configVariable); named != "" && !slices.Contains(last.Environ, configVariable+"="+named) {
			next.Config = ""
		}
	default:
		next.Environ = settings(os.Environ())
	}
	if configFlag != "" || next.Config == "" {
		if next.Config, err = places.Config(configFlag); err != nil {
			return next, err
		}
	}
	if !inside && mayFence(next.Config) {
		next.Environ = append(next.Environ, os.Environ()...)
	}
	return next, nil
}

// isInside reports whether this process belongs to an ID of the directory, or is a hook of one.
func isInside(dir places.Dir) bool {
	id := os.Getenv("HOLDFAST_ID")
	if id == "" {
		return false
	}
	_, err := os.Lstat(dir.Lock(id))
	return !errors.Is(err, fs.ErrNotExist)
}

// crashed goes by the control socket, which a daemon removes as it leaves.
func crashed(dir places.Dir) bool {
	_, err := os.Lstat(dir.Control())
	return !errors.Is(err, fs.ErrNotExist)
}

// mayFence reports whether the files have a fence command, or may once they are mended.
// That is given the daemon's environment, and may need any of it.
func mayFence(config string) bool {
	loaded, err := service.Load(config)
	return err != nil || loaded.Fleet != nil && loaded.Fleet.FenceCommand != nil
}
