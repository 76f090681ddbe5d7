package proc

import (
	"slices"
)

// Strangers knows users that no process of a tree can have. Anyone can read a
// tag and put it on, so on such a user's process the tag counts for nothing.
type Strangers interface {
	// Has is true only if that is certain.
	Has(uid uint32) bool
}

// isStranger is false if it cannot tell, since the process then goes on holding the tree.
func (tree Tree) isStranger(pid int) bool {
	if tree.Strangers == nil {
		return false
	}
	uid, err := Identity{PID: pid}.UID()
	return err == nil && tree.Strangers.Has(uid)
}

// withoutStrangers keeps one that has ended meanwhile, as its pid may be another's by now.
func (tree Tree) withoutStrangers(members []Identity) []Identity {
	return slices.DeleteFunc(slices.Clone(members), func(member Identity) bool {
		if !tree.isStranger(member.PID) {
			return false
		}
		alive, err := member.Alive()
		return alive && err == nil
	})
}
