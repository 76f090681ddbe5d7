package watch

import (
	"cmp"
	"errors"
)

func need(given bool, what string) error {
	if given {
		return nil
	}
	return errors.New("the watch needs " + what)
}

// checkClaim comes before any seam, since a watch with no claim would spawn with nothing to hold the ID.
func (w Watch) checkClaim() error {
	return cmp.Or(
		need(w.State != nil && !w.State.Released(), "the State of a claim that has not been released"),
		need(w.AwaitExit != nil, "AwaitExit"),
		need(w.Release != nil, "Release"),
	)
}

func (w Watch) checkStop() error {
	return cmp.Or(w.checkClaim(), need(w.Kill != nil, "Kill"), need(w.StopSignal != 0, "a StopSignal"), need(w.KillGrace > 0, "a KillGrace"))
}
