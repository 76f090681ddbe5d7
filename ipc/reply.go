package ipc

import "time"

// Outcome is the verdict of a request about one ID.
type Outcome string

// The outcomes of ensure and restart.
const (
	OutcomeReady       Outcome = "ready"
	OutcomeRunning     Outcome = "running" // spawned with no readiness check
	OutcomeExited      Outcome = "exited"
	OutcomeStartFailed Outcome = "start-failed"
	OutcomeRetained    Outcome = "retained" // nothing was observed, so the lock is kept
	OutcomeOccupied    Outcome = "occupied" // something holds the ID or its socket but is not usable
	OutcomePending     Outcome = "pending"  // the caller's timeout passed
)

// The outcomes of start, stop and resolve. The last two may also be retained.
const (
	OutcomeOrdered  Outcome = "ordered"
	OutcomeStopped  Outcome = "stopped"
	OutcomeReleased Outcome = "released"
)

// The outcomes of enable and remove. That of disable is that of a stop, and a removal may also be retained or occupied.
const (
	OutcomeEnabled Outcome = "enabled"
	OutcomeRemoved Outcome = "removed"
)

// OutcomeMoved is that of a move in a fleet, which may also be retained or occupied.
const OutcomeMoved Outcome = "moved"

// Result answers a request about one ID.
type Result struct {
	ID      string  `json:"id"`
	Outcome Outcome `json:"outcome"`
	// Spawned is true if the attempt that this caller began or joined spawned.
	Spawned bool `json:"spawned"`
	// Managed is false for a server that holdfast found but did not start.
	Managed bool   `json:"managed"`
	PID     int    `json:"pid,omitempty"`
	Socket  string `json:"socket,omitempty"`
	// Address is the HOST:PORT of an ID with a port, or with TCP readiness.
	Address string `json:"address,omitempty"`
	// Port is set only by the option of that name.
	Port        int      `json:"port,omitempty"`
	IdleTimeout Duration `json:"idle_timeout,omitempty"`
	Generation  uint64   `json:"generation,omitempty"`
	// Resumed is true if the ID had been ready before this generation, or as its resume_if_exists has decided.
	Resumed bool `json:"resumed,omitempty"`
	// TimedOut is true if ready_timeout passed first.
	TimedOut bool `json:"timed_out"`
	// Exit and Output, the child's last lines, come with OutcomeExited.
	*Exit
	Output   []string   `json:"output,omitzero"`
	LockPath string     `json:"lock_path,omitempty"`
	Retained *Retention `json:"retained,omitempty"`
	// Host is the other host of a fleet that has the ID, or has room for it, and Gateway where that is reached.
	Host    string `json:"host,omitempty"`
	Gateway string `json:"gateway,omitempty"`
	// Reason is a stable word for the cause of a failure, Message a sentence.
	Reason  string `json:"reason,omitempty"`
	Message string `json:"message,omitempty"`
	Warning string `json:"warning,omitempty"`
}

// Exit is how a process ended. With neither Code nor Signal, nobody saw the status.
type Exit struct {
	Code   *int    `json:"exit_code"`
	Signal *string `json:"signal"`
	// Cause is "idle", "evicted", "unhealthy", "oom" or "taken" if that is why it ended.
	Cause string `json:"cause,omitempty"`
}

// Retention is the evidence about a lock that is kept for want of an observation.
type Retention struct {
	// Reason is "kill-unconfirmed", "observe-failed", "record-unreadable",
	// "foreign-host", "other-namespace", "release-failed" or "host-silent".
	Reason       string    `json:"reason"`
	Error        string    `json:"error"`
	Since        time.Time `json:"since"`
	ReadyTimeout Duration  `json:"ready_timeout,omitempty"`
	KillGrace    Duration  `json:"kill_grace,omitempty"`
	// Alive is true if a process of the ID can be seen now.
	Alive bool `json:"alive"`
	// CannotTell is why that could not be found out. Alive is then no answer.
	CannotTell string `json:"cannot_tell,omitempty"`
}

// State is where an ID is in its life.
type State string

