//go:build heavy

package recipes_test

import (
	"bufio"
	"fmt"
	"io"
	"net/textproto"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// editor speaks the language server protocol to a command's stdin and stdout.
type editor struct {
	t       *testing.T
	command *testkit.Pending
	in      io.WriteCloser
	out     *textproto.Reader
	calls   int
}

func openEditor(t *testing.T, k *testkit.Kit, root string, words ...string) *editor {
	command := k.Command(words[0], words[1:]...)
	in, err := command.StdinPipe()
	check.NoError(t, err)
	out, end, err := os.Pipe()
	check.NoError(t, err)
	t.Cleanup(func() { _ = out.Close() })
	command.Stdout = end
	e := &editor{t: t, command: k.Begin(command), in: in, out: textproto.NewReader(bufio.NewReader(out))}
	check.NoError(t, end.Close())
	check.Mentions(t, e.call("initialize", fmt.Sprintf(`{"rootUri": "file://%s", "capabilities": {}}`, root)), "definitionProvider")
	e.write(`"method": "initialized", "params": {}`)
	return e
}

func (e *editor) write(members string) {
	message := `{"jsonrpc": "2.0", ` + members + "}"
	_, err := fmt.Fprintf(e.in, "Content-Length: %d\r\n\r\n%s", len(message), message)
	check.NoError(e.t, err)
}

// call returns the whole answer to a request, passing over what else the server says.
func (e *editor) call(method, params string) string {
	e.calls++
	e.write(fmt.Sprintf(`"id": %d, "method": %q, "params": %s`, e.calls, method, params))
	for {
		header, err := e.out.ReadMIMEHeader()
		if err != nil {
			e.t.Fatalf("%s: %v: %+v", method, err, e.command.Wait())
		}
		length, err := strconv.Atoi(header.Get("Content-Length"))
		check.NoError(e.t, err)
		body := make([]byte, length)
		_, err = io.ReadFull(e.out.R, body)
		check.NoError(e.t, err)
		if testkit.Decode[struct{ Method string }](e.t, string(body)).Method == "" {
			return string(body)
		}
	}
}

func (e *editor) quit() {
	e.call("shutdown", "null")
	e.write(`"method": "exit"`)
	_ = e.in.Close() // the command may have gone already
	check.Same(e.t, "the end of the editor's command", e.command.Wait(), testkit.Reply{})
}

func TestGoplsForEachRepository(t *testing.T) {
	k := testkit.New(t)
	path := filepath.Dir(testkit.Need(t, "gopls")) + ":" + filepath.Dir(testkit.Need(t, "go"))
	install(k, "gopls.hcl", `PATH = "/usr/local/go/bin`, fmt.Sprintf(`HOME = %q, GOPROXY = "off", PATH = "%s`, k.Scratch, path))
	wrapper := install(k, "shared-gopls")
	k.Write("my repo/go.mod", "module example.com/m\n\ngo 1.18\n")
	k.Write("my repo/sub/a.go", "package sub\n\nfunc Needle() {}\n")
	repo, err := filepath.EvalSymlinks(k.Path("my repo"))
	check.NoError(t, err)
	output(k, k.Command(testkit.Need(t, "git"), "init", "-q", repo))
	check.NoError(t, os.Symlink(repo, k.Path("link")))

	var editors []*editor
	for _, spelling := range []string{repo, repo + "/", repo + "/.", "my repo/sub", "link"} {
		editors = append(editors, openEditor(t, k, strings.ReplaceAll(repo, " ", "%20"), wrapper, spelling))
	}
	// Each is still served after the one before it has quit.
	for _, e := range editors {
		check.Mentions(t, e.call("workspace/symbol", `{"query": "Needle"}`), "sub/a.go")
		e.quit()
	}
	ids := k.Status().IDs
	check.Same(t, "the number of IDs", len(ids), 1)
	check.Same(t, "the ID", ids[0].ID, "gopls@"+repo)
	check.Same(t, "its generation", ids[0].Generation, 1)

	for _, spelling := range []string{repo + "/", repo + "/.", k.Path("link")} {
		check.Mentions(t, k.Expect(3, "ensure", "gopls@"+spelling).Stderr, "ask for gopls@"+repo+"\n")
	}
}
