package testkit

import (
	"bufio"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/host"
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
