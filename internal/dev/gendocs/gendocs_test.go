package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/holdfast/holdfast/internal/cli"
	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestReferenceIsCurrent(t *testing.T) {
	written, err := os.ReadFile("../../../docs/cli.md")
	if err != nil {
		t.Fatal(err)
	}
	if current := reference(cli.Commands()); string(written) != current {
		t.Errorf("run `make docs`:\n%s", diff.Diff("docs/cli.md", written, "the help", []byte(current)))
	}
}

func TestKeysAreCurrent(t *testing.T) {
	files, err := keyFiles("../../..")
	if err != nil || files["../../../docs/openapi.yaml"] == "" {
		t.Fatalf("docs/openapi.yaml and the pages must keep their markers: %v", err)
	}
	for path, current := range files {
		if written, err := os.ReadFile(path); err != nil || string(written) != current {
			t.Errorf("run `make docs`: %v\n%s", err, diff.Diff(path, written, "the keys", []byte(current)))
		}
	}
}

// TestKeysAreCurrent holds the groups to the language, if the grammar has them.
func TestTheGrammarTakesItsKeywordsFromTheLanguage(t *testing.T) {
	grammar, err := os.ReadFile(filepath.Join("../../..", grammarPath))
	check.NoError(t, err)
	for group, word := range map[string]string{"blocks": "health_gate", "predicates": "until", "measures": "kill_grace"} {
		_, rest, _ := strings.Cut(string(grammar), "(?#"+group+")(")
		words, _, _ := strings.Cut(rest, ")")
		check.Mentions(t, words, word)
	}
}

func TestEveryCommandHasHelp(t *testing.T) {
	root := cli.Commands()
	for _, command := range visible(root) {
		path := command.CommandPath()
		if command.Short == "" || command.Long == "" {
			t.Errorf("%s needs a Short and a Long", path)
		}
		if !strings.Contains(command.Example, path+" ") && !strings.Contains(command.Example+"\n", path+"\n") {
			t.Errorf("%s needs an Example that runs it", path)
		}
		if command.Parent() == root && command.GroupID == "" {
			t.Errorf("%s needs a group in internal/cli/help.go", path)
		}
	}
}

func TestManPagesRender(t *testing.T) {
	groff, dir := testkit.Need(t, "groff"), t.TempDir()
	if err := writeManPages(cli.Commands(), dir, "v1.2.3"); err != nil {
		t.Fatal(err)
	}
	for _, command := range visible(cli.Commands()) {
		var complaints strings.Builder
		render := exec.Command(groff, "-man", "-Tutf8", "-ww", "-P-cbou", "-rLL=200n", filepath.Join(dir, manName(command)+".1"))
		render.Stderr = &complaints
		text, err := render.Output()
		if err != nil || complaints.Len() > 0 {
			t.Errorf("%s: %v\n%s", manName(command), err, &complaints)
		}
		for line := range strings.Lines(command.Example) {
			if !strings.Contains(string(text), strings.TrimSpace(line)) {
				t.Errorf("the example %q cannot be pasted from:\n%s", line, text)
			}
		}
	}
}
