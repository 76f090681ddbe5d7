package watch_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/holdfast/holdfast/lock"
	"github.com/holdfast/holdfast/release"
	"github.com/holdfast/holdfast/supervisor/watch"
)

// This runs a job that ignores its stop signal. The lock outlasts both timeouts,
// and is released only once the job is seen to exit.
//
// The job starts no other process. For one that may, AwaitExit and Kill must cover all of them.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	locks, err := lock.Open(dir)
	if err != nil {
		log.Fatal(err)
	}
	nonce := rand.Text()
	claim, err := locks.Acquire("job", nonce, nil)
	if err != nil {
		log.Fatal(err)
	}

	job := exec.Command("sh", "-c", `trap "" TERM; echo; exec sleep 60`)
	exited := make(chan struct{})
	w := watch.Watch{
		State:        new(release.Begin(nonce)),
		Policy:       release.UntilExit,
		ReadyTimeout: 50 * time.Millisecond,
		KillGrace:    50 * time.Millisecond,
		StopSignal:   syscall.SIGTERM,

		Spawn:      func() error { return spawn(job, exited) },
		AwaitReady: func(ctx context.Context) error { return awaitFile(ctx, filepath.Join(dir, "socket")) },
		AwaitExit: func(ctx context.Context) error {
			select {
			case <-exited:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		},
		Kill:    func(signal syscall.Signal) error { return job.Process.Signal(signal) },
		Release: claim.Release,
	}

	verdict := w.Start(context.Background())
	fmt.Println("timed out:", verdict.TimedOut)
	fmt.Println("retained:", verdict.Retained)
	_, err = locks.Acquire("job", rand.Text(), nil)
	fmt.Println("a second start:", err)

	if err := job.Process.Kill(); err != nil {
		log.Fatal(err)
	}
	verdict = w.AwaitRetained(context.Background())
	fmt.Println("released on:", verdict.Permit.Observation(), verdict.ReleaseErr)
	// Output:
	// timed out: true
	// retained: kill-unconfirmed
	// a second start: another process holds the lock file
	// released on: exited <nil>
}

// spawn returns an error only if there is no process.
func spawn(job *exec.Cmd, exited chan<- struct{}) error {
	output, err := job.StdoutPipe()
	if err != nil {
		return err
	}
	if err := job.Start(); err != nil {
		return err
	}
	_, _ = output.Read(make([]byte, 1)) // The job prints a line once it ignores SIGTERM.
	go func() {
		_ = job.Wait() // Any status is an exit.
		close(exited)
	}()
	return nil
}

func awaitFile(ctx context.Context, path string) error {
	for ctx.Err() == nil {
		if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		time.Sleep(time.Millisecond)
	}
	return ctx.Err()
}
