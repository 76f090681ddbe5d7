package host

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/record"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// noNumber stands for a user or group that there is not. The kernel refuses it, whereas 0 would be root.
const noNumber = 1<<32 - 1

// runsAs returns whom a launch runs as, with a credential if that is not us.
// A dynamic user has noNumber until Settle has given it one.
func (h *Host) runsAs(id string, launch record.Launch) (*user.User, *syscall.Credential, error) {
	if !launch.DynamicUser {
		return lookUp(launch)
	}
	if launch.User != "" || launch.Group != "" {
		return nil, nil, errors.New("cannot use dynamic_user together with user or group: remove one")
	}
	if os.Geteuid() != 0 {
		return nil, nil, errors.New("cannot use dynamic_user, since the daemon does not run as root: use the system's daemon, or remove the key")
	}
	if obstacle := cmp.Or(mayChangeUser(), h.tenants.CheckMapped()); obstacle != nil {
		return nil, nil, fmt.Errorf("cannot use dynamic_user: %w", obstacle)
	}
	given, err := h.tenants.Number(id)
	if err != nil {
		return nil, nil, fmt.Errorf("cannot tell which user it has: %w", err)
	}
	uid := cmp.Or(given, noNumber)
	account := &user.User{Username: fmt.Sprint("holdfast-", uid), HomeDir: cmp.Or(launch.DataDir, "/")}
	return account, &syscall.Credential{Uid: uid, Gid: uid}, nil
}

// checkNumbered refuses a command that was prepared before its dynamic user had a number.
func checkNumbered(command proc.Command) error {
	if command.Credential != nil && command.Credential.Uid == noNumber {
		return errors.New("its dynamic user has no number on record, so nothing is run as that: restart the ID")
	}
	return nil
}

// lookUp is runsAs for the host's own accounts.
func lookUp(launch record.Launch) (*user.User, *syscall.Credential, error) {
	account, err := user.Current() // The result is cached.
	if err != nil {
		account = &user.User{Uid: strconv.Itoa(os.Geteuid()), Gid: strconv.Itoa(os.Getegid()), HomeDir: cmp.Or(os.Getenv("HOME"), "/")}
	}
	if launch.User == "" && launch.Group == "" {
		return account, nil, nil
	}
	if launch.User != "" {
		account, err = user.Lookup(launch.User)
		if err != nil {
			account, err = user.LookupId(launch.User)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("cannot run as user %q: there is no such user", launch.User)
		}
	}
	credential := &syscall.Credential{Uid: number(account.Uid), Gid: number(account.Gid)}
	if launch.Group != "" {
		if credential.Gid, err = GroupID(launch.Group); err != nil {
			return nil, nil, err
		}
	}
	if obstacle := mayChangeUser(); obstacle != nil {
		if int(credential.Uid) != os.Geteuid() || int(credential.Gid) != os.Getegid() {
			return nil, nil, fmt.Errorf("cannot change user or group: %w", obstacle)
		}
		return account, nil, nil
	}
	groups, _ := account.GroupIds() // If they cannot be read, the child has only its own group.
	for _, group := range groups {
		credential.Groups = append(credential.Groups, number(group))
	}
	return account, credential, nil
}

// mayChangeUser says why this process cannot start a child as another user, or returns nil.
func mayChangeUser() error {
	if os.Geteuid() != 0 {
		return errors.New("the daemon does not run as root")
	}
	return cmp.Or(seccomp.SetUser.Check(), needCapabilities(unix.CAP_SETUID, unix.CAP_SETGID))
}

// GroupID looks a group up by name, or else takes it for a number.
func GroupID(name string) (uint32, error) {
	if group, err := user.LookupGroup(name); err == nil {
		return number(group.Gid), nil
	}
	if gid, err := strconv.ParseUint(name, 10, 31); err == nil {
		return uint32(gid), nil
	}
	return 0, fmt.Errorf("there is no group %q: create it, or correct the name", name)
}

// number reads an ID from os/user, which on Linux is always decimal.
func number(id string) uint32 {
	n, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return noNumber
	}
	return uint32(n)
}
