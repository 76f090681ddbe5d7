// Package record is what the supervisor stores about an ID, and the files it
// is stored in. docs/files.md describes the layout.
package record

import (
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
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
	StopMode     string       `json:"stop_mode,omitempty"`
	StopCommand  []string     `json:"stop_command,omitempty"`
	ForceKill    bool         `json:"force_kill"`
	Launcher     bool         `json:"launcher,omitempty"`
	Ephemeral    bool         `json:"ephemeral,omitempty"`
	// Port is 0 for none, and with AutoPort until one has been chosen.
	Port     int  `json:"port,omitempty"`
	AutoPort bool `json:"auto_port,omitempty"`

	IdleTimeout ipc.Duration `json:"idle_timeout,omitempty"`
	BusyCheck   string       `json:"busy_check,omitempty"`
	Health      *Health      `json:"health,omitempty"`
	Watchdog    ipc.Duration `json:"watchdog,omitempty"`
	Limits      proc.Limits  `json:"limits,omitzero"`
	// Fleet is true if it was started under a claim in etcd.
	Fleet bool `json:"fleet,omitempty"`
	// AccessGroup may connect to the socket.
	AccessGroup string `json:"access_group,omitempty"`
	// Notify is where the child sends notifications, if not in its socket's directory.
	Notify string `json:"notify,omitempty"`
	// Definition is a hash of the service that it was started from, if it was.
	Definition string   `json:"definition,omitempty"`
	Requires   []string `json:"requires,omitempty"`
	// CommandHash tells a caller that asks for another command.
	CommandHash string `json:"command_hash,omitempty"`
	// OutputFrom is where this generation's output begins.
	OutputFrom int64 `json:"output_from,omitempty"`
	// Attached marks a process that took the ID for itself with `holdfast exec`.
	Attached bool   `json:"attached,omitempty"`
	Terminal string `json:"terminal,omitempty"`
	// WhileDisabled marks one that took it while it was disabled.
	WhileDisabled bool `json:"while_disabled,omitempty"`

	// Preparing is true while the tree is that of pre_start.
	Preparing bool `json:"preparing,omitempty"`
	// MovingTo is set if that is the move_command instead, and is all that this life runs.
	MovingTo string `json:"moving_to,omitempty"`
	// StopCause is set if holdfast itself chose to stop it.
	StopCause string         `json:"stop_cause,omitempty"`
	WasReady  bool           `json:"was_ready,omitempty"`
	Stopping  bool           `json:"stopping,omitempty"`
	Retained  *ipc.Retention `json:"retained,omitempty"`
	// LeaderExit is how an earlier leader ended, unless it handed over with exit 0.
	LeaderExit *ipc.Exit `json:"leader_exit,omitempty"`
}

// HashCommand gives a Life's CommandHash.
func HashCommand(command []string) string { return ident.Hash(strings.Join(command, "\x00")) }

// Health is a check that a live child must go on passing.
type Health struct {
	Check    spec.Ready   `json:"check"`
	Interval ipc.Duration `json:"interval"`
	Failures int          `json:"failures"`
}

// Address is the life's TCP address, or "".
func (l Life) Address() string {
	switch {
	case l.Port != 0:
		return spec.Loopback(l.Port)
	case l.Ready.Kind == spec.ReadyTCP && !l.AutoPort:
		return l.Ready.Target
	}
	return ""
}

// Retention is the evidence for a lock that is retained from now on.
func (l Life) Retention(reason, cause string) *ipc.Retention {
	return &ipc.Retention{Reason: reason, Error: cause, Since: time.Now(), ReadyTimeout: l.ReadyTimeout, KillGrace: l.KillGrace}
}

// Launching is true while a launcher has not shown which process it started. An
// empty tree then proves nothing.
func (l Life) Launching() bool { return l.Launcher && !l.WasReady && !l.Preparing }

// Leader is the process to report and to watch.
func (l Life) Leader() proc.Identity {
	if l.Tree.Main != (proc.Identity{}) {
		return l.Tree.Main
	}
	return l.Tree.Root
}

