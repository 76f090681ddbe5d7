package proc

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/fork"
	"github.com/holdfast/holdfast/internal/sys/seccomp"
)

// Traits are what a process hands down to all that it starts, whether or not it means to.
type Traits struct {
	// Limits go by the kernel's numbers. That on locks is left out, as it holds the tag.
	Limits     [unix.RLIMIT_RTTIME + 1]unix.Rlimit `json:"limits"`
	Nice       int                                 `json:"nice,omitempty"`
	OOMScore   int                                 `json:"oom_score_adj,omitempty"`
	IOPriority int                                 `json:"io_priority,omitempty"`
	// Policy is the scheduler's, unless that is a real-time one.
	Policy uint32 `json:"policy,omitempty"`
	// CPUs is a list such as "0-3,8".
	CPUs       string `json:"cpus,omitempty"`
	NoNewPrivs bool   `json:"no_new_privs,omitempty"`
	// Mounts differs between mount namespaces. It is only compared, and only at once.
	Mounts string `json:"-"`
}

// TraitsOf reads the traits of a process or thread, whoever's it is.
func TraitsOf(pid int) (traits Traits, err error) {
	var files [3]string
	for i, name := range []string{"limits", "oom_score_adj", "status"} {
		text, err := readProc(pid, name)
		if err != nil {
			return traits, err
		}
		files[i] = string(text)
	}
	rows := strings.Split(files[0], "\n")[1:]
	const nameWidth = 26
	for resource := range min(len(rows), len(traits.Limits)) {
		row := rows[resource]
		if len(row) > nameWidth && resource != tagResource {
			values := append(strings.Fields(row[nameWidth:]), "")
			traits.Limits[resource] = unix.Rlimit{Cur: parseLimit(values[0]), Max: parseLimit(values[1])}
		}
	}
	traits.OOMScore, _ = strconv.Atoi(strings.TrimSpace(files[1]))
	traits.NoNewPrivs = strings.Contains(files[2], "\nNoNewPrivs:\t1")
	_, row, _ := strings.Cut(files[2], "\nCpus_allowed_list:\t")
	traits.CPUs, _, _ = strings.Cut(row, "\n")

	priority, err := unix.Getpriority(unix.PRIO_PROCESS, pid)
	traits.Nice = 20 - priority // as the system call has it
	if io, _, errno := unix.RawSyscall(unix.SYS_IOPRIO_GET, ioPriorityOfProcess, uintptr(pid), 0); errno == 0 {
		traits.IOPriority = int(io)
	}
	if attr, err := unix.SchedGetAttr(pid, 0); err == nil && (attr.Policy == unix.SCHED_BATCH || attr.Policy == unix.SCHED_IDLE) {
		traits.Policy = attr.Policy
	}
	return traits, err
}

const ioPriorityOfProcess = 1

func parseLimit(text string) uint64 {
	if limit, err := strconv.ParseUint(text, 10, 64); err == nil {
		return limit
	}
	return unix.RLIM_INFINITY
}

// MountsOf returns a value for Traits.Mounts, or "" if it cannot be had. It is
// the number of the first mount, since naming the namespace takes privileges.
func MountsOf(pid int) string {
	file, err := os.Open(procPath(pid, "mountinfo"))
	if err != nil {
		return ""
	}
	defer file.Close()
	head := make([]byte, 16)
	n, _ := file.Read(head)
	number, _, _ := strings.Cut(string(head[:n]), " ")
	return number
}

// plan has a thread that has some traits change to these, all but OOMScore, as far as
// the kernel and any seccomp filter allow. Shortfall tells what they did not.
func (t Traits) plan(plan *fork.Plan, has Traits) {
	for resource, wanted := range t.Limits {
		limit := has.Limits[resource]
		if resource == tagResource || limit == wanted {
			continue
		}
		// Raising the hard limit may be refused, so first come as close as the present one allows.
		if wanted.Max > limit.Max && limit.Max > 0 {
			plan.Try(unix.SYS_PRLIMIT64, 0, uintptr(resource), fork.Address(plan, &unix.Rlimit{Cur: min(wanted.Cur, limit.Max), Max: limit.Max}))
		}
		plan.Try(unix.SYS_PRLIMIT64, 0, uintptr(resource), fork.Address(plan, &wanted))
	}
	// A real-time policy does not show in has, and is not to be handed on.
	if attr, err := unix.SchedGetAttr(0, 0); err == nil && attr.Policy != t.Policy && seccomp.SetPolicy.Check() == nil {
		plan.Try(unix.SYS_SCHED_SETATTR, 0, fork.Address(plan, &unix.SchedAttr{Size: unix.SizeofSchedAttr, Policy: t.Policy, Nice: attr.Nice}))
	}
	if has.Nice != t.Nice && seccomp.SetPriority.Check() == nil {
		plan.Try(unix.SYS_SETPRIORITY, unix.PRIO_PROCESS, 0, uintptr(t.Nice))
	}
	if has.IOPriority != t.IOPriority && seccomp.IOPriority.Check() == nil {
		plan.Try(unix.SYS_IOPRIO_SET, ioPriorityOfProcess, 0, uintptr(t.IOPriority))
	}
	if has.CPUs != t.CPUs && seccomp.SetAffinity.Check() == nil {
		cpus := parseCPUs(t.CPUs)
		plan.Try(unix.SYS_SCHED_SETAFFINITY, 0, unsafe.Sizeof(*cpus), fork.Address(plan, cpus))
	}
}

