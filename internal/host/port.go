package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/holdfast/holdfast/internal/sys/sockdiag"
)

// PortRange lists the ports that may be handed out, as the first and last of the
// widest run outside the kernel's ephemeral range. Those below 10,100 are left to
// well-known services, and some are refused by browsers.
func (h *Host) PortRange() (first, last int, err error) {
	const path, lowest, highest = "/proc/sys/net/ipv4/ip_local_port_range", 10_100, 65_535
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		// A sandbox hides /proc/sys. Each port is tried before use, so the kernel's default range will do.
		text, err = []byte("32768 60999"), nil
	}
	var from, to int
	if err == nil {
		_, err = fmt.Sscan(string(text), &from, &to)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("cannot choose a port: %w", err)
	}
	first, last = lowest, from-1
	if highest-to > from-lowest {
		first, last = max(to+1, lowest), highest
	}
	if first > last {
		return 0, 0, fmt.Errorf("cannot choose a port: the kernel uses %d to %d for outgoing connections; narrow net.ipv4.ip_local_port_range, or give a number", from, to)
	}
	return first, last, nil
}

// isExposed reports whether something listens at the port on every interface.
func isExposed(port int) (bool, error) {
	listeners, err := sockdiag.TCP(sockdiag.Listening)
	return slices.ContainsFunc(listeners, func(listener sockdiag.TCPSocket) bool {
		return int(listener.Local.Port()) == port && listener.Local.Addr().IsUnspecified()
	}), err
}
