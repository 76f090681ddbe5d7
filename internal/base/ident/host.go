package ident

import (
	"fmt"
	"strings"
)

// CheckHost checks the name of a host in a fleet. A fence command is given it, so
// it can be neither an option nor shell code.
func CheckHost(name string) error {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	if name == "" || len(name) > 253 || !strings.Contains(plain, name[:1]) || strings.Trim(name, plain+"._-") != "" {
		return fmt.Errorf("%.60q is not a host's name: use up to 253 letters, digits, dots, dashes and underscores, and begin with a letter or digit", name)
	}
	return nil
}
