package api_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// The commands run at once, since each waits for ten seconds.
func TestAPausedDaemonIsNotTakenForNone(t *testing.T) {
	k := testkit.Parallel(t)
	child := k.Result(0, testkit.With("ensure a", k.Child()...)...).PID
	daemon := k.Status().Daemon.PID
	check.NoError(t, unix.Kill(daemon, unix.SIGSTOP))

	complaints, err := os.Create(k.Path("complaints"))
	check.NoError(t, err)
	defer complaints.Close()
	command := k.Command("holdfast", "ensure", "a")
	command.Stderr = complaints
	ensure, text, json, doctor := k.Begin(command), k.Start("status"), k.Start("status", "--json"), k.Start("doctor")

	check.Mentions(t, text.Wait().Stderr, fmt.Sprintf("pid %d, has not answered", daemon))
	status := testkit.Decode[ipc.Status](t, json.Wait().Stdout)
	if status.Daemon == nil || *status.Daemon != (ipc.Daemon{PID: daemon, Unresponsive: true}) || status.IDs[0].PID != child {
		t.Errorf("the status is %s", json.Wait().Stdout)
	}
	check.Same(t, "doctor's exit code", doctor.Wait().Code, 1)
	check.Mentions(t, doctor.Wait().Stdout, fmt.Sprint("kill -CONT ", daemon))
	if said := fmt.Sprint(text.Wait(), json.Wait(), doctor.Wait()); strings.Contains(said, "no daemon") || strings.Contains(said, "none runs") {
		t.Errorf("it is said to be absent: %s", said)
	}

	testkit.Eventually(t, "ensure says what it waits for", func() bool {
		said, _ := os.ReadFile(complaints.Name())
		return strings.Contains(string(said), "still waiting for the daemon")
	})
	check.NoError(t, unix.Kill(daemon, unix.SIGCONT))
	check.Same(t, "ensure's exit code", ensure.Wait().Code, 0)
}
