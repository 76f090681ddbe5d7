// Package express sends a plain `holdfast ensure ID [-- CMD...]` before the
// rest of the binary has been initialised, and exits if the answer is plain too.
//
// That is the command which runs before every request, and most of its cost
// would be the init functions of libraries that it never uses. Go initialises
// a package as soon as its imports allow, so one that needs neither os nor fmt
// comes before all of those. That rules out net and encoding/json as well.
//
// It prints nothing but a socket's path. With a flag, no daemon, a slow start,
// a warning or a failure, the ordinary command carries on from where it is.
package express

import (
	"strconv"
	"syscall"
)

// sent is the request that init has made, if any.
var sent *exchange

func init() {
	if sent = send(commandLine()); sent == nil {
		return
	}
	if socket, ok := socketIn(sent.reply(400_000)); ok {
		if _, err := syscall.Write(1, []byte(socket+"\n")); err == nil {
			syscall.Exit(0)
		}
	}
}

// Result waits for the result, as JSON, of the ensure that has been sent for
// this command line. Asking again instead could spawn a failing child twice.
// It is empty if none was sent, or the daemon refused it or died.
func Result() string {
	if sent == nil {
		return ""
	}
	return sent.reply(0)
}

// exchange is a connection, and what has been read from it.
type exchange struct {
	fd       int
	received []byte
	ended    bool
}

// commandLine is os.Args, which is not set yet.
func commandLine() (args []string) {
	fd, err := syscall.Open("/proc/self/cmdline", syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer syscall.Close(fd)
	file := exchange{fd: fd}
	file.readAll()
	for text := string(file.received); file.ended && text != ""; {
		var arg string
		arg, text, _ = cut(text, "\x00")
		args = append(args, arg)
	}
	return args
}

func send(args []string) *exchange {
	body, dir := Request(args), stateDir()
	if body == "" || dir == "" {
		return nil
	}
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	_ = syscall.SetsockoptTimeval(fd, syscall.SOL_SOCKET, syscall.SO_SNDTIMEO, &syscall.Timeval{Usec: 100_000})
	if syscall.Connect(fd, &syscall.SockaddrUnix{Name: dir + "/control.sock"}) == nil {
		// In HTTP/1.0 the reply is never chunked, and ends with the connection.
		message := "POST /v1/ensure HTTP/1.0\r\nContent-Length: " + strconv.Itoa(len(body)) + "\r\n\r\n" + body
		if n, _ := syscall.SendmsgN(fd, []byte(message), nil, nil, syscall.MSG_NOSIGNAL); n == len(message) {
			return &exchange{fd: fd}
		}
	}
	_ = syscall.Close(fd) // the daemon does nothing with half a request
	return nil
}

// reply returns the body of a successful reply. A patience of 0 has no end.
func (e *exchange) reply(microseconds int64) string {
	patience := syscall.NsecToTimeval(microseconds * 1000)
	_ = syscall.SetsockoptTimeval(e.fd, syscall.SOL_SOCKET, syscall.SO_RCVTIMEO, &patience)
	e.readAll()
	head, body, _ := cut(string(e.received), "\r\n\r\n")
	if before, _, ok := cut(head, "HTTP/1.0 200 "); !ok || before != "" || !e.ended {
		return ""
	}
	return body
}

func (e *exchange) readAll() {
	for chunk := make([]byte, 2048); !e.ended; {
		n, err := syscall.Read(e.fd, chunk)
		if err == syscall.EINTR {
			continue
		}
		if err != nil {
			return
		}
		e.received, e.ended = append(e.received, chunk[:n]...), n == 0
	}
}

// socketIn accepts only a result that leaves nothing to say but the path. Inside
// a JSON string every quote has a backslash, so no text can imitate a field.
func socketIn(result string) (socket string, ok bool) {
	_, rest, _ := cut(result, `,"socket":"`)
	if has(result, `,"port":`) {
		_, rest, _ = cut(result, `,"address":"`)
	}
	socket, _, ok = cut(rest, `"`)
	usable := has(result, `,"outcome":"ready",`) || has(result, `,"outcome":"running",`)
	plain := has(result, `,"timed_out":false`) && !has(result, `,"warning":"`) && !has(socket, `\`)
	return socket, ok && usable && plain && has(result, "}\n")
}

func has(text, part string) bool {
	_, _, found := cut(text, part)
	return found
}

// cut is strings.Cut; importing that would put us behind package unicode, and so behind fmt.
func cut(text, separator string) (before, after string, found bool) {
	for i := 0; i+len(separator) <= len(text); i++ {
		if text[i:i+len(separator)] == separator {
			return text[:i], text[i+len(separator):], true
		}
	}
	return text, "", false
}
