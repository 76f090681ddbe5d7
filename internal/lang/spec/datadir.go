package spec

import (
	"slices"
	"strings"
)

// IsSystemDir reports whether a clean path is one of the system's directories, which no ID may have as its data_dir.
func IsSystemDir(path string) bool {
	return slices.Contains(strings.Fields("/bin /boot /dev /etc /home /lib /proc /root /run /sbin /sys /tmp /usr /var /var/tmp"), path)
}
