package task

import "fmt"

// Ending is what is known of a command whose tree has been seen gone.
type Ending struct {
	Started bool
	// With neither Code nor Signal, nobody saw how it ended.
	Code   *int
	Signal string
	// Interrupted says that some of its tree was told to stop, so that even a
	// status of 0 does not mean that its work is done.
	Interrupted bool
	// Lost says that some of its stdout could not be kept.
	Lost bool
	// Strays names the processes outside its tree that have kept its output open, if any have.
	Strays string
	// HeldBy names the leftovers that were last seen to keep it from ending, if any were.
	HeldBy string
	// Obstacle is why the supervisor did not start it.
	Obstacle string
}

// Succeeded reports whether the command exited 0 of its own accord.
func (e Ending) Succeeded() bool {
	return e.Code != nil && *e.Code == 0 && !e.Interrupted && !e.Lost && e.Strays == ""
}

// String completes a sentence that begins with the command.
func (e Ending) String() string {
	switch {
	case !e.Started && e.Obstacle != "":
		return "could not start: " + e.Obstacle
	case !e.Started:
		return "could not start"
	case e.Lost:
		return "exited with status 0, but its stdout could not be stored"
	case e.Signal != "":
		return "was killed by signal " + e.Signal
	case e.Code == nil:
		return "ended with a status that nobody saw"
	case *e.Code == 126:
		return "exited with status 126 (not executable)"
	case *e.Code == 127:
		return "exited with status 127 (program or interpreter not found)"
	}
	return fmt.Sprintf("exited with status %d", *e.Code)
}
