package testkit

import (
	"fmt"
	"path/filepath"

	"github.com/holdfast/holdfast/internal/base/shell"
)

// Confine returns a script that runs binary under a profile of package confine, to be
// given to Using. The test's package must have built "internal/dev/testkit/confined".
func (k *Kit) Confine(profile, binary string) string {
	return k.Write("confined-"+profile, fmt.Sprintf("#!/bin/sh\nexec %s %s %s \"$@\"\n", shell.Quote(filepath.Join(bin, "confined")), profile, shell.Quote(binary)))
}