// The states of an ID. Only dormant and backoff mean that nothing of it runs.
const (
	StateDormant     State = "dormant"
	StateStarting    State = "starting"
	StateReady       State = "ready"
	StateRunning     State = "running"
	StateUnreachable State = "unreachable"
	StateStopping    State = "stopping"
	StateBackoff     State = "backoff"
	StateRetained    State = "retained"
)

// Status lists IDs. Daemon is nil when it was read with no daemon running.
type Status struct {
	Daemon *Daemon `json:"daemon"`
	IDs    []Entry `json:"ids"`
}

// Daemon describes the running daemon.
type Daemon struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
	// Tracking is "cgroup" or "process".
	Tracking string `json:"tracking"`
	// Config is where it reads service files.
	Config string `json:"config"`
	// Unresponsive is set by `holdfast status` for a daemon that runs but has not
	// answered. The IDs are then from the records, and at most PID is known of it.
	Unresponsive bool `json:"unresponsive,omitempty"`
}

// Entry is the status of one ID.
type Entry struct {
	ID         string     `json:"id"`
	State      State      `json:"state"`
	PID        int        `json:"pid"`
	Socket     string     `json:"socket"`
	LockPath   string     `json:"lock_path"`
	LockHeld   bool       `json:"lock_held"`
	Since      time.Time  `json:"since"`
	Generation uint64     `json:"generation"`
	LastExit   *Exit      `json:"last_exit"`
	Retained   *Retention `json:"retained,omitempty"`
	// Address is as in a Result, and only a live ID has one.
	Address     string   `json:"address,omitempty"`
	IdleTimeout Duration `json:"idle_timeout,omitempty"`
	// LastUsed is when this daemon last saw a live ID ensured or connected to.
	LastUsed time.Time `json:"last_used,omitzero"`
	// Usage is only there if it was asked for, and could be read.
	Usage *Usage `json:"usage,omitempty"`
	// Scope is "fleet" for a live ID that has a claim in one, and for a dormant one that is named and would have.
	Scope string `json:"scope,omitempty"`
	// Host is the other host of a fleet that holds an ID which is named, or is its home.
	Host string `json:"host,omitempty"`
	// Requires lists the IDs that a live one needs.
	Requires []string `json:"requires,omitempty"`
	// Outdated is true of a live ID whose service has been changed or removed.
	Outdated bool `json:"outdated,omitempty"`
	// DataDir is the data_dir that it last ran with, or for an ID that is named would run with.
	DataDir string `json:"data_dir,omitempty"`
	// Disabled is set while it is kept from being started, and Removing from the start of its removal.
	Disabled *Disabled `json:"disabled,omitempty"`
	Removing bool      `json:"removing,omitempty"`
	// Detail says what the ID is waiting for, or what is wrong with it.
	Detail string `json:"detail,omitempty"`
}

// Disabled says why an operator keeps an ID down.
type Disabled struct {
	Reason string    `json:"reason"`
	Since  time.Time `json:"since"`
}

// Usage is what the tree of a live ID takes.
type Usage struct {
	MemoryBytes int64 `json:"memory_bytes"`
	// CPUSeconds is the time that it has run for since it started.
	CPUSeconds float64 `json:"cpu_seconds"`
	// Connections counts those to its socket and port, open or queued. It is nil if they could not be counted.
	Connections *int `json:"connections,omitempty"`
}

// Event is one line of the history: something observed or decided.
type Event struct {
	Time time.Time `json:"time"`
	// Type is a dotted name, such as "lock.released" or "dag.task.started".
	Type string `json:"type"`
	ID   string `json:"id,omitempty"`
	// Observation names what justified a release.
	Observation string `json:"observation,omitempty"`
	PID         int    `json:"pid,omitempty"`
	Generation  uint64 `json:"generation,omitempty"`
	// Elapsed is how long a start took.
	Elapsed Duration `json:"elapsed,omitempty"`
	// Run, Formula and Step place an event of a flow.
	Run     string `json:"run,omitempty"`
	Formula string `json:"formula,omitempty"`
	Step    string `json:"step,omitempty"`
	Detail  string `json:"detail,omitempty"`
}
