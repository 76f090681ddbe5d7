package spec

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/holdfast/holdfast/ipc"
)

// PortAuto asks for any free port.
const PortAuto = "auto"

// PortMark stands for the port until it is chosen, where a service file uses the
// variable. No ID can hold a control character, so no instance can imitate it.
const PortMark = "\x01port\x01"

// ParsePort reads a `port` option. It is 0 for none, and for auto.
func ParsePort(text ipc.Port) (int, error) {
	port, err := strconv.ParseUint(string(text), 10, 16)
	if text != "" && text != PortAuto && (err != nil || port == 0) {
		return 0, fmt.Errorf("invalid port %q: use auto, or a number from 1 to 65535", text)
	}
	return int(port), nil
}

// WithPort puts the port in text: for PortMark, and unless verbatim for "{port}".
// Port 0 leaves text as it is.
func WithPort(text string, port int, verbatim bool) string {
	if port == 0 {
		return text
	}
	if text = strings.ReplaceAll(text, PortMark, strconv.Itoa(port)); verbatim {
		return text
	}
	return strings.ReplaceAll(text, "{port}", strconv.Itoa(port))
}

// Loopback is the address of a port.
func Loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// ReadyAt is the readiness of s, which has been checked, once its port is known.
func ReadyAt(s ipc.Spec, port int) Ready {
	ready, _ := ParseReady(s.Ready)
	if s.Port != "" && (s.Ready == "" || ready.HTTP != "") {
		return Ready{Kind: ReadyTCP, Target: Loopback(port), HTTP: ready.HTTP, Own: true}
	}
	ready.Target = WithPort(ready.Target, port, s.Verbatim)
	return ready
}
