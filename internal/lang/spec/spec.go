package spec

import (
	"errors"
	"maps"
	"reflect"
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
	if ready, _ := ParseReady(s.Ready); s.Launcher && ready.Kind != ReadySocket {
		return errors.New("a launcher needs ready = socket: only the socket can say which process it started")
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

// Shell is the command that runs a line of shell.
func Shell(script string) []string { return []string{"/bin/sh", "-c", script} }
