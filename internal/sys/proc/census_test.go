package proc

import (
	"errors"
	"testing"

	"golang.org/x/sys/unix"
)

// forker is a host with one marked process, which forks and exits whenever it is about to be seen.
type forker struct {
	pid, limit int
	// moves is how often it does that before it rests.
	moves int
}

func (f *forker) find() (found bool, err error) {
	table := processTable{
		list:      func() ([]int, error) { return []int{f.pid}, nil },
		newest:    func() (int, error) { return f.pid, nil },
		isProcess: func(pid int) bool { return pid == f.pid },
	}
	err = table.visitAll(func(pid int) error {
		if pid == f.pid && f.moves > 0 {
			f.pid, f.moves = f.pid%f.limit+1, f.moves-1
		}
		found = found || pid == f.pid
		if pid != f.pid {
			return ErrGone
		}
		return nil
	})
	return found, err
}

func TestAPassCatchesUpWithForksOrSaysThatItCouldNot(t *testing.T) {
	for name, test := range map[string]struct {
		host forker
		want error
	}{
		"at rest":             {forker{pid: 500, limit: 1 << 20}, nil},
		"forking":             {forker{pid: 500, limit: 1 << 20, moves: 300}, nil},
		"the pids wrap":       {forker{pid: 990, limit: 1000, moves: 300}, nil},
		"forking with no end": {forker{pid: 500, limit: 1 << 20, moves: 1 << 30}, ErrUnsettled},
	} {
		if found, err := test.host.find(); !errors.Is(err, test.want) || found != (err == nil) {
			t.Errorf("%s: found is %t, with %v", name, found, err)
		}
	}
}

func TestAFailedLookFailsThePass(t *testing.T) {
	if err := realProcesses().visitAll(func(int) error { return unix.EMFILE }); !errors.Is(err, unix.EMFILE) {
		t.Errorf("got %v", err)
	}
}
