package host

import (
	"cmp"
	"strconv"
	"strings"
	"time"
)

// forever is the longest time that a child can ask for.
const forever = 365 * 24 * time.Hour

// notification is one message of sd_notify(3). Its assignments take effect together, in no order.
type notification struct {
	ready, reloading, stopping, ping, trigger bool
	// period is from WATCHDOG_USEC=, and extension from EXTEND_TIMEOUT_USEC=. Each is 0 if the message has none.
	period, extension time.Duration
	// mainPID is from MAINPID=. With mainPIDFD, a descriptor that came with the message names the process instead.
	mainPID   int
	mainPIDFD bool
	status    string
}

// parseNotification ignores what it does not know, as the protocol asks. Of a message
// that was cut short it drops the last line, whose number may have lost digits.
func parseNotification(message string, truncated bool) (said notification) {
	if truncated {
		message = message[:strings.LastIndexByte(message, '\n')+1]
	}
	// A program in C may send the end of its string too.
	message = strings.TrimRight(message, "\x00")
	for line := range strings.FieldsFuncSeq(message, func(r rune) bool { return r == '\n' || r == '\r' }) {
		name, value, _ := strings.Cut(line, "=")
		number, err := strconv.ParseUint(strings.TrimSpace(value), 10, 64)
		microseconds := time.Duration(min(number, uint64(forever.Microseconds()))) * time.Microsecond
		switch {
		case line == "BARRIER=1":
			return notification{} // A barrier must come alone, and voids whatever comes with it.
		case line == "READY=1":
			said.ready = true
		case line == "RELOADING=1":
			said.reloading = true
		case line == "STOPPING=1":
			said.stopping = true
		case line == "WATCHDOG=1":
			said.ping = true
		case line == "WATCHDOG=trigger":
			said.trigger = true
		case line == "MAINPIDFD=1":
			said.mainPIDFD = true
		case name == "STATUS":
			said.status = value
		case err != nil:
		case name == "WATCHDOG_USEC":
			said.period = cmp.Or(microseconds, forever) // 0 turns the watchdog off
		case name == "EXTEND_TIMEOUT_USEC":
			said.extension = microseconds
		case name == "MAINPID":
			said.mainPID = int(min(number, 1<<30))
		}
	}
	return said
}
