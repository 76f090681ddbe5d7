package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"
	"strings"
	"time"
)

func goBuild(ctx context.Context, base overlay, changed *changedFile, dir string) error {
	return withGo(ctx, base, changed, []string{"build", "-o", "/dev/null", dir}, func(command *exec.Cmd) error {
		if output, err := command.CombinedOutput(); err != nil {
			return fmt.Errorf("it does not compile: %w\n%s", err, output)
		}
		return nil
	})
}

// testResult is how a `go test` went.
type testResult struct {
	// culprit is the first test that failed, or else its package. It is empty if all passed.
	culprit  string
	timedOut bool
	// took is the time of the slowest package, without its build.
	took   time.Duration
	output string
}

// goTest stops at the first failure, since -failfast still lets parallel tests run to their end.
func goTest(ctx context.Context, base overlay, changed *changedFile, test string, timeout time.Duration) (result testResult, err error) {
	args := append([]string{"test", "-json", "-count=1", "-failfast", "-vet=off", "-timeout=" + timeout.String()}, strings.Fields(test)...)
	err = withGo(ctx, base, changed, args, func(command *exec.Cmd) error {
		var complaints strings.Builder
		command.Stderr = &complaints
		events, err := command.StdoutPipe()
		if err != nil {
			return err
		}
		if err := command.Start(); err != nil {
			return err
		}
		result, err = readEvents(events)
		if err != nil || result.culprit != "" {
			_ = command.Process.Kill() // it may have ended already
		}
		if exit := command.Wait(); result.culprit == "" && cmp.Or(err, exit) != nil {
			return fmt.Errorf("cannot run `go test %s`: %w\n%s%s", test, cmp.Or(err, exit), result.output, &complaints)
		}
		return nil
	})
	return result, err
}

// event is a line of `go test -json`.
type event struct {
	Action, Package, Test, Output, FailedBuild string
	Elapsed                                    float64
}

// readEvents reads up to the first failure, or to the end.
func readEvents(events io.Reader) (result testResult, err error) {
	var output strings.Builder
	defer func() { result.output = output.String() }()
	ranATest := false
	for decoder := json.NewDecoder(events); ; {
		var e event
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return result, err
		}
		output.WriteString(e.Output)
		switch {
		case e.FailedBuild != "":
			return result, errors.New("the tests do not compile")
		case e.Action == "fail":
			result.culprit, result.timedOut = blame(e, output.String())
			return result, nil
		case e.Action == "pass" && e.Test != "":
			ranATest = true
		case e.Action == "pass":
			result.took = max(result.took, time.Duration(e.Elapsed*float64(time.Second)))
		}
	}
	if !ranATest {
		return result, errors.New("no test ran")
	}
	return result, nil
}

// blame names what failed. A hang, or a panic beside the tests, fails only the package.
func blame(failure event, output string) (culprit string, timedOut bool) {
	hang := regexp.MustCompile(`(?m)^panic: test timed out after .*(?:\n\s*running tests:\n\s*(\S+))?`).FindStringSubmatch(output)
	if hang != nil {
		return cmp.Or(hang[1], failure.Package), true
	}
	crash := regexp.MustCompile(`(?m)^(panic|fatal error): .*`).FindString(output)
	return cmp.Or(failure.Test, strings.TrimSpace(failure.Package+" "+crash)), false
}
