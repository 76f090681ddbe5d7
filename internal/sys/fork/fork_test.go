package fork

import (
	"encoding/binary"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestAChildFollowsItsPlanUntilACallThatMustNotFail(t *testing.T) {
	for _, borrow := range []bool{false, true} {
		reader, writer, err := os.Pipe()
		check.NoError(t, err)
		plan := &Plan{Borrow: borrow, Report: new(int(writer.Fd()))}
		say := func(letter byte) { plan.Expect(1, unix.SYS_WRITE, writer.Fd(), Address(plan, &letter), 1) }
		say('a')
		plan.Try(unix.SYS_CLOSE, ^uintptr(0))
		say('b')
		plan.Must(unix.SYS_CLOSE, ^uintptr(0))
		say('c')
		pid, err := plan.Start()
		check.NoError(t, err)
		var status unix.WaitStatus
		_, err = unix.Wait4(pid, &status, 0, nil)
		check.NoError(t, err)
		check.Same(t, "the exit code", status.ExitStatus(), Failed)

		check.NoError(t, writer.Close())
		said, err := io.ReadAll(reader)
		check.NoError(t, err)
		check.Same(t, "what it said", string(said), string(binary.NativeEndian.AppendUint32([]byte("ab"), uint32(unix.EBADF))))
		check.NoError(t, reader.Close())
	}
}

func TestARefusedForkIsAnError(t *testing.T) {
	_, err := (&Plan{Borrow: true, Flags: unix.CLONE_THREAD}).Start()
	check.Same[error](t, "the error", err, unix.EINVAL)
}
