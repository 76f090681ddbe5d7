package main_test

import (
	"bufio"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/proc"
	"github.com/holdfast/holdfast/internal/shell"
	"github.com/holdfast/holdfast/internal/testkit"
	"github.com/holdfast/holdfast/internal/unixsock"
	"github.com/holdfast/holdfast/ipc"
)

// with builds "WORDS -- COMMAND".
func with(words string, command ...string) []string {
	return slices.Concat(strings.Fields(words), []string{"--"}, command)
}

// script is a command line for sh, in which CHILD stands for the test child.
func script(k *testkit.Kit, text string) []string {
	var child []string
	for _, word := range k.Child() {
		child = append(child, shell.Quote(word))
	}
	return []string{"sh", "-c", strings.ReplaceAll(text, "CHILD", strings.Join(child, " "))}
}

func parallelKit(t *testing.T) *testkit.Kit {
	t.Parallel()
	return testkit.New(t)
}

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

func mentions(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// servedBy asks the test child at socket for its pid.
func servedBy(t testing.TB, socket string) int {
	t.Helper()
	conn, err := unixsock.Dial(context.Background(), socket)
	noError(t, err)
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	noError(t, err)
	pid, _ := strconv.Atoi(strings.TrimSpace(line))
	return pid
}

func awaitFile(t testing.TB, path string) {
	t.Helper()
	testkit.Eventually(t, path+" exists", func() bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}

// readPID waits for a file in which a script has written a pid.
func readPID(t testing.TB, path string) (pid int) {
	t.Helper()
	testkit.Eventually(t, path+" has a pid", func() bool {
		text, _ := os.ReadFile(path)
		pid, _ = strconv.Atoi(strings.TrimSpace(string(text)))
		return pid > 0
	})
	return pid
}

func isGone(t testing.TB, pid int) {
	t.Helper()
	if pid == 0 || proc.Runs(pid) {
		t.Fatalf("pid %d still runs", pid)
	}
}

func isAlive(t testing.TB, pid int) {
	t.Helper()
	if pid == 0 || !proc.Runs(pid) {
		t.Fatalf("pid %d has ended", pid)
	}
}

// recordOf finds the one record of a kind, such as "claims", that an ID has.
func recordOf(k *testkit.Kit, kind, id string) string {
	k.T.Helper()
	paths, _ := filepath.Glob(k.Dir.Join(kind, "*", id+".json"))
	same(k.T, "the number of "+kind, len(paths), 1)
	return paths[0]
}

func resultOf(t testing.TB, pending *testkit.Pending) ipc.Result {
	t.Helper()
	return testkit.Decode[ipc.Result](t, pending.Wait().Stdout)
}

// observations lists what each release of the ID's lock was based on.
func observations(k *testkit.Kit, id string) (list string) {
	for _, event := range k.Events(id) {
		if event.Type == "lock.released" {
			list += " " + event.Observation
		}
	}
	return strings.TrimSpace(list)
}
