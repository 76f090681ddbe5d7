package idstate

// Cause is why an ID is being stopped. A new one needs a name here, and a row in traits.
type Cause uint8

const (
	// None is the Cause of a life that is wanted.
	None Cause = iota

	// Stop is a caller's stop, or a shutdown that stops all.
	Stop
	// Restart is the first half of a restart, or of a move to another host.
	Restart
	// Idle means that nobody has used it for its idle_timeout.
	Idle
	// Evicted means that another instance of its service needs its seat.
	Evicted
	// Unhealthy means that its health check or its watchdog has failed.
	Unhealthy
	// Taken means that this host has lost its claim in the fleet.
	Taken

	// LeaderEnded means that the process which stood for the life has ended, and none takes over.
	LeaderEnded
	// PreStartEnded means that pre_start is all that this life will have run.
	PreStartEnded
	// Inherited means that an earlier daemon had begun the stop, or that the life ended while none ran.
	Inherited

	causeCount
)

type traits struct {
	// requested is true if a caller or a policy asks for it, and false if the monitor finds it.
	requested bool
	// word is what users see as the cause of the exit. It is stored, so it must never change.
	word string
	// failure is true if the life then counts as failed, even with the status 0.
	failure bool
	// drains is true if the requests that gateways have open may finish first.
	drains bool
}

func (c Cause) traits() traits {
	switch c {
	case Stop, Restart:
		return traits{requested: true, drains: true}
	case Idle:
		return traits{requested: true, word: "idle"}
	case Evicted:
		return traits{requested: true, word: "evicted"}
	case Unhealthy:
		return traits{requested: true, word: "unhealthy", failure: true}
	case Taken:
		return traits{requested: true, word: "taken"}
	case Inherited:
		return traits{drains: true}
	case None, LeaderEnded, PreStartEnded, causeCount:
	}
	return traits{}
}

// Word is the cause that the life's exit is given, or "" if its status says enough.
func (c Cause) Word() string { return c.traits().word }

// Drains reports whether the requests that gateways have open may finish before the first signal.
func (c Cause) Drains() bool { return c.traits().drains }

// OutOfMemory is the word for an exit that the kernel has caused, so it belongs to no stop.
const OutOfMemory = "oom"

// IsFailure reports whether an exit with this word is a failure, whatever its status.
func IsFailure(word string) bool {
	for cause := range causeCount {
		if cause.Word() == word && cause.traits().failure {
			return true
		}
	}
	return word == OutOfMemory
}
