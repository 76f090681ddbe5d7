package service

import (
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestStorageAndItsWarnings(t *testing.T) {
	const inFleet, dataDir, idles = `scope = "fleet"`, `data_dir = "/srv/app/${instance}"`, `idle_timeout = "1min"`
	for _, c := range []struct {
		lines   []string
		local   bool
		warning string
	}{
		{[]string{inFleet}, false, ""},
		{[]string{inFleet, dataDir, idles}, true, ""},
		{[]string{inFleet, dataDir, idles, `storage = "shared"`}, false, ""},
		{[]string{inFleet, idles, `storage = "local"`}, true, ""},
		{[]string{inFleet, idles}, false, "does not say where its data is"},
		{[]string{inFleet, `move_command = ["true"]`}, false, "move_command is never run"},
		{[]string{dataDir, idles}, false, ""},
		{[]string{inFleet, "}", `service "app@big" {`, `data_dir = "/srv/big"`}, true, ""},
	} {
		text := "service \"app\" {\ncommand = [\"true\"]\n" + strings.Join(c.lines, "\n") + "\n}"
		config := mustCompile(t, text)
		check.Same(t, "whether this is local: "+text, config.Spreads()["app"].Local, c.local)
		check.Same(t, "whether this is warned of: "+text, len(config.Warnings) == 1, c.warning != "")
		for _, warning := range config.Warnings {
			check.Mentions(t, warning.Message, c.warning)
		}
	}
}

func TestAMoveCommandIsGivenItsHost(t *testing.T) {
	service, _, err := mustCompile(t, `service "app" {
		command      = ["true"]
		data_dir     = "/srv/app/${instance}"
		move_command = ["./copy", "${to}:${data_dir}"]
	}`).Service("app@${to} {to}", "/socket")
	check.NoError(t, err)
	command, err := service.MoveCommand("web-2")
	check.NoError(t, err)
	check.Same(t, "the command", fmt.Sprintf("%q", command), `["/etc/holdfast/copy" "web-2:/srv/app/${to} {to}"]`)
}
