// Package express answers a plain `holdfast ensure ID [-- CMD...]` for an ID
// that is already up, before the rest of the binary has been initialised.
//
// That is the command which runs before every request, and most of its cost
// would be the init functions of libraries that it never uses. Go initialises
// a package as soon as its imports allow, so one that imports only syscall
// comes before all of those. Hence no fmt, os or encoding/json here.
//
// It only looks. With anything but a plain success it prints nothing and
// returns, and the ordinary command does the whole job.
package express

import "syscall"

func init() {
	if socket, ok := ensure(commandLine()); ok {
		if _, err := syscall.Write(1, []byte(socket+"\n")); err == nil {
			syscall.Exit(0)
		}
	}
}

// commandLine is os.Args, which is not set yet. It is nil for a very long one.
func commandLine() (args []string) {
	fd, err := syscall.Open("/proc/self/cmdline", syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer syscall.Close(fd)
	text, ok := readAll(fd)
	for ok && text != "" {
		var arg string
		arg, text, ok = cut(text, "\x00")
		args = append(args, arg)
	}
	return args
}

func ensure(args []string) (socket string, ok bool) {
	body, ok := request(args)
	if !ok {
		return "", false
	}
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", false
	}
	defer syscall.Close(fd)
	// A slow daemon is for the ordinary command, which says what it waits for.
	patience := syscall.Timeval{Usec: 250_000}
	_ = syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_SNDTIMEO, &patience)
	_ = syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_RCVTIMEO, &patience)
	dir := stateDir()
	if dir == "" || syscall.Connect(fd, &syscall.SockaddrUnix{Name: dir + "/control.sock"}) != nil {
		return "", false
	}
	message := "POST /v1/ensure HTTP/1.0\r\nContent-Length: " + decimal(len(body)) + "\r\n\r\n" + body
	if n, err := syscall.SendmsgN(fd, []byte(message), nil, nil, syscall.MSG_NOSIGNAL); err != nil || n < len(message) {
		return "", false
	}
	reply, _ := readAll(fd)
	return socketIn(reply)
}

// request is the JSON for a command line with no flags.
func request(args []string) (body string, ok bool) {
	if len(args) < 3 || args[1] != "ensure" || args[2] == "" || args[2][0] == '-' {
		return "", false
	}
	body = `{"no_spawn":true,"id":` + quote(args[2])
	if len(args) == 3 {
		return body + "}", true
	}
	if args[3] != "--" || len(args) == 4 {
		return "", false
	}
	separator := `,"command":[`
	for _, word := range args[4:] {
		body, separator = body+separator+quote(word), ","
	}
	return body + "]}", true
}

// socketIn accepts only a reply that leaves nothing to say but the path. Inside
// a JSON string every quote has a backslash, so no ID can imitate these fields.
func socketIn(reply string) (socket string, ok bool) {
	_, _, ready := cut(reply, `","outcome":"ready",`)
	_, _, running := cut(reply, `","outcome":"running",`)
	_, _, warned := cut(reply, `,"warning":"`)
	_, rest, _ := cut(reply, `,"socket":"`)
	socket, _, ok = cut(rest, `"`)
	_, _, escaped := cut(socket, `\`)
	return socket, ok && (ready || running) && !warned && !escaped
}

// stateDir is places.State, or "" where that takes more than the environment.
func stateDir() string {
	absolute := func(path string) bool {
		_, _, climbs := cut(path, "..")
		return path != "" && path[0] == '/' && !climbs
	}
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

// readAll gives up on anything long.
func readAll(fd int) (text string, ok bool) {
	buffer := make([]byte, 4096)
	for size := 0; size < len(buffer); {
		n, err := syscall.Read(fd, buffer[size:])
		if err != nil {
			break
		}
		if n == 0 {
			return string(buffer[:size]), true
		}
		size += n
	}
	return "", false
}

func quote(text string) string {
	const hex = "0123456789abcdef"
	quoted := []byte{'"'}
	for _, c := range []byte(text) {
		if c < ' ' || c == '"' || c == '\\' {
			quoted = append(quoted, '\\', 'u', '0', '0', hex[c>>4], hex[c&15])
		} else {
			quoted = append(quoted, c)
		}
	}
	return string(append(quoted, '"'))
}

func decimal(n int) string {
	if n >= 10 {
		return decimal(n/10) + decimal(n%10)
	}
	return string(rune('0' + n))
}

func cut(text, separator string) (before, after string, found bool) {
	for i := 0; i+len(separator) <= len(text); i++ {
		if text[i:i+len(separator)] == separator {
			return text[:i], text[i+len(separator):], true
		}
	}
	return text, "", false
}
