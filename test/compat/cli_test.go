package compat_test

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// Through an upgrade, the command and the daemon differ in either direction.
func TestEachCommandLineWorksWithTheOtherDaemon(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"released command", "released daemon"} {
		t.Run(name, func(t *testing.T) {
			eachRelease(t, func(t *testing.T, server, client *testkit.Kit) {
				if name == "released daemon" {
					server, client = client, server
				}
				server.Expect(0, "daemon", "--detach")
				daemon := *server.Status().Daemon
				client.Write("flow.hcl", `formula "f" {
				task "t" { command = "echo hello" }
			}`)

				socket := strings.TrimSpace(client.Expect(0, testkit.With("ensure a", client.Child()...)...).Stdout)
				check.Same(t, "the pid that serves", testkit.ServedBy(t, socket), client.Entry("a").PID)
				for _, step := range []struct {
					line   string
					code   int
					stdout string
				}{
					{"ensure a", 0, socket},
					{"ensure a --json", 0, `"outcome":"ready"`},
					{"restart a --json", 0, `"generation":2`},
					{"exec a -- true", 5, ""},
					{"exec b -- echo hello", 0, "hello"},
					{"ensure c --json --env A=b --kill-grace 5s -- false", 3, `"exit_code":1`},
					{"ensure unknown --json", 2, `"kind":"unknown-id"`},
					{"start d --ready none --restart always -- sleep 1000", 0, ""},
					{`wait d --until state=="running"`, 0, ""},
					{"ensure e --timeout 50ms -- sleep 1000", 6, ""},
					{"status", 0, "running"},
					{"status --retained", 0, ""},
					{"events a", 0, "process.spawned"},
					{"reload", 0, ""},
					{"flow run flow.hcl --json", 0, `"stdout":"hello\n"`},
					{"flow list", 0, "completed"},
					{"stop a --json", 0, `"outcome":"stopped"`},
					{"prune a --json", 0, `"a"`},
				} {
					check.Mentions(t, client.Expect(step.code, strings.Fields(step.line)...).Stdout, step.stdout)
				}
				check.Same(t, "the daemon", *client.Status().Daemon, daemon)
				sleeper := client.Entry("d").PID
				client.Expect(0, "shutdown", "--stop-all")
				testkit.IsGone(t, sleeper)
			})
		})
	}
}

func TestEveryReleasedCommandAndFlagIsStillThere(t *testing.T) {
	eachRelease(t, func(t *testing.T, k, old *testkit.Kit) {
		flag := regexp.MustCompile(`(?m)^ +(-\w, )?--[\w-]+ `)
		commands, flags := []string{""}, 0
		for i := 0; i < len(commands); i++ {
			words := strings.Fields(commands[i])
			help := k.Expect(0, append(words, "--help")...).Stdout
			check.Mentions(t, help, "\n  holdfast"+commands[i]) // an unknown one gets its parent's help
			for _, line := range flag.FindAllString(old.Expect(0, append(words, "--help")...).Stdout, -1) {
				check.Mentions(t, help, " "+strings.TrimLeft(line, " "))
				flags++
			}
			if !slices.Contains([]string{"", " flow", " systemd", " fleet"}, commands[i]) {
				continue
			}
			for line := range strings.Lines(old.Expect(0, append(append([]string{"__complete"}, words...), "")...).Stdout) {
				if name, _, described := strings.Cut(line, "\t"); described {
					commands = append(commands, commands[i]+" "+name)
				}
			}
		}
		if len(commands) < 30 || flags < 100 {
			t.Errorf("only %d commands and %d flags were found", len(commands), flags)
		}
	})
}
