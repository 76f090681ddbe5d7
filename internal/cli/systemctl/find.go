package systemctl

import (
	"bytes"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"

	"github.com/holdfast/holdfast/internal/state/places"
)

// Unit is an installed holdfast.socket.
type Unit struct {
	Manager Manager
	Path    string
	// Enabled is true if the socket starts with its manager.
	Enabled bool
}

// Find returns the socket unit that serves dir, if systemd runs and has one. It
// reads the files, since a user's manager may not be there to ask.
func Find(dir places.Dir) (Unit, bool) {
	if Booted() {
		for _, manager := range []Manager{System, User} {
			if found, ok := manager.searchPath().find(dir); ok {
				return found, true
			}
		}
	}
	return Unit{}, false
}

// UnitDir is where the manager's owner installs units.
func (m Manager) UnitDir() string { return m.searchPath().local[0] }

// searchPath is where a manager looks for units, the strongest place first.
type searchPath struct {
	manager         Manager
	local, packaged []string
	specifiers      *strings.Replacer
}

func (m Manager) searchPath() searchPath {
	path := searchPath{manager: m, local: []string{"/etc/systemd/" + string(m), "/run/systemd/" + string(m)}}
	for _, lib := range []string{"/usr/local/lib", "/usr/lib", "/lib"} {
		path.packaged = append(path.packaged, lib+"/systemd/"+string(m))
	}
	home, config, state := "/root", "/etc", "/var/lib"
	if m == User {
		home = homeDir()
		config, state = xdgDir("XDG_CONFIG_HOME", home+"/.config"), xdgDir("XDG_STATE_HOME", home+"/.local/state")
		path.local = slices.Concat([]string{config + "/systemd/user"}, path.local,
			[]string{m.runtimeDir() + "/systemd/user", xdgDir("XDG_DATA_HOME", home+"/.local/share") + "/systemd/user"})
	}
	path.specifiers = strings.NewReplacer("%%", "%", "%h", home, "%E", config, "%S", state, "%t", m.runtimeDir(), "%U", strconv.Itoa(os.Geteuid()))
	return path
}

func homeDir() string {
	home := os.Getenv("HOME")
	if !filepath.IsAbs(home) {
		if account, err := user.Current(); err == nil {
			return account.HomeDir
		}
	}
	return home
}

func xdgDir(variable, fallback string) string {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return filepath.Clean(dir)
	}
	return fallback
}

func (p searchPath) find(dir places.Dir) (Unit, bool) {
	found := Unit{Manager: p.manager}
	dropIns := map[string]string{}
	// The weakest first, so that a stronger file of the same name replaces it.
	for _, place := range slices.Backward(slices.Concat(p.local, p.packaged)) {
		if path := filepath.Join(place, Socket); exists(path) {
			found.Path = path
		}
		found.Enabled = found.Enabled || exists(filepath.Join(place, "sockets.target.wants", Socket))
		entries, _ := os.ReadDir(filepath.Join(place, Socket+".d"))
		for _, entry := range entries {
			if strings.HasSuffix(entry.Name(), ".conf") {
				dropIns[entry.Name()] = filepath.Join(place, Socket+".d", entry.Name())
			}
		}
	}
	text, _ := os.ReadFile(found.Path)
	if len(text) == 0 {
		return Unit{}, false // absent or masked
	}
	// A package gives every user the unit; only enabling it is their choice.
	if p.manager == User && !found.Enabled && slices.Contains(p.packaged, filepath.Dir(found.Path)) {
		return Unit{}, false
	}
	for _, name := range slices.Sorted(maps.Keys(dropIns)) {
		more, _ := os.ReadFile(dropIns[name])
		text = slices.Concat(text, []byte("\n"), more)
	}
	return found, slices.ContainsFunc(listenStreams(text), func(address string) bool {
		return places.Same(p.specifiers.Replace(address), dir.Control())
	})
}

func listenStreams(text []byte) (addresses []string) {
	options, _ := unit.DeserializeOptions(bytes.NewReader(text)) // what it read before a mistake still counts
	for _, option := range options {
		switch {
		case option.Section != "Socket" || option.Name != "ListenStream":
		case option.Value == "":
			addresses = nil
		default:
			addresses = append(addresses, option.Value)
		}
	}
	return addresses
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
