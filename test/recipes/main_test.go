// Package recipes_test runs the files of docs/recipes.md against the real programs.
// Those that need a large package have the build tag heavy; `make test-recipes` runs them too.
package recipes_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

const examples = "../../examples/services"

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check.NoError(t, err)
	return string(text)
}

// install copies an example into the Kit's config, with /srv moved to the scratch
// directory. Each pair of edits is a text that must be there, and its replacement.
func install(k *testkit.Kit, name string, edits ...string) string {
	k.T.Helper()
	example, err := os.ReadFile(filepath.Join(examples, name))
	check.NoError(k.T, err)
	for i := 0; i < len(edits); i += 2 {
		check.Mentions(k.T, string(example), edits[i])
	}
	return k.Write("config/"+name, strings.NewReplacer(append(edits, "/srv/", k.Path("srv")+"/")...).Replace(string(example)))
}

// makeDir makes a directory that the Kit's user may write to.
func makeDir(k *testkit.Kit, name string) string {
	k.T.Helper()
	check.NoError(k.T, os.MkdirAll(k.Path(name), 0o777))
	check.NoError(k.T, os.Chmod(k.Path(name), 0o777))
	return k.Path(name)
}

// output runs a command that must succeed.
func output(k *testkit.Kit, command *exec.Cmd) string {
	k.T.Helper()
	reply := k.Begin(command).Wait()
	if reply.Code != 0 {
		k.T.Fatalf("%s: %+v", command, reply)
	}
	return strings.TrimSpace(reply.Stdout)
}

// send makes a request that must get a 200, and returns the answer's body.
func send(t *testing.T, method, address, host, body string) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+address, strings.NewReader(body))
	check.NoError(t, err)
	request.Host, request.Close = host, true
	response, err := http.DefaultClient.Do(request)
	check.NoError(t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	check.NoError(t, err)
	check.Same(t, "the status of "+string(answer), response.StatusCode, http.StatusOK)
	return string(answer)
}

func TestThePageShowsEachFileAsItIs(t *testing.T) {
	page := read(t, "../../docs/recipes.md")
	listing := regexp.MustCompile("(?s)\\(\\.\\./examples/services/([^)]+)\\):\n\n```[a-z]*\n(.*?)```\n")
	shown := map[string]bool{"conversations.hcl": true} // which test/examples runs
	for _, match := range listing.FindAllStringSubmatch(page, -1) {
		shown[match[1]] = true
		check.Same(t, "the listing of "+match[1], match[2], read(t, filepath.Join(examples, match[1])))
	}
	files, err := os.ReadDir(examples)
	check.NoError(t, err)
	for _, file := range files {
		if !file.IsDir() && !shown[file.Name()] {
			t.Errorf("docs/recipes.md does not show %s", file.Name())
		}
	}
	for _, match := range regexp.MustCompile("(?m)^```([a-z]+)$").FindAllStringSubmatch(listing.ReplaceAllString(page, ""), -1) {
		check.Same(t, "the language of a block that is no file", match[1], "sh")
	}
}

func TestTheServiceFilesGoTogether(t *testing.T) {
	k := testkit.Parallel(t)
	dir, err := filepath.Abs(examples)
	check.NoError(t, err)
	k.Expect(0, "validate", dir)
	k.Expect(0, "fmt", "--check", dir)
}
