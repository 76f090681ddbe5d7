// Package record is what the supervisor stores about an ID, and the files it
// is stored in. docs/files.md describes the layout.
package record

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/spec"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// Life is one generation of an ID: all that a daemon needs to watch or stop it.
// It is the terms of a claim, and once the child is ready, the instance record.
type Life struct {
	Generation uint64    `json:"generation"`
	Resumed    bool      `json:"resumed,omitempty"`
	Since      time.Time `json:"since"`
	Tree       proc.Tree `json:"tree"`

	Socket       string       `json:"socket"`
	Ready        spec.Ready   `json:"ready"`
	ReadyTimeout ipc.Duration `json:"ready_timeout"`
	KillGrace    ipc.Duration `json:"kill_grace"`
	StopSignal   unix.Signal  `json:"stop_signal"`
	ForceKill    bool         `json:"force_kill"`
	Launcher     bool         `json:"launcher,omitempty"`
	Ephemeral    bool         `json:"ephemeral,omitempty"`
	// AccessGroup may connect to the socket.
	AccessGroup string `json:"access_group,omitempty"`
	// CommandHash tells a caller that asks for another command.
	CommandHash string `json:"command_hash,omitempty"`
	// OutputFrom is where this generation's output begins.
	OutputFrom int64 `json:"output_from,omitempty"`
	// Attached marks a process that took the ID for itself with `holdfast exec`.
	Attached bool   `json:"attached,omitempty"`
	Terminal string `json:"terminal,omitempty"`

	WasReady bool           `json:"was_ready,omitempty"`
	Stopping bool           `json:"stopping,omitempty"`
	Retained *ipc.Retention `json:"retained,omitempty"`
}

// Blind is true while a launcher has not shown which process it started. An
// empty tree then proves nothing.
func (l Life) Blind() bool { return l.Launcher && !l.WasReady }

// Leader is the process to report and to watch.
func (l Life) Leader() proc.Identity {
	if l.Tree.Main != (proc.Identity{}) {
		return l.Tree.Main
	}
	return l.Tree.Root
}

// Memory is what an ID carries from one generation to the next. It never holds
// the ID, so damage to it blocks nothing.
type Memory struct {
	Generation uint64    `json:"generation"`
	BeenReady  bool      `json:"been_ready"`
	Socket     string    `json:"socket,omitempty"`
	LastExit   *ipc.Exit `json:"last_exit,omitempty"`
	Ended      time.Time `json:"ended,omitzero"`
	// ShortLives counts those in a row, for the crash-loop brake.
	ShortLives int `json:"short_lives,omitempty"`
}

// Launch is the command that an ID last ran. Its environment may hold secrets.
type Launch struct {
	ipc.Spec
	ResumeCommand []string `json:"resume_command,omitempty"`
	User          string   `json:"user,omitempty"`
	Group         string   `json:"group,omitempty"`
	// The rest holds only while the service is declared, so it is not stored.
	Declared    bool     `json:"-"`
	Requires    []string `json:"-"`
	AccessGroup string   `json:"-"`
}

// Order is the duty to start an ID. A Spec with no command means its service,
// as declared at the time of each attempt.
type Order struct {
	Spec    ipc.Spec `json:"spec"`
	Restart string   `json:"restart"`
}

// Stored is what the records say of one ID.
type Stored struct {
	Memory *Memory
	// Claim and Instance are from this boot, and readable.
	Claim, Instance *Life
	// Claimed is true if there is a claim of any origin, readable or not.
	Claimed bool
	// Damage says why a claim or instance record of this boot is unreadable.
	Damage      error
	EarlierBoot bool
	// OtherHost is the path of a record from another host.
	OtherHost string
	// Restart is the policy of the ID's order, or "" if it has none.
	Restart string
}
