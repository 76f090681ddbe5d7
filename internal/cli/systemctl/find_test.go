package systemctl

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/state/places"
)

func TestFind(t *testing.T) {
	const (
		ours   = "[Socket]\nListenStream=%h/100%%/control.sock\n"
		theirs = "[Socket]\nListenStream=/elsewhere/control.sock\n"
		reset  = "[Socket]\nListenStream=\n"
		wanted = "etc/sockets.target.wants/holdfast.socket"
	)
	for _, test := range []struct {
		name    string
		manager Manager
		files   map[string]string
		want    string
	}{
		{"nothing", System, nil, ""},
		{"installed", User, map[string]string{"etc/holdfast.socket": ours}, "etc"},
		{"for another directory", System, map[string]string{"etc/holdfast.socket": theirs}, ""},
		{"through a symlink", System, map[string]string{"etc/holdfast.socket": "[Socket]\nListenStream=%h/link/100%%/control.sock"}, "etc"},
		{"packaged for the system", System, map[string]string{"lib/holdfast.socket": ours}, "lib"},
		{"packaged for users", User, map[string]string{"lib/holdfast.socket": ours}, ""},
		{"packaged for users and enabled", User, map[string]string{"lib/holdfast.socket": ours, wanted: ""}, "lib"},
		{"overridden", System, map[string]string{"lib/holdfast.socket": ours, "etc/holdfast.socket": theirs}, ""},
		{"masked", System, map[string]string{"lib/holdfast.socket": ours, "etc/holdfast.socket": ""}, ""},
		{"moved here by a drop-in", System, map[string]string{"lib/holdfast.socket": theirs, "etc/holdfast.socket.d/a.conf": reset + ours}, "lib"},
		{"moved away by a drop-in", System, map[string]string{"lib/holdfast.socket": ours, "etc/holdfast.socket.d/a.conf": reset + theirs}, ""},
		{"commented out", System, map[string]string{"etc/holdfast.socket": strings.Replace(ours, "Listen", "#Listen", 1)}, ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			home := t.TempDir()
			if err := os.Symlink(home, home+"/link"); err != nil {
				t.Fatal(err)
			}
			for name, text := range test.files {
				path := filepath.Join(home, name)
				_ = os.MkdirAll(filepath.Dir(path), 0o755)
				if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			path := searchPath{test.manager, []string{home + "/etc"}, []string{home + "/lib"}, strings.NewReplacer("%%", "%", "%h", home)}
			unit, found := path.find(places.Dir(home + "/100%"))
			if found != (test.want != "") || found && unit.Path != filepath.Join(home, test.want, Socket) {
				t.Errorf("got %+v, %v; want the unit in %q", unit, found, test.want)
			}
		})
	}
}
