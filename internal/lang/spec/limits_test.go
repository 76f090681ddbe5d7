package spec

import (
	"fmt"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/ipc"
)

func TestALimitThatNoKernelCouldServeIsRefused(t *testing.T) {
	check.NoError(t, Check(ipc.Spec{MemoryMax: "1MiB", TasksMax: 4_194_304}))
	check.Mentions(t, fmt.Sprint(Check(ipc.Spec{TasksMax: 4_194_305})), "tasks_max", "4194304")
	check.Mentions(t, fmt.Sprint(Check(ipc.Spec{MemoryMax: "1KiB"})), "memory_max", "at least 1MiB")
	check.Mentions(t, fmt.Sprint(Check(ipc.Spec{MemoryMax: "512"})), "only 512 bytes")
}
