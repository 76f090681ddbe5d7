package dirtree

import (
	"errors"
	"fmt"
	"os"
	"strings"
)

// mountOf names the mount that an open file is on. Unlike the device, this tells a
// bind mount from its source, and unlike statx it is there in every kernel.
func mountOf(fd int) (string, error) {
	info, err := os.ReadFile(fmt.Sprint("/proc/self/fdinfo/", fd))
	if err != nil {
		// It is not wrapped, or it could be taken to say that the file itself is gone.
		return "", errors.New("cannot tell which mount a file is on: " + err.Error())
	}
	_, rest, found := strings.Cut(string(info), "mnt_id:")
	if !found {
		return "", errors.New("the kernel does not say which mount a file is on")
	}
	mount, _, _ := strings.Cut(rest, "\n")
	return mount, nil
}

// CheckNoMounts returns an error if anything is mounted on the directory, or inside it.
func (d *Dir) CheckNoMounts() error {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return errors.New("cannot tell what is mounted: " + err.Error())
	}
	const pointField = 4
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for row := range strings.Lines(string(table)) {
		if fields := strings.Split(row, " "); len(fields) > pointField {
			if point := unescape.Replace(fields[pointField]); Within(point, d.path) {
				return mounted(point)
			}
		}
	}
	return nil
}

func mounted(path string) error { return fmt.Errorf("something is mounted on %s: unmount it", path) }

// Within reports whether one clean, absolute path is dir, or lies inside it.
func Within(path, dir string) bool {
	return strings.HasPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/")
}
