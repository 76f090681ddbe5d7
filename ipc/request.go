package ipc

import (
	"time"

	"github.com/holdfast/holdfast/internal/base/duration"
)

// Spec says how to run an ID. A zero field means its default.
type Spec struct {
	// Command never passes through a shell. "{socket}" in it stands for the
	// socket path, unless Verbatim is set.
	Command  []string `json:"command,omitempty"`
	Verbatim bool     `json:"verbatim,omitempty"`
	// Socket is an absolute path. The default lies in the state directory.
	Socket string `json:"socket,omitempty"`
	// Ready is "socket" (the default), "tcp:HOST:PORT", "notify",
	// "check:SHELL-COMMAND" or "none".
	Ready        string   `json:"ready,omitempty"`
	ReadyTimeout Duration `json:"ready_timeout,omitempty"`
	KillGrace    Duration `json:"kill_grace,omitempty"`
	StopSignal   string   `json:"stop_signal,omitempty"`
	ForceKill    *bool    `json:"force_kill,omitempty"`
	// StopMode is "tree" (the default), or "main" to signal the leader first
	// and the rest once it has gone.
	StopMode string `json:"stop_mode,omitempty"`
	// StopCommand is run in place of the stop signal, which follows if need be.
	StopCommand []string `json:"stop_command,omitempty"`
	// Launcher says that Command starts the real process outside its own tree.
	Launcher bool `json:"launcher,omitempty"`
	// Cwd is an absolute path. The default is the user's home.
	Cwd string `json:"cwd,omitempty"`
	// Env is added to Environ.
	Env map[string]string `json:"env,omitempty"`
	// Environ replaces the small default environment. It holds K=V entries,
	// each ended by a NUL, because an environment need not be UTF-8.
	Environ []byte `json:"environ,omitempty"`
	// Umask is octal, such as "022".
	Umask string `json:"umask,omitempty"`
	// Restart is "never" (the default), "on-failure" or "always".
	Restart string `json:"restart,omitempty"`
}

// EnsureRequest is the body of ensure, start and restart. With no Command it
// means the service that matches ID, else what ID last ran; the other fields
// of Spec then override that.
type EnsureRequest struct {
	ID string `json:"id"`
	Spec
	// Timeout is the caller's patience only: the attempt goes on after it.
	Timeout Duration `json:"timeout,omitempty"`
	// Ephemeral is for one-off jobs: the daemon stores neither the command nor
	// its routine events, and prunes the ID only when it is named.
	Ephemeral bool `json:"ephemeral,omitempty"`
	// CallerPID is set by the Server. A Command that comes with an Environ also
	// gets that process's limits and priorities.
	CallerPID int `json:"-"`
}

// ResolveRequest asks the daemon to look at a retained lock again.
type ResolveRequest struct {
	ID string `json:"id"`
	// Kill sends SIGKILL to the tree first.
	Kill bool `json:"kill,omitempty"`
	// Attest is the operator's recorded word that nothing runs, and why.
	Attest string `json:"attest,omitempty"`
}

// Duration is a time.Duration that travels as text, such as "30s" or "75min".
type Duration time.Duration

func (d Duration) String() string { return duration.Format(time.Duration(d)) }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	parsed, err := duration.Parse(string(text))
	*d = Duration(parsed)
	return err
}
