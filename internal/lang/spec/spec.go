package spec

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/holdfast/holdfast/ipc"
)

// The defaults of the two deadlines.
const (
	DefaultReadyTimeout = ipc.Duration(30 * time.Second)
	DefaultKillGrace    = ipc.Duration(10 * time.Second)
)

// Check reports the first option of s that is wrong.
func Check(s ipc.Spec) error {
	if len(s.Command) > 0 && s.Command[0] == "" {
		return errors.New("the command's first word is empty: name a program")
	}
	if slices.ContainsFunc(s.Command, func(word string) bool { return strings.ContainsRune(word, 0) }) {
		return errors.New("the command contains a NUL byte")
	}
	if s.ReadyTimeout < 0 || s.KillGrace < 0 {
		return errors.New("ready_timeout and kill_grace must be more than zero")
	}
	for name, value := range s.Env {
		if err := CheckEnv(name, value); err != nil {
			return err
		}
	}
	ready, readyErr := ParseReady(s.Ready)
	if readyErr == nil && s.Launcher && ready.Kind != ReadySocket {
		return errors.New("a launcher needs ready = socket: only the socket can say which process it started")
	}
	_, signalErr := ParseSignal(s.StopSignal)
	_, umaskErr := ParseUmask(s.Umask)
	return cmp.Or(readyErr, signalErr, umaskErr, CheckRestart(s.Restart), CheckSocket(s.Socket), checkPath("cwd", s.Cwd))
}

// Override returns base with every option that top sets, other than the command.
func Override(base, top ipc.Spec) ipc.Spec {
	base.Socket = cmp.Or(top.Socket, base.Socket)
	base.Ready = cmp.Or(top.Ready, base.Ready)
	base.ReadyTimeout = cmp.Or(top.ReadyTimeout, base.ReadyTimeout)
	base.KillGrace = cmp.Or(top.KillGrace, base.KillGrace)
	base.StopSignal = cmp.Or(top.StopSignal, base.StopSignal)
	base.ForceKill = cmp.Or(top.ForceKill, base.ForceKill)
	base.Launcher = top.Launcher || base.Launcher
	base.Cwd = cmp.Or(top.Cwd, base.Cwd)
	base.Umask = cmp.Or(top.Umask, base.Umask)
	base.Restart = cmp.Or(top.Restart, base.Restart)
	if top.Environ != nil {
		base.Environ = top.Environ
	}
	if len(top.Env) > 0 {
		merged := map[string]string{}
		maps.Copy(merged, base.Env)
		maps.Copy(merged, top.Env)
		base.Env = merged
	}
	return base
}
