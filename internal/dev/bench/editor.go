package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/textproto"
	"strconv"
	"strings"
	"time"
)

// editor times an edit of a large flow until its diagnostics arrive. Each edit
// makes or mends a mistake, and validate gets the same text.
func (b *bench) editor() {
	var steps strings.Builder
	for n := 2; n <= 1000; n++ {
		fmt.Fprintf(&steps, "  task \"t%d\" {\n    command    = [\"/bin/true\"]\n    depends_on = [task.t%d]\n  }\n", n, n/2)
	}
	text := func(mistakes int) string {
		return fmt.Sprintf("formula \"f\" {\n%s  task \"t1\" {\n    command = [\"/bin/true\"]\n    timeout = %q\n  }\n}\n", &steps, []string{"1s", "1"}[mistakes])
	}
	paths := []string{b.newDir() + "/flow.hcl", b.newDir() + "/flow.hcl"}
	for mistakes, path := range paths {
		write(path, text(mistakes))
	}

	server := b.command(b.holdfast, "lsp")
	in, out := must(server.StdinPipe()), textproto.NewReader(bufio.NewReader(must(server.StdoutPipe())))
	b.background(server)
	// exchange sends a message, and counts the diagnostics in the next that comes.
	exchange := func(format string, args ...any) int {
		body := fmt.Sprintf(format, args...)
		must(fmt.Fprintf(in, "Content-Length: %d\r\n\r\n%s", len(body), body))
		answer := make([]byte, must(strconv.Atoi(must(out.ReadMIMEHeader()).Get("Content-Length"))))
		must(io.ReadFull(out.R, answer))
		var message struct {
			Params struct{ Diagnostics []struct{} }
		}
		check(json.Unmarshal(answer, &message))
		return len(message.Params.Diagnostics)
	}
	uri := "file://" + paths[0]
	exchange(`{"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": {}}`)
	exchange(`{"jsonrpc": "2.0", "method": "textDocument/didOpen", "params": {"textDocument": {"uri": %q, "text": %q}}}`, uri, text(0))

	mistakes := 0
	medians := interleave(b.rounds, func() time.Duration {
		mistakes = 1 - mistakes
		edited := text(mistakes)
		return timed(func() {
			const change = `{"jsonrpc": "2.0", "method": "textDocument/didChange", "params": {"textDocument": {"uri": %q}, "contentChanges": [{"text": %q}]}}`
			if found := exchange(change, uri, edited); found != mistakes {
				panic(fmt.Sprintf("the server found %d mistakes of %d", found, mistakes))
			}
		})
	}, func() time.Duration {
		validate := b.command(b.holdfast, "--dir", b.scratch, "validate", paths[mistakes])
		validate.Stderr = nil
		return timed(func() {
			if err := validate.Run(); validate.ProcessState.ExitCode() != 2*mistakes {
				panic(fmt.Sprintf("validate of a flow with %d mistakes: %v", mistakes, err))
			}
		})
	})
	row("Diagnostics after an edit of a 1,000-step flow", show(medians[0]), times(medians[0], medians[1])+" `validate`", "≤ 1.5×")
}
