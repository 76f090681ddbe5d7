package express

import (
	"encoding/base64"
	"strconv"
	"syscall"
)

// Request is the JSON of an ensure with no flags, or "" for any other command
// line. A test holds it to what the ordinary command would send.
func Request(args []string) string {
	if len(args) < 3 || args[1] != "ensure" || args[2] == "" || args[2][0] == '-' {
		return ""
	}
	body := appendQuoted([]byte(`{"id":`), args[2])
	if len(args) == 3 {
		return string(body) + "}"
	}
	cwd := workingDir()
	if args[3] != "--" || len(args) == 4 || cwd == "" {
		return ""
	}
	separator := `,"command":[`
	for _, word := range args[4:] {
		body, separator = appendQuoted(append(body, separator...), word), ","
	}
	body = appendQuoted(append(body, `],"cwd":`...), cwd)

	var environ []byte
	for _, entry := range syscall.Environ() {
		environ = append(append(environ, entry...), 0)
	}
	if environ == nil {
		environ = []byte{0} // an empty environment, not the default one
	}
	body = base64.StdEncoding.AppendEncode(append(body, `,"environ":"`...), environ)

	_ = syscall.Exec("", nil, nil) // proc.RestoreOpenFiles
	mask := syscall.Umask(0o077)
	syscall.Umask(mask)
	return string(body) + `","umask":"` + strconv.FormatInt(int64(mask)|0o1000, 8)[1:] + `"}`
}

// appendQuoted leaves bytes that are not UTF-8 for the daemon to refuse.
func appendQuoted(json []byte, text string) []byte {
	const hex = "0123456789abcdef"
	json = append(json, '"')
	for _, c := range []byte(text) {
		if c < ' ' || c == '"' || c == '\\' {
			json = append(json, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		} else {
			json = append(json, c)
		}
	}
	return append(json, '"')
}

// workingDir is os.Getwd, which keeps the shell's spelling of the path.
func workingDir() string {
	var here, named syscall.Stat_t
	dir, _ := syscall.Getenv("PWD")
	if !absolute(dir) || syscall.Stat(".", &here) != nil || syscall.Stat(dir, &named) != nil || here.Dev != named.Dev || here.Ino != named.Ino {
		dir, _ = syscall.Getwd()
	}
	return dir
}

// stateDir is places.State, or "" where that takes more than the environment.
func stateDir() string {
	dir, _ := syscall.Getenv("HOLDFAST_DIR")
	base, _ := syscall.Getenv("XDG_STATE_HOME")
	home, _ := syscall.Getenv("HOME")
	switch {
	case dir != "":
	case syscall.Geteuid() == 0:
		dir = "/var/lib/holdfast"
	case base != "" && base[0] == '/':
		dir = base + "/holdfast"
	case home != "":
		dir = home + "/.local/state/holdfast"
	}
	if !absolute(dir) {
		return ""
	}
	return dir
}

// absolute refuses "..", which the kernel and filepath.Clean read differently.
func absolute(path string) bool { return path != "" && path[0] == '/' && !has(path, "..") }
