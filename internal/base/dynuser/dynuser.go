// Package dynuser says which user and group numbers are those of dynamic users.
package dynuser

// The range lies above what useradd, SSSD and systemd's containers use, and below both systemd's
// foreign users and 2^31, where programs with a signed uid go wrong.
const (
	First = 0x7800_0000
	Last  = 0x7ffd_ffff
)

// Is reports whether a number is in the range.
func Is(number uint32) bool { return First <= number && number <= Last }