func parseCPUs(list string) *unix.CPUSet {
	var cpus unix.CPUSet
	for span := range strings.SplitSeq(list, ",") {
		var first, last int
		if n, _ := fmt.Sscanf(span, "%d-%d", &first, &last); n > 0 {
			for cpu := first; cpu <= max(first, last); cpu++ {
				cpus.Set(cpu)
			}
		}
	}
	return &cpus
}

// CleanTraits are those that a service would have had from init.
func CleanTraits() (Traits, error) {
	clean, err := TraitsOf(1)
	if errors.Is(err, ErrHidden) {
		// With init hidden, lift at least the limits that end or starve a process.
		clean, err = TraitsOf(os.Getpid())
		for _, resource := range []int{unix.RLIMIT_CPU, unix.RLIMIT_FSIZE, unix.RLIMIT_DATA, unix.RLIMIT_AS} {
			clean.Limits[resource] = unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}
		}
		clean.Nice, clean.OOMScore, clean.IOPriority, clean.Policy = 0, 0, 0, 0
	}
	if info, _ := readStat(1); info.name == "systemd" {
		// It raises these for itself alone.
		clean.Limits[unix.RLIMIT_NOFILE] = unix.Rlimit{Cur: 1024, Max: 512 << 10}
		clean.Limits[unix.RLIMIT_CORE].Cur = 0
	}
	clean.Nice = max(clean.Nice, 0)
	clean.OOMScore = max(clean.OOMScore, 0)
	clean.Mounts = MountsOf(1)
	return clean, err
}

// Assume gives the calling thread, which must be locked, the traits for its
// children to inherit. It lowers no hard limit, since that could not be undone.
func (t Traits) Assume() {
	RestoreOpenFiles()
	for resource := range t.Limits {
		var own unix.Rlimit
		if unix.Getrlimit(resource, &own) == nil {
			t.Limits[resource].Max = max(t.Limits[resource].Max, own.Max)
		}
	}
	has, _ := TraitsOf(unix.Gettid()) // What cannot be read is zero, and is set unless that is wanted.
	var plan fork.Plan
	t.plan(&plan, has)
	plan.TryHere()
	_ = os.WriteFile("/proc/self/oom_score_adj", []byte(strconv.Itoa(t.OOMScore)), 0)
}

// RestoreOpenFiles undoes Go's raising of our limit on open files, so that the
// daemon can read the one that we were given. Only an exec does that, even a failed one.
func RestoreOpenFiles() { _ = syscall.Exec("", nil, nil) }

// Shortfall names the ways in which t leaves a program notably worse off than wanted.
func (t Traits) Shortfall(wanted Traits) (worse []string) {
	if t.Nice > max(wanted.Nice, 0) {
		worse = append(worse, fmt.Sprint("nice ", t.Nice))
	}
	const loginSession = 200 // which systemd gives a user's programs
	if t.OOMScore > max(wanted.OOMScore, loginSession) {
		worse = append(worse, fmt.Sprint("oom_score_adj ", t.OOMScore))
	}
	if t.Policy == unix.SCHED_IDLE && wanted.Policy != t.Policy {
		worse = append(worse, "idle scheduling")
	}
	for _, limit := range []struct {
		resource int
		name     string
		ample    uint64
	}{
		{unix.RLIMIT_CPU, "CPU time", unix.RLIM_INFINITY}, {unix.RLIMIT_FSIZE, "file size", unix.RLIM_INFINITY},
		{unix.RLIMIT_DATA, "data size", unix.RLIM_INFINITY}, {unix.RLIMIT_AS, "address space", unix.RLIM_INFINITY},
		{unix.RLIMIT_STACK, "stack size", 8 << 20}, {unix.RLIMIT_NOFILE, "open files", 4096}, {unix.RLIMIT_NPROC, "processes", 1024},
	} {
		if has := t.Limits[limit.resource].Max; has < min(wanted.Limits[limit.resource].Max, limit.ample) {
			worse = append(worse, fmt.Sprintf("a limit of %d on %s", has, limit.name))
		}
	}
	if t.NoNewPrivs && !wanted.NoNewPrivs {
		worse = append(worse, "no_new_privs")
	}
	if t.Mounts != wanted.Mounts && t.Mounts != "" && wanted.Mounts != "" {
		worse = append(worse, "other mounts")
	}
	return worse
}
