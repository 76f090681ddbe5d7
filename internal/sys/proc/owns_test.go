package proc

import (
	"errors"
	"os/exec"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// A daemoniser's first process may be reaped just after it was seen to listen.
func TestAProcessThatHasEndedIsNotCalledAStranger(t *testing.T) {
	command := exec.Command("sleep", "1000")
	check.NoError(t, command.Start())
	id, err := Identify(command.Process.Pid)
	owned, ownsErr := Tree{}.Owns(id)
	_, _ = command.Process.Kill(), command.Wait()
	check.NoError(t, errors.Join(err, ownsErr))
	check.Same(t, "whether an empty tree owned it", owned, false)

	if _, err := (Tree{Root: id}).Owns(id); !errors.Is(err, ErrGone) {
		t.Errorf("got %v, want ErrGone", err)
	}
}
