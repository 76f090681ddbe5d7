package host

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/internal/sys/seccomp"
	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// Facility is something of the kernel's that a container or a hardened unit may take away.
type Facility string

// The facilities. docs/confinement.md says what each is used for.
const (
	Pidfd        Facility = "pidfd"
	Clone3       Facility = "clone3"
	Inotify      Facility = "inotify"
	Leases       Facility = "leases"
	HolePunching Facility = "hole-punching"
	Procfs       Facility = "procfs"
	Descriptors  Facility = "descriptors"
	FileUser     Facility = "setfsuid"
	Borrowing    Facility = "pidfd-getfd"
	SockDiag     Facility = "sock-diag"
	Internet     Facility = "inet"
	Priorities   Facility = "priorities"
	OtherUsers   Facility = "other-users"
	Signals      Facility = "signals"
)

// Facilities is what one process has found by trying them.
type Facilities struct {
	// Missing says why, for each facility that was tried, and is "" if it works.
	Missing map[Facility]string `json:"missing"`
}

// TryFacilities tries each facility that this process could have a use for. Dir is
// on the filesystem of the state directory.
func TryFacilities(dir string) Facilities {
	trials := map[Facility]func() error{
		Pidfd: proc.TryPidfd, Clone3: proc.TryClone3, Inotify: tryInotify, Procfs: tryProcfs,
		Borrowing: proc.TryBorrowing, SockDiag: sockdiag.Available, Internet: tryInternet, Priorities: proc.TryPriorities,
	}
	if unix.Access(dir, unix.W_OK) == nil {
		trials[Leases] = func() error { return proc.TryLeases(dir) }
		trials[HolePunching] = func() error { return tryHolePunching(dir) }
	}
	// Only root has children of other users.
	if os.Geteuid() == 0 {
		trials[OtherUsers] = tryOtherUsers
		trials[Signals] = func() error { return needCapabilities(unix.CAP_KILL) }
		trials[Descriptors] = func() error { return needCapabilities(unix.CAP_SYS_PTRACE) }
		if trials[Descriptors]() != nil {
			trials[FileUser] = proc.TryLookingAsAnother
		}
	}
	found := Facilities{Missing: map[Facility]string{}}
	for facility, try := range trials {
		found.Missing[facility] = ""
		if err := try(); err != nil {
			found.Missing[facility] = err.Error()
		}
	}
	return found
}

func tryInotify() error {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if _, err := unix.InotifyAddWatch(fd, "/", unix.IN_DELETE_SELF); errors.Is(err, unix.ENOSPC) {
		return errors.New("this user's watches are used up")
	}
	return nil
}

func tryHolePunching(dir string) error {
	file, err := os.CreateTemp(dir, ".holdfast-hole-")
	if err != nil {
		return err
	}
	defer file.Close()
	_ = os.Remove(file.Name())
	return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4096)
}

func tryProcfs() error {
	hides, err := proc.HidesProcesses()
	if !hides {
		return err
	}
	// The mount exempts one group, by default root's. Seeing a process that may not be traced shows that.
	if first, err := proc.Identify(1); err == nil && first.HidesDescriptors() {
		return nil
	}
	return errors.New("/proc is mounted with hidepid")
}

func tryInternet() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

func tryOtherUsers() error {
	return cmp.Or(mayChangeUser(), seccomp.Chown.Check(), needCapabilities(unix.CAP_CHOWN, unix.CAP_DAC_OVERRIDE, unix.CAP_FOWNER))
}

// needCapabilities names those that this process lacks, or returns nil.
func needCapabilities(capabilities ...int) error {
	names := map[int]string{
		unix.CAP_CHOWN: "CAP_CHOWN", unix.CAP_DAC_OVERRIDE: "CAP_DAC_OVERRIDE", unix.CAP_FOWNER: "CAP_FOWNER", unix.CAP_KILL: "CAP_KILL",
		unix.CAP_SETGID: "CAP_SETGID", unix.CAP_SETUID: "CAP_SETUID", unix.CAP_SYS_PTRACE: "CAP_SYS_PTRACE",
	}
	var lacking []string
	for _, capability := range capabilities {
		has, err := proc.Capable(capability)
		if err != nil {
			return err
		}
		if !has {
			lacking = append(lacking, names[capability])
		}
	}
	if len(lacking) > 0 {
		return fmt.Errorf("the daemon lacks %s", strings.Join(lacking, " and "))
	}
	return nil
}
