// Package spec checks the options of an ID and fills in their defaults, alike
// for flags, requests and service files.
package spec

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/sys/unixsock"
)

// ReadyKind is a way to tell that a child is usable.
type ReadyKind string

// The kinds of readiness.
const (
	ReadySocket ReadyKind = "socket"
	ReadyTCP    ReadyKind = "tcp"
	ReadyNotify ReadyKind = "notify"
	ReadyCheck  ReadyKind = "check"
	ReadyNone   ReadyKind = "none"
)

// Ready is a parsed `ready` option. Target is the address or the shell command.
type Ready struct {
	Kind   ReadyKind `json:"kind"`
	Target string    `json:"target,omitempty"`
	// HTTP is a path that must also answer with a 2xx, at the socket or address.
	HTTP string `json:"http,omitempty"`
	// Own is true of a TCP address at which only the child's own listener will do.
	Own bool `json:"own,omitempty"`
}

// ParseReady reads a `ready` option; the empty one means the socket.
func ParseReady(text string) (Ready, error) {
	name, target, hasTarget := strings.Cut(text, ":")
	ready := Ready{Kind: ReadyKind(name), Target: target}
	switch ready.Kind {
	case "", ReadySocket:
		if !hasTarget {
			return Ready{Kind: ReadySocket}, nil
		}
	case ReadyNotify, ReadyNone:
		if !hasTarget {
			return ready, nil
		}
	case "http":
		if !hasTarget {
			break
		}
		if _, err := url.ParseRequestURI(target); err != nil || strings.HasPrefix(target, "//") || !strings.HasPrefix(target, "/") {
			return Ready{}, fmt.Errorf("%q needs a path, as in http:/health: it goes to the ID's own port or socket", text)
		}
		return Ready{Kind: ReadySocket, HTTP: escapeStrays(target)}, nil
	case ReadyTCP:
		_, port, err := net.SplitHostPort(WithPort(target, 1, false))
		if number, _ := strconv.Atoi(port); err != nil || number < 1 || number > 65535 {
			return Ready{}, fmt.Errorf("ready %q needs a host and a port from 1 to 65535, as in tcp:127.0.0.1:8080", text)
		}
		return ready, nil
	case ReadyCheck:
		if strings.TrimSpace(target) == "" || strings.ContainsRune(target, 0) {
			return Ready{}, fmt.Errorf("ready %q needs a shell command, as in check:pg_isready", text)
		}
		return ready, nil
	}
	return Ready{}, fmt.Errorf("unknown ready kind %q: use socket, tcp:HOST:PORT, http:/PATH, notify, check:COMMAND or none", text)
}

// escapeStrays escapes the bytes that cannot stand in the path of a URL. On
// meeting one, net/url would encode the whole path anew, and turn a %2F into a /.
func escapeStrays(target string) string {
	end := strings.IndexAny(target+"?", "?#")
	var path strings.Builder
	for _, c := range []byte(target[:end]) {
		if c <= ' ' || c > '~' || strings.IndexByte("\"<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&path, "%%%02X", c)
		} else {
			path.WriteByte(c)
		}
	}
	return path.String() + target[end:]
}

// ParseSignal reads a signal's name or number; the empty one means TERM.
func ParseSignal(text string) (unix.Signal, error) {
	if text == "" {
		return unix.SIGTERM, nil
	}
	signal := unix.SignalNum("SIG" + strings.TrimPrefix(strings.ToUpper(text), "SIG"))
	if number, err := strconv.Atoi(text); err == nil && 0 < number && number <= 64 {
		signal = unix.Signal(number)
	}
	if signal == 0 {
		return 0, fmt.Errorf("unknown stop signal %q: use a name such as TERM, INT or HUP", text)
	}
	return signal, nil
}

// The restart policies.
const (
	RestartNever     = "never"
	RestartOnFailure = "on-failure"
	RestartAlways    = "always"
)

// CheckRestart checks a `restart` option.
func CheckRestart(text string) error {
	switch text {
	case "", RestartNever, RestartOnFailure, RestartAlways:
		return nil
	}
	return fmt.Errorf("unknown restart policy %q: use never, on-failure or always", text)
}

// CheckSocket checks a `socket` option.
func CheckSocket(path string) error {
	if len(path) > unixsock.MaxPath {
		return fmt.Errorf("socket path %.200q is too long: it has %d bytes and the limit is %d", path, len(path), unixsock.MaxPath)
	}
	return checkPath("socket", path)
}

func checkPath(option, path string) error {
	if path != "" && (!filepath.IsAbs(path) || strings.ContainsRune(path, 0)) {
		return fmt.Errorf("%s %q must be an absolute path", option, path)
	}
	return nil
}

// CheckEnv checks one entry of an `env` option. Its errors never show the value.
func CheckEnv(name, value string) error {
	if name == "" || strings.ContainsAny(name, "=\x00") {
		return errors.New("an env name must not be empty or contain = or NUL")
	}
	if strings.ContainsRune(value, 0) {
		return fmt.Errorf("the value of env %s contains a NUL byte", name)
	}
	return nil
}

// ParseUmask reads an octal umask; the empty one means 022.
func ParseUmask(text string) (int, error) {
	if text == "" {
		return 0o022, nil
	}
	mask, err := strconv.ParseUint(text, 8, 9)
	if err != nil {
		return 0, fmt.Errorf("invalid umask %q: write it in octal, as in 022", text)
	}
	return int(mask), nil
}
