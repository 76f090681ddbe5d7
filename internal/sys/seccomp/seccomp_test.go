package seccomp

import (
	"errors"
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
