package seccomp

import (
	"errors"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/confine"
)

func TestOnlyACallThatKillsIsForbidden(t *testing.T) {
	if !confine.Test(t, "ptrace+priorities+chown+netlink+leases", "") {
		return
	}
	for call, forbidden := range map[Call]bool{
		PidfdGetfd: true, SetPriority: true, SetPolicy: true, SetAffinity: true, IOPriority: true, Chown: true,
		// The first two fail with an error, and the rest are allowed.
		Netlink: false, Lease: false, Clone3: false, Pidfd: false, SetUser: false, SetFileUser: false,
	} {
		for range 2 { // The second answer is remembered.
			if err := call.Check(); errors.Is(err, ErrForbidden) != forbidden || !forbidden && err != nil {
				t.Errorf("%s: %v", call, err)
			}
		}
	}
	_, err := unix.Wait4(-1, nil, unix.WALL|unix.WNOHANG, nil)
	check.Same[error](t, "the wait for a child that was left", err, unix.ECHILD)
}

// Each trial copies the daemon's page tables, and one that is killed leaves a line in the audit log.
func TestCallersThatAskAtOnceShareOneTrial(t *testing.T) {
	if !confine.Test(t, "chown", "") {
		return
	}
	answers := make([]error, 50)
	var crowd sync.WaitGroup
	for i := range answers {
		crowd.Go(func() { answers[i] = Chown.Check() })
	}
	crowd.Wait()
	// Each trial makes an error of its own.
	trials := map[error]bool{}
	for _, answer := range answers {
		check.Same(t, "whether it is forbidden", errors.Is(answer, ErrForbidden), true)
		trials[answer] = true
	}
	check.Same(t, "the number of trials", len(trials), 1)
}
