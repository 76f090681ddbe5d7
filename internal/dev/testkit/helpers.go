package testkit

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

// With builds "WORDS -- COMMAND".
func With(words string, command ...string) []string {
	return slices.Concat(strings.Fields(words), []string{"--"}, command)
}

// Script is a command line for sh, in which CHILD stands for the test child.
func (k *Kit) Script(text string) []string {
	var child []string
	for _, word := range k.Child() {
		child = append(child, shell.Quote(word))
	}
	return []string{"sh", "-c", strings.ReplaceAll(text, "CHILD", strings.Join(child, " "))}
}

// Parallel is New for a test that may run beside others.
func Parallel(t *testing.T) *Kit {
	t.Parallel()
	return New(t)
}

// Using returns a view of the Kit whose commands run another build of holdfast.
func (k *Kit) Using(binary string) *Kit {
	other := *k
	other.holdfast = binary
	return &other
}

// ServedBy asks the test child at socket for its pid.
func ServedBy(t testing.TB, socket string) int {
	t.Helper()
	conn, err := unixsock.Dial(context.Background(), socket)
	check.NoError(t, err)
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	check.NoError(t, err)
	pid, _ := strconv.Atoi(strings.TrimSpace(line))
	return pid
}

// AwaitFile waits until something is at path.
func AwaitFile(t testing.TB, path string) {
	t.Helper()
	Eventually(t, path+" exists", func() bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}

// ReadPID waits for a file in which a script has written a pid.
func ReadPID(t testing.TB, path string) (pid int) {
	t.Helper()
	Eventually(t, path+" has a pid", func() bool {
		text, _ := os.ReadFile(path)
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 0
	})
	return pid
}

// IsGone ends the test if pid still runs.
func IsGone(t testing.TB, pid int) {
	t.Helper()
	if pid == 0 || proc.Runs(pid) {
		t.Fatalf("pid %d still runs", pid)
	}
}

// IsAlive ends the test unless pid runs.
func IsAlive(t testing.TB, pid int) {
	t.Helper()
	if pid == 0 || !proc.Runs(pid) {
		t.Fatalf("pid %d has ended", pid)
	}
}

// RecordOf finds the one record of a kind, such as "claims", that an ID has.
func (k *Kit) RecordOf(kind, id string) string {
	k.T.Helper()
	paths, _ := filepath.Glob(k.Dir.Join(kind, "*", id+".json"))
	check.Same(k.T, "the number of "+kind, len(paths), 1)
	return paths[0]
}

// ResultOf waits for a command that was given --json.
func ResultOf(t testing.TB, pending *Pending) ipc.Result {
	t.Helper()
	return Decode[ipc.Result](t, pending.Wait().Stdout)
}

// Observations lists what each release of the ID's lock was based on.
func (k *Kit) Observations(id string) (list string) {
	for _, event := range k.Events(id) {
		if event.Type == "lock.released" {
			list += " " + event.Observation
		}
	}
	return strings.TrimSpace(list)
}

// EachMode runs test under both kinds of tracking, the second as an ordinary user.
func EachMode(t *testing.T, test func(*testing.T, *Kit)) {
	EachTracking(t, func(t *testing.T, k *Kit) {
		if strings.HasSuffix(t.Name(), host.TrackProcess) {
			k.Unprivileged()
		}
		test(t, k)
	})
}

// Declare writes a service that runs command, with more lines of its block.
func (k *Kit) Declare(name string, command []string, lines ...string) {
	k.T.Helper()
	words, err := json.Marshal(command)
	k.must(err)
	k.Write("config/"+name+".hcl", fmt.Sprintf("service %q {\ncommand = %s\n%s\n}\n", name, words, strings.Join(lines, "\n")))
}

// Under runs a shell script under a wrapper such as "nice -n 5", and returns its output.
func (k *Kit) Under(wrapper, script string) string {
	k.T.Helper()
	words := append(strings.Fields(wrapper), k.Script(script)...)
	// A file, since what the script leaves running would keep a pipe open.
	output, err := os.CreateTemp(k.Scratch, "output-")
	k.must(err)
	defer output.Close()
	command := k.Command(Need(k.T, words[0]), words[1:]...)
	command.Stdout, command.Stderr = output, output
	k.Begin(command).Wait()
	return k.Read(filepath.Base(output.Name()))
}

// Read returns a file of the scratch directory, or "" if there is none.
func (k *Kit) Read(name string) string {
	text, _ := os.ReadFile(k.Path(name))
	return string(text)
}

// AwaitEvent waits for an event of the ID whose type and detail, with a space between, hold text.
func (k *Kit) AwaitEvent(id, text string) {
	k.T.Helper()
	Eventually(k.T, id+" has the event "+text, func() bool {
		return slices.ContainsFunc(k.Events(id), func(event ipc.Event) bool { return strings.Contains(event.Type+" "+event.Detail, text) })
	})
}

var givenAddresses sync.Map

// FreeAddress is a TCP address on a loopback IP that no other test process uses.
func FreeAddress(t testing.TB) string {
	t.Helper()
	listener, err := net.Listen("tcp", fmt.Sprintf("127.78.%d.%d:0", os.Getpid()>>8&255, os.Getpid()&255))
	check.NoError(t, err)
	check.NoError(t, listener.Close())
	address := listener.Addr().String()
	if _, again := givenAddresses.LoadOrStore(address, true); again {
		return FreeAddress(t) // The test that has it may not have bound it yet.
	}
	Eventually(t, "the port is free", func() bool { _, _, err := probe.TCP(context.Background(), address); return err != nil })
	return address
}
