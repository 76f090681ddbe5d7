package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// family is how the child forks, as real servers do. Its members share the private
// lock, so a start beside any of them is an overlap.
type family struct {
	workers, forks  int
	forkDelay       time.Duration
	closeAll, trace bool
	// A parent sets these for its forks.
	inherited, master int
}

func familyFlags() *family {
	f := new(family)
	flag.IntVar(&f.workers, "workers", 0, "share the listener with so many workers, which exit 0 soon after their master ends")
	flag.IntVar(&f.forks, "forks", 0, "so many times, leave everything to a fork in a new session, and exit 0")
	flag.DurationVar(&f.forkDelay, "fork-delay", 0, "wait so long before each of those")
	flag.BoolVar(&f.closeAll, "close-all", false, "first close every descriptor that was inherited")
	flag.BoolVar(&f.trace, "trace", false, "end each note with the generation and the pid namespace")
	flag.IntVar(&f.inherited, "inherited", -1, "in a fork, the listener's descriptor")
	flag.IntVar(&f.master, "master", 0, "in a worker, its master's pid")
	return f
}

func (f *family) shed() {
	if !f.closeAll || f.inherited >= 0 {
		return
	}
	null, err := unix.Open(os.DevNull, unix.O_RDWR|unix.O_CLOEXEC, 0)
	check(err)
	for fd := range 64 {
		if fd <= 2 {
			check(unix.Dup3(null, fd, 0))
		} else if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 {
			check(unix.Close(fd)) // the runtime's own have the flag
		}
	}
}

func (f *family) origin() string {
	if !f.trace {
		return ""
	}
	namespace, err := os.Readlink("/proc/self/ns/pid")
	check(err)
	return " " + os.Getenv("HOLDFAST_GENERATION") + " " + namespace
}

// grow forks as the flags say. It notes each "fork", an "exit" that hands over, and
// under -trace the process that is left to "lead", which never exits unasked.
func (f *family) grow(listener int, note func(what string, pid int)) {
	fork := func(setsid bool, flags ...string) {
		args := slices.Concat(os.Args, []string{"-delay=0", fmt.Sprint("-inherited=", listener)}, flags)
		pid, err := syscall.ForkExec(os.Args[0], args, &syscall.ProcAttr{
			Env: os.Environ(), Files: []uintptr{0, 1, 2}, Sys: &syscall.SysProcAttr{Setsid: setsid},
		})
		check(err)
		note("fork", pid)
	}
	switch {
	case f.master != 0:
		go func() {
			for os.Getppid() == f.master {
				time.Sleep(10 * time.Millisecond)
			}
			time.Sleep(15 * time.Millisecond)
			os.Exit(0)
		}()
	case f.forks > 0:
		time.Sleep(f.forkDelay)
		fork(true, fmt.Sprint("-forks=", f.forks-1))
		note("exit", os.Getpid())
		os.Exit(0)
	default:
		for range f.workers {
			fork(false, fmt.Sprint("-master=", os.Getpid()))
		}
		if f.trace {
			note("lead", os.Getpid())
		}
	}
}
