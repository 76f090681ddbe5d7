package daemon

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/shell"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/systemd"
)

// emit sends an event everywhere that it goes.
func (d *daemon) emit(event ipc.Event) {
	if event.Time.IsZero() {
		event.Time = time.Now()
	}
	if err := d.history.Append(event); err != nil {
		d.log.Error().Err(err).Msg("cannot write the history")
	}
	d.logEvent(event)
	d.metrics.observe(event)
	d.trimmer.noteEvent()
	d.flows.publisher.Publish(event)
	select {
	case d.changed <- struct{}{}:
	default:
	}
}

func (d *daemon) logEvent(event ipc.Event) {
	level := zerolog.InfoLevel
	switch event.Type {
	case "lock.retained", "config.rejected", "process.taken", "fleet.fence-failed":
		level = zerolog.ErrorLevel
	case "warning", "crash-loop", "start.failed", "health.failed", "process.unhealthy", "fleet.disconnected", "fleet.fencing", "fleet.freed", "fleet.restored":
		level = zerolog.WarnLevel
	}
	line := d.log.WithLevel(level)
	for _, field := range [][2]string{
		{"id", event.ID}, {"run", event.Run}, {"step", event.Step}, {"observation", event.Observation}, {"detail", event.Detail},
	} {
		if field[1] != "" {
			line.Str(field[0], field[1])
		}
	}
	if event.PID != 0 {
		line.Int("pid", event.PID)
	}
	line.Msg(event.Type)
}

// newLogger writes for whoever reads file: the journal, a person or a program.
func newLogger(file *os.File) zerolog.Logger {
	// A log that cannot be written, as on a full disk, has nowhere to say so.
	zerolog.ErrorHandler = func(error) {}
	if systemd.IsJournal(file) {
		return zerolog.New(journalWriter{file})
	}
	var w io.Writer = &boundedLog{file: file}
	if _, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS); err == nil {
		w = zerolog.ConsoleWriter{Out: file, TimeFormat: time.TimeOnly, NoColor: os.Getenv("NO_COLOR") != ""}
	}
	return zerolog.New(w).With().Timestamp().Logger()
}

// journalWriter writes plain lines with the priority prefix of sd-daemon(3).
// The journal adds the time.
type journalWriter struct{ out io.Writer }

func (j journalWriter) Write(line []byte) (int, error) { return j.WriteLevel(zerolog.InfoLevel, line) }

func (j journalWriter) WriteLevel(level zerolog.Level, line []byte) (int, error) {
	priority := 6
	switch level {
	case zerolog.ErrorLevel:
		priority = 3
	case zerolog.WarnLevel:
		priority = 4
	}
	var text bytes.Buffer
	plain := zerolog.ConsoleWriter{Out: &text, NoColor: true, PartsOrder: []string{zerolog.MessageFieldName}}
	if _, err := plain.Write(line); err != nil {
		return 0, err
	}
	_, err := fmt.Fprintf(j.out, "<%d>%s\n", priority, shell.Printable(strings.TrimSpace(text.String())))
	return len(line), err
}

// boundedLog keeps the log of a detached daemon within the limit of any output.
type boundedLog struct {
	file  *os.File
	lines atomic.Uint64
}

func (b *boundedLog) Write(line []byte) (int, error) {
	// A file that the operator redirected to is theirs to rotate.
	if b.lines.Add(1)%1000 == 1 {
		if path, _ := os.Readlink(fmt.Sprint("/proc/self/fd/", b.file.Fd())); strings.HasSuffix(path, "/daemon.log") {
			_ = output.Trim(path, output.Limit)
		}
	}
	return b.file.Write(line)
}
