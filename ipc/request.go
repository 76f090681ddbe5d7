package ipc

import (
	"encoding/json"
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
	// Ready is "socket", "tcp:HOST:PORT", "http:/PATH", "notify",
	// "check:SHELL-COMMAND" or "none". The default is the Port, or else the socket.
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
	// Scope is "host" (the default), or "fleet" for one process on all the hosts of a fleet.
	Scope string `json:"scope,omitempty"`
	// EnvFile is the absolute path of a file of NAME=VALUE lines, read at each start.
	EnvFile string `json:"env_file,omitempty"`
	// PreStart is run before Command, under the ID's lock, and must exit 0.
	PreStart []string `json:"pre_start,omitempty"`

	// Port is a loopback port for the child: "{port}" in Command, and $PORT.
	Port Port `json:"port,omitempty"`
	// IdleTimeout stops the ID when it has had no ensure and no connection for
	// so long, unless the shell command BusyCheck exits 0.
	IdleTimeout Duration `json:"idle_timeout,omitempty"`
	BusyCheck   string   `json:"busy_check,omitempty"`
	// HealthCheck is "http:/PATH" or "check:SHELL-COMMAND".
	HealthCheck    string   `json:"health_check,omitempty"`
	HealthInterval Duration `json:"health_interval,omitempty"`
	HealthFailures int      `json:"health_failures,omitempty"`
	// Watchdog is the longest time between two WATCHDOG=1 notifications.
	Watchdog Duration `json:"watchdog,omitempty"`
	// MemoryMax is a size such as "512MiB", and CPUMax a share such as "50%".
	MemoryMax string `json:"memory_max,omitempty"`
	CPUMax    string `json:"cpu_max,omitempty"`
	TasksMax  int    `json:"tasks_max,omitempty"`
}

// Port is "auto" or a number, which in JSON may also be written as one.
type Port string

// UnmarshalJSON implements json.Unmarshaler.
func (p *Port) UnmarshalJSON(data []byte) error {
	if len(data) > 0 && '0' <= data[0] && data[0] <= '9' {
		*p = Port(data)
		return nil
	}
	return json.Unmarshal(data, (*string)(p))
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
	// Existing refuses an ID that has never run, as unknown.
	Existing bool `json:"existing,omitempty"`
	// Anywhere is for a caller that can go to another host of a fleet, as a gateway can. If this
	// host is full or cordoned, an ID that is free to go is answered for as elsewhere, on one with room.
	Anywhere bool `json:"anywhere,omitempty"`
	// CallerPID is set by the Server. A Command that comes with an Environ also
	// gets that process's limits and priorities.
	CallerPID int `json:"-"`
}

// PruneRequest says which dormant IDs to forget. With no IDs it means all but
// those with an idle timeout, or with OlderThan all that ended longer ago.
type PruneRequest struct {
	IDs       []string `json:"ids"`
	OlderThan Duration `json:"older_than,omitempty"`
	// DryRun only lists them.
	DryRun bool `json:"dry_run,omitempty"`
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
