package cli

import (
	"errors"
	"io"
	"os"
	"runtime"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// screen is a terminal that a command takes over, and gives back as it was.
type screen struct {
	out *os.File
	// keyboard is nil unless the input is a terminal too.
	keyboard *os.File
	// original is the keyboard's mode from before the screen was taken.
	original *unix.Termios
	taken    bool
	shown    string
}

func newScreen(in io.Reader, out *os.File) *screen {
	s := &screen{out: out}
	if file, ok := in.(*os.File); ok {
		if _, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS); err == nil {
			s.keyboard = file
		}
	}
	return s
}

// inBackground is true while a shell has given the terminal to another job.
func (s *screen) inBackground() bool {
	group, err := unix.IoctlGetUint32(int(s.out.Fd()), unix.TIOCGPGRP)
	return err == nil && int(group) != unix.Getpgrp() // It fails where no shell controls jobs.
}

// take switches to the alternate screen, and has keys come unechoed as they are pressed.
func (s *screen) take() (err error) {
	if s.keyboard != nil {
		if !s.taken {
			s.original, err = unix.IoctlGetTermios(int(s.keyboard.Fd()), unix.TCGETS)
			if err != nil {
				return err
			}
		}
		mode := *s.original
		mode.Lflag &^= unix.ICANON | unix.ECHO
		// A read then returns at once, with whatever has been typed.
		mode.Cc[unix.VMIN] = 0
		mode.Cc[unix.VTIME] = 0
		if err := unix.IoctlSetTermios(int(s.keyboard.Fd()), unix.TCSETS, &mode); err != nil {
			return err
		}
	}
	s.taken = true
	s.shown = ""
	const alternateScreen, hideCursor, noWrap = "\x1b[?1049h", "\x1b[?25l", "\x1b[?7l"
	_, err = s.out.WriteString(alternateScreen + hideCursor + noWrap)
	return err
}

// giveBack undoes take. It can only fail on a terminal that has gone.
func (s *screen) giveBack() {
	if !s.taken {
		return
	}
	s.taken = false
	const wrap, showCursor, mainScreen = "\x1b[?7h", "\x1b[?25h", "\x1b[?1049l"
	_, _ = s.out.WriteString(wrap + showCursor + mainScreen)
	// In the background the mode is the shell's, and setting it would stop us.
	if s.keyboard != nil && !s.inBackground() {
		_ = unix.IoctlSetTermios(int(s.keyboard.Fd()), unix.TCSETS, s.original)
	}
}

// typed returns the keys that were pressed since the last call.
func (s *screen) typed() (string, error) {
	if s.keyboard == nil {
		return "", nil
	}
	var keys [256]byte
	n, err := unix.Read(int(s.keyboard.Fd()), keys[:])
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
		return "", nil
	}
	return string(keys[:max(n, 0)]), err
}

// show replaces what is on the screen.
func (s *screen) show(lines []string) error {
	// A line is erased before it is written, since erasing after a full one would take its last character.
	const home, eraseLine = "\x1b[H", "\x1b[K"
	frame := home + eraseLine + strings.Join(lines, "\r\n"+eraseLine)
	if frame == s.shown {
		return nil
	}
	s.shown = frame
	_, err := s.out.WriteString(frame)
	return err
}

// suspend does what SIGTSTP would have done had it not been caught, and returns when the
// process goes on. SIGSTOP would not do, as it also stops one that no shell can continue.
// Package signal has no way to give this signal its default action back.
func suspend() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	// Each is large enough for the kernel's struct sigaction, which means the default if it is all zeros.
	var byDefault, caught [8]uint64
	const maskSize = 8
	if _, _, errno := unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(unix.SIGTSTP), uintptr(unsafe.Pointer(&byDefault)), uintptr(unsafe.Pointer(&caught)), maskSize, 0, 0); errno != 0 {
		return
	}
	_ = unix.Tgkill(unix.Getpid(), unix.Gettid(), unix.SIGTSTP)
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(unix.SIGTSTP), uintptr(unsafe.Pointer(&caught)), 0, maskSize, 0, 0)
}
