package poll

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/lang/flow"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/internal/sys/output"
	"github.com/holdfast/holdfast/ipc"
)

// exitNotFound is how a command says 404.
const exitNotFound = 44

// Probe returns the reader of a probe. Job has its evaluated keys.
func Probe(probe *flow.Probe, runner task.Runner, job task.Job) Reader {
	return func(ctx context.Context) (flow.Value, error) {
		var reply []byte
		var err error
		switch {
		case job.HTTP != "":
			reply, err = fetch(ctx, job.HTTP)
		case job.File != "":
			reply, err = readFile(job.File)
		default:
			var ending task.Ending
			if reply, ending, err = command(ctx, runner, job); ending.Code != nil && *ending.Code == exitNotFound {
				err = fmt.Errorf("%w: %w", ErrNotFound, err)
			}
		}
		if err != nil {
			return flow.Value{}, err
		}
		return probe.Decode(reply)
	}
}

// Check returns the reader of a gate. It gives no value.
func Check(gate *flow.Step, runner task.Runner, job task.Job) Reader {
	return func(ctx context.Context) (flow.Value, error) {
		stdout, ending, err := command(ctx, runner, job)
		if gate.Expect == nil && ending.Succeeded() {
			return flow.Value{}, nil
		}
		if got := strings.TrimSpace(string(stdout)); err == nil && got != *gate.Expect {
			err = fmt.Errorf("the command printed %.200q, and the gate expects %.200q", got, *gate.Expect)
		}
		return flow.Value{}, err
	}
}

// Service returns the source of an ID's status, which needs no polling. It shows
// each entry to check, whose error is then the reading.
func Service(supervisor task.Supervisor, id string, check func(ipc.Entry) error) Source {
	return func(ctx context.Context, done func(Reading) bool) {
		for {
			_, err := supervisor.Await(ctx, id, func(entry ipc.Entry) bool {
				if err := check(entry); err != nil {
					return done(Reading{Err: err})
				}
				return done(Reading{Value: flow.ServiceValue(entry)})
			})
			if err == nil || ctx.Err() != nil || done(Reading{Err: err}) {
				return
			}
			select {
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
		}
	}
}

func command(ctx context.Context, runner task.Runner, job task.Job) ([]byte, task.Ending, error) {
	ending, err := runner.Read(ctx, job)
	if err != nil {
		return nil, ending, err
	}
	if !ending.Succeeded() {
		if said := output.Tail(job.Files.Stderr(), 0); len(said) > 0 {
			return nil, ending, fmt.Errorf("the command %s: %.200s", ending, said[len(said)-1])
		}
		return nil, ending, fmt.Errorf("the command %s", ending)
	}
	stdout, err := job.Files.ReadStdout()
	return stdout, ending, aboutReply(err)
}

func fetch(ctx context.Context, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, WithoutURL(err)
	}
	request.Header.Set("Accept", "application/json")
	// A kept connection would outlive the wait. The daemon's proxy settings are
	// those of whoever happened to start it, so they do not apply.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return nil, WithoutURL(err)
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusNotFound:
		return nil, fmt.Errorf("%w: HTTP status 404", ErrNotFound)
	case response.StatusCode/100 != 2:
		return nil, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	return readReply(response.Body)
}

// WithoutURL drops the address from an error, since it may hold a secret.
func WithoutURL(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}

func readFile(path string) ([]byte, error) {
	// Look first, since opening a device can have effects.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errNoFile
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	return readReply(file)
}

func readReply(r io.Reader) ([]byte, error) {
	reply, err := task.ReadResult(r)
	return reply, aboutReply(err)
}

func aboutReply(err error) error {
	if errors.Is(err, task.ErrTooLarge) {
		return fmt.Errorf("the reply is %w", err)
	}
	return err
}
