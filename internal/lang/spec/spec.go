package spec

import (
	"cmp"
	"errors"
	"maps"
	"reflect"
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
	for name, value := range s.Env {
		if err := CheckEnv(name, value); err != nil {
			return err
		}
	}
	for key, field := range Fields(&s) {
		if err := CheckField(key, field); err != nil {
			return err
		}
	}
	if s.Launcher && ReadyAt(s, 1).Kind != ReadySocket {
		return errors.New("a launcher needs ready = socket: only the socket can say which process it started")
	}
	return nil
}

// CheckWhole is Check for options that nothing more will be added to.
func CheckWhole(s ipc.Spec) error {
	return cmp.Or(Check(s), CheckTogether(s))
}

// CheckTogether reports an option that lacks another, which it needs to have any effect.
func CheckTogether(s ipc.Spec) error {
	limited := s.MemoryMax != "" || s.CPUMax != "" || s.TasksMax != 0
	switch {
	case s.Port == "" && strings.HasPrefix(s.Ready, "tcp:") && s.Ready != WithPort(s.Ready, 1, false):
		return errors.New("ready uses the port, but there is none: set port to auto or a number")
	case s.BusyCheck != "" && s.IdleTimeout == 0:
		return errors.New("busy_check has no effect without an idle_timeout: add one")
	case s.HealthCheck == "" && (s.HealthInterval != 0 || s.HealthFailures != 0):
		return errors.New("health_interval and health_failures have no effect without a health_check: add one")
	case s.Launcher && limited:
		return errors.New("limits cannot reach what a launcher starts: set them where it launches")
	}
	return nil
}

// Override returns base with every option that top sets, other than the command.
func Override(base, top ipc.Spec) ipc.Spec {
	from, to := reflect.ValueOf(&top).Elem(), reflect.ValueOf(&base).Elem()
	for _, b := range bindings() {
		if field := from.Field(b.index); !field.IsZero() && b.key.Name != "command" && b.key.Name != "env" {
			to.Field(b.index).Set(field)
		}
	}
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

// StopModeMain is the stop_mode that signals the leader before the rest.
const StopModeMain = "main"

// The values of scope.
const (
	ScopeHost  = "host"
	ScopeFleet = "fleet"
)

// Shell is the command that runs a line of shell.
func Shell(script string) []string { return []string{"/bin/sh", "-c", script} }