// Summary is what an ID carries from one generation to the next. It never holds
// the ID, so damage to it blocks nothing.
type Summary struct {
	Generation uint64    `json:"generation"`
	BeenReady  bool      `json:"been_ready"`
	Socket     string    `json:"socket,omitempty"`
	LastExit   *ipc.Exit `json:"last_exit,omitempty"`
	Ended      time.Time `json:"ended,omitzero"`
	// ShortLives counts those in a row, for the crash-loop brake.
	ShortLives int `json:"short_lives,omitempty"`
	// Port is the one that it last had.
	Port int `json:"port,omitempty"`
	// Idles is true if it last ran with an idle timeout, so that dormant is its normal state.
	Idles bool `json:"idles,omitempty"`
	// Resumed is what the last generation was told.
	Resumed bool `json:"resumed,omitempty"`
	// LiveIn is the namespace of a generation whose end has not been seen.
	LiveIn *proc.Namespace `json:"live_in,omitempty"`
	// Attached is true if the last generation ran through `holdfast exec`.
	Attached bool `json:"attached,omitempty"`
	// StoppedIn names the boot in which an autostart service was told to stop.
	StoppedIn string `json:"stopped_in,omitempty"`
	// OnlyAttached is true if it has been ready only through `holdfast exec`.
	OnlyAttached bool `json:"only_attached,omitempty"`
	// DataDir is the one that it last had. It is only for show: a removal goes by the host's own record.
	DataDir string `json:"data_dir,omitempty"`
	// Host is where its fleet had it as of Generation, which a restored etcd must be told again.
	Host string `json:"host,omitempty"`
}

// Served is true if a command of the ID's own has been ready.
func (s *Summary) Served() bool { return s.BeenReady && !s.OnlyAttached }

// NoteReady is for a life that has become usable.
func (s *Summary) NoteReady(life Life) {
	s.OnlyAttached = life.Attached && (s.OnlyAttached || !s.BeenReady)
	s.BeenReady = true
}

// Bar keeps an ID from being started. The zero Bar is none, and is not stored.
type Bar struct {
	Disabled *ipc.Disabled `json:"disabled,omitempty"`
	Removal  *Removal      `json:"removal,omitempty"`
}

// Removal is one that has been asked for, and is not finished.
type Removal struct {
	// Data is true if the data directory is to be deleted.
	Data bool `json:"data,omitempty"`
}

// Launch is the command that an ID last ran. Its environment may hold secrets.
type Launch struct {
	ipc.Spec
	ResumeCommand []string `json:"resume_command,omitempty"`
	User          string   `json:"user,omitempty"`
	Group         string   `json:"group,omitempty"`
	// These three are as in supervisor.Service.
	DataDir        string `json:"data_dir,omitempty"`
	ResumeIfExists string `json:"resume_if_exists,omitempty"`
	DynamicUser    bool   `json:"dynamic_user,omitempty"`
	// Traits are those of the caller who gave the command.
	Traits *proc.Traits `json:"traits,omitempty"`
	// Definition is a hash of the service that it comes from, if it does, and
	// Overrides what the caller changed of that.
	Definition string    `json:"definition,omitempty"`
	Overrides  *ipc.Spec `json:"overrides,omitempty"`
	// The rest holds only while the service is declared, so it is not stored.
	Declared                  bool          `json:"-"`
	Requires                  []string      `json:"-"`
	AccessGroup               string        `json:"-"`
	MaxInstances, MaxStarting int           `json:"-"`
	QueueTimeout              time.Duration `json:"-"`
}

// Settles is true if the ID is to have something that outlasts its lives.
func (l Launch) Settles() bool { return l.DataDir != "" || l.DynamicUser }

// Expand returns words with the life's port and socket in place of "{port}" and "{socket}".
func (l Launch) Expand(words []string, life Life) (expanded []string) {
	for _, word := range words {
		if word = spec.WithPort(word, life.Port, l.Verbatim); !l.Verbatim {
			word = strings.ReplaceAll(word, "{socket}", life.Socket)
		}
		expanded = append(expanded, word)
	}
	return expanded
}

// Order is the duty to start an ID. A Spec with no command means its service,
// as declared at the time of each attempt, or with LastCommand what it last ran.
type Order struct {
	Spec        ipc.Spec     `json:"spec"`
	Restart     string       `json:"restart"`
	LastCommand bool         `json:"last_command,omitempty"`
	Traits      *proc.Traits `json:"traits,omitempty"`
}

// Stored is what the records say of one ID.
type Stored struct {
	Summary *Summary
	// Claim and Instance are from this boot, and readable.
	Claim, Instance *Life
	// Claimed is true if there is a claim of any origin, readable or not.
	Claimed bool
	// Damage says why a claim or instance record of this boot is unreadable.
	Damage      error
	EarlierBoot bool
	// OtherHost is the path of a record from another host.
	OtherHost string
	// Order is nil if the ID has none. One that is unreadable has only a policy.
	Order *Order
	// Bar is zero if it has none. One that is unreadable disables the ID.
	Bar Bar
}
