package ensure_test

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/creack/pty"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// console is an interactive shell on a real pseudo-terminal.
type console struct {
	t      *testing.T
	master *os.File
	name   string

	mu     sync.Mutex
	screen []byte
}

func openConsole(t *testing.T, k *testkit.Kit) *console {
	master, slave, err := pty.Open()
	check.NoError(t, err)
	defer slave.Close()
	check.NoError(t, pty.Setsize(master, &pty.Winsize{Rows: 24, Cols: 200}))
	shell := k.Command(testkit.Need(t, "bash"), "--norc", "--noprofile", "--noediting", "-i")
	shell.Stdin, shell.Stdout, shell.Stderr = slave, slave, slave
	shell.SysProcAttr.Setsid, shell.SysProcAttr.Setctty = true, true
	shell.Env = append(shell.Env, "TERM=xterm", "PS1=prompt> ", "HISTFILE=/dev/null")
	k.Begin(shell)
	c := &console{t: t, master: master, name: slave.Name()}
	go func() { _, _ = io.Copy(c, master) }()
	t.Cleanup(func() { _ = master.Close() })
	c.see("prompt> ")
	return c
}

func (c *console) Write(data []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.screen = append(c.screen, data...)
	return len(data), nil
}

func (c *console) send(keys string) {
	_, err := c.master.WriteString(keys)
	check.NoError(c.t, err)
}

// see waits for pattern to be shown after what was last seen, and returns its last group.
func (c *console) see(pattern string) (group string) {
	c.t.Helper()
	wanted := regexp.MustCompile(pattern)
	testkit.Eventually(c.t, "the terminal shows "+pattern, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		at := wanted.FindSubmatchIndex(c.screen)
		if at != nil {
			group, c.screen = string(c.screen[at[len(at)-2]:at[len(at)-1]]), c.screen[at[1]:]
		}
		return at != nil
	})
	return group
}

func TestExecOnATerminal(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("agent", `#!/bin/sh
echo "pid=$$ id=$HOLDFAST_ID resume=$HOLDFAST_RESUME"
while read -r word; do
	case $word in
	size) echo "size=$(stty size)" ;;
	quit) exit 42 ;;
	esac
done
`)
	c := openConsole(t, k)
	c.send("holdfast exec chat -- ./agent\n")
	pid, _ := strconv.Atoi(c.see(`pid=(\d+) id=chat resume=0`))

	for range 2 {
		for _, args := range [][]string{testkit.With("exec chat", "true"), testkit.With("ensure chat", k.Child()...), testkit.With("restart chat", k.Child()...)} {
			check.Mentions(t, k.Expect(5, args...).Stderr, fmt.Sprint("pid ", pid), c.name, ", for ")
		}
		k.KillDaemon()
	}

	check.NoError(t, pty.Setsize(c.master, &pty.Winsize{Rows: 31, Cols: 97}))
	c.send("size\n")
	c.see("size=31 97")

	c.send("\x1a") // Ctrl-Z
	c.see(`(?s)Stopped.*prompt> `)
	k.Expect(5, testkit.With("exec chat", "true")...)
	c.send("fg\n")
	c.see(`\./agent`)
	c.send("quit\n")
	c.see("prompt> ")
	c.send("echo status=$?\n")
	c.see("status=42")

	c.send("holdfast exec chat -- ./agent\n")
	c.see("resume=1")
	c.send("\x03") // Ctrl-C
	c.see("prompt> ")
	c.send("echo status=$?\n")
	c.see("status=130")
	k.Await("chat", ipc.StateDormant)
}

func TestExecIsExcludedByAChildAndHeldByItsTree(t *testing.T) {
	testkit.EachTracking(t, func(t *testing.T, k *testkit.Kit) {
		pid := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
		check.Mentions(t, k.Expect(5, testkit.With("exec a", "true")...).Stderr, fmt.Sprint("pid ", pid), "under the daemon")
		k.Expect(0, "stop", "a")

		k.Expect(0, testkit.With("exec a", "sh", "-c", "setsid sleep 1000 >/dev/null 2>&1 & echo $! >helper")...)
		helper := testkit.ReadPID(t, k.Path("helper"))
		testkit.Eventually(t, "the helper is named as the holder", func() bool {
			return strings.Contains(k.Expect(5, testkit.With("exec a", "true")...).Stderr, fmt.Sprint("pid ", helper))
		})
		k.Expect(0, "stop", "a")
		testkit.IsGone(t, helper)

		// One after another, they neither collide nor count as a crash loop.
		for range 8 {
			k.Expect(0, testkit.With("exec a", "true")...)
		}
		k.Expect(127, testkit.With("exec a", "no-such-program")...)
		k.Expect(0, "ensure", "a")
	})
}

func TestASlowEnsureSaysOnATerminalWhatItWaitsFor(t *testing.T) {
	k := testkit.Parallel(t)
	c := openConsole(t, k)
	c.send("holdfast ensure slow -- " + k.Script("CHILD -bind-gate gate")[2] + "\n")
	c.see(`slow \(\w+\): starting, pid \d+, waiting for a listener at /`)
	k.Write("gate", "")
	c.see(`\r\x1b\[K/\S+/sock\r\n`)
}
