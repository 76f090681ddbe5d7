package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// systemd compares the commands with a template unit, in the user's own manager.
func (b *bench) systemd() {
	runtimeDir := os.Getenv("XDG_RUNTIME_DIR")
	systemctl := func(args ...string) *exec.Cmd {
		command := exec.Command("systemctl", append([]string{"--user"}, args...)...) // even after an interrupt
		command.Env, command.Stderr = []string{"XDG_RUNTIME_DIR=" + runtimeDir}, os.Stderr
		return command
	}
	if runtimeDir == "" || !succeeds(systemctl("show-environment")) {
		fmt.Fprintln(os.Stderr, "bench: no `systemd --user` answers, so it is left out")
		return
	}
	name, socket := filepath.Base(b.scratch), b.newDir()+"/sock"
	template, unit := filepath.Join(runtimeDir, "systemd/user", name+"@.service"), name+"@tiny.service"
	check(os.MkdirAll(filepath.Dir(template), 0o755))
	write(template, fmt.Sprintf("[Unit]\nStartLimitIntervalSec=0\n[Service]\nType=notify\nExecStart=%q %q\n", b.path("tiny"), socket))
	check(os.Chmod(template, 0o644))
	b.cleanup(func() { _, _, _ = systemctl("stop", unit).Run(), os.Remove(template), systemctl("daemon-reload").Run() })
	run(systemctl("daemon-reload"))

	ours := b.holdfastPeer("plain")
	b.launch(ours)
	theirs := peer{start: func() *exec.Cmd { return systemctl("start", unit) }, stop: func() { run(systemctl("stop", unit)) }}
	warm := func(p peer) func() time.Duration {
		return func() time.Duration { return timed(func() { run(p.start()) }) }
	}
	cold := func(p peer) func() time.Duration {
		return func() time.Duration {
			p.stop()
			time.Sleep(rest)
			return warm(p)()
		}
	}
	report := func(what string, took []time.Duration) {
		row(what+" `systemctl start` of a template unit", show(took[1]), times(took[1], took[0])+" the "+show(took[0])+" of `ensure`", "")
	}
	interleave(1, warm(ours), warm(theirs))
	report("Cold", interleave(b.rounds, cold(ours), cold(theirs)))
	report("Warm", interleave(b.rounds, warm(ours), warm(theirs)))
}
