package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/ipc"
)

// printRetention is the operator's page: the evidence, and what to do about it.
func (a *app) printRetention(w io.Writer, entry ipc.Entry) {
	r := entry.Retained
	pid := "none known"
	switch {
	case r.CannotTell != "":
		pid = pidText(entry.PID) + " (cannot tell: " + r.CannotTell + ")"
	case entry.PID != 0 && r.Alive:
		pid = fmt.Sprint(entry.PID, " (alive)")
	case entry.PID != 0:
		pid = fmt.Sprint(entry.PID, " (not alive)")
	case r.Alive:
		pid = "not visible, but something holds its files open"
	}
	advice, next := a.nextStep(entry)
	printFields(w, [][2]string{
		{"reason", r.Reason + ": " + meaning(r.Reason)},
		{"error", r.Error},
		{"pid", pid},
		{"socket", entry.Socket},
		{"lock", entry.LockPath},
		{"timeouts", fmt.Sprintf("ready %s, kill grace %s", r.ReadyTimeout, r.KillGrace)},
		{"age", fmt.Sprintf("%s (since %s)", ageText(r.Since), r.Since.Local().Format(time.RFC3339))},
		{"advice", advice},
		{"next", next},
	})
}

func meaning(reason string) string {
	switch reason {
	case "kill-unconfirmed":
		return "it was told to stop, and was not seen to exit"
	case "observe-failed":
		return "watching it failed before anything was seen"
	case "record-unreadable":
		return "its record is damaged, and nothing else proves it gone"
	case "foreign-host":
		return "another host holds it, and cannot be seen from here"
	case "other-namespace":
		return "it was started in another pid namespace, and cannot be seen from here"
	case "release-failed":
		return "the release could not be written to disk"
	}
	return "see the documentation of the daemon's version"
}

func (a *app) nextStep(entry ipc.Entry) (advice, command string) {
	var flags []string
	if a.dirFlag != "" {
		flags = []string{"--dir", shell.Quote(string(a.dir))}
	}
	switch r := entry.Retained; {
	case r.Reason == "release-failed":
		advice = "mend the error above; the daemon keeps trying"
	case r.Reason == "other-namespace":
		advice = "run the daemon where it was started, or end that container; then look again:"
	case r.CannotTell != "":
		advice = "mend what keeps holdfast from looking; then look again:"
	case r.Alive:
		advice, flags = "the lock frees itself when the process ends; to end it now:", append(flags, "--kill")
	default:
		advice, flags = "make sure that nothing of this ID runs anywhere, and then say so:", append(flags, "--attest", "'checked: nothing runs'")
	}
	return advice, shell.Holdfast("resolve", entry.ID, flags...)
}
