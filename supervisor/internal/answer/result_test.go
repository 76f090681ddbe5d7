package answer

import (
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/ipc"
)

func TestAStartThatAFilterKillsNamesIt(t *testing.T) {
	result := ExitedEarly("a", record.Life{}, FailedStart{Exit: &ipc.Exit{Signal: new("SYS")}})
	check.Mentions(t, result.Message, "SystemCallFilter=")
}
