package hclfile

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func parseText(text string) error {
	_, _, err := Parse([]Source{{"f.hcl", []byte(text)}})
	return err
}

func expectError(t *testing.T, name string, err error, want string) {
	t.Helper()
	if want == "" && err != nil || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
		t.Errorf("%s: got the error %.300v, want %q", name, err, want)
	}
}

func TestEncodingsReadAlike(t *testing.T) {
	sources, _, err := Read("testdata/encodings")
	if err != nil || len(sources) < 9 {
		t.Fatalf("got %d files, %v", len(sources), err)
	}
	bodies, report, err := Parse(sources)
	if err != nil {
		t.Fatal(err)
	}
	for i, body := range bodies {
		block := body.Blocks[0]
		text, _ := Scope{Report: report}.String(block.Body.Attributes["text"])
		if block.Labels[0] != "café" || text != "one 🚀\ntwo\n" || block.TypeRange.Start.Line != 2 {
			t.Errorf("%s: got %q and %q at %v", sources[i].Name, block.Labels[0], text, block.TypeRange)
		}
	}
}

func TestOtherEncodingsAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"a = 1\r\nb = \"caf\xe9\"":      "f.hcl:2:9: cannot read this: the byte 0xE9 is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00": "UTF-32",
		"\x00\x00\x00a":                 "UTF-32",
		"\xff\xfea\x00b":                "UTF-16 is damaged",
		"\xff\xfea\x00\x00\xd8b\x00":    "UTF-16 is damaged",
		"a =\u00a01":                    "invalid character U+00A0",
		"a = 1\x00":                     "NUL byte",
	} {
		expectError(t, text, parseText(text), want)
	}
}

func TestLimits(t *testing.T) {
	const many = 1 << 20
	repeat := strings.Repeat
	for name, test := range map[string]struct{ text, want string }{
		"100 lists":             {"a = " + repeat("[", 100) + repeat("]", 100), ""},
		"101 lists":             {"a = " + repeat("[", 101) + repeat("]", 101), "f.hcl:1:105: cannot read this: it is nested more than 100 deep"},
		"blocks":                {repeat("a {\n", many), "nested"},
		"parentheses":           {"a = " + repeat("(", many), "nested"},
		"mismatched closers":    {"a = " + repeat("[)", many), "nested"},
		"templates":             {"a = " + repeat(`"${`, many), "nested"},
		"heredocs":              {"a = " + repeat("<<E\n${", many), "nested"},
		"directives":            {`a = "` + repeat("%{if a}", many), "nested"},
		"hidden directives":     {`a = "` + repeat("%{/**/if a}", many), "nested"},
		"nots":                  {"a = " + repeat("!", many), "nested"},
		"minuses":               {"a = (" + repeat("-\n", many), "nested"},
		"conditionals":          {"a = " + repeat("a?b:", many), "nested"},
		"sums":                  {"a = " + repeat("1-", many), "nested"},
		"comparisons":           {"a = " + repeat("a==", many), "nested"},
		"indexes":               {"a = a" + repeat("[a]", many), "nested"},
		"splats":                {"a = a" + repeat(".*", many), "nested"},
		"open comments":         {repeat("/* ", many), "never closed"},
		"exponent":              {"a = 1e999999999", "100 digits"},
		"long heredoc":          {"a = <<E\n" + repeat("x\n", many), "a string is too long"},
		"tokens":                {"a = [" + repeat("1,", 4*many), "6,000,000 tokens"},
		"nested loops":          {"a = [for x in [for y in z : y] : x]", "cannot contain another"},
		"size":                  {repeat("#", MaxSize+1), "16 MiB"},
		"brackets in a string":  {`a = "\"` + repeat("[$${", 200) + `"`, ""},
		"brackets in comments":  {"# " + repeat("[", 200) + "\n/*" + repeat("(", 200) + "*/", ""},
		"brackets in a heredoc": {repeat("b {\na = <<-E\n\"[ E\n${1}E\n E\n}\n", 200), ""},
		"directives in a row":   {`a = "` + repeat("%{if a}x%{else}y%{~ endif}", 200) + `"`, ""},
		"a long list":           {"a = [" + repeat("-a-b[0],", 2000) + "]", ""},
	} {
		expectError(t, name, parseText(test.text), test.want)
	}
}

func TestChunksKeepTheirPlaces(t *testing.T) {
	const block, blocks = "a {\n  b = <<E\n}\nE\n}\n", 3 * chunkTokens / 10
	text := strings.Repeat(block, blocks) + "last {}\n"
	if ends, err := split([]byte(text)); len(ends) < 3 || err != nil {
		t.Fatalf("got %d chunks, %v", len(ends), err)
	}
	bodies, report, err := Parse([]Source{{"f.hcl", []byte(text)}})
	if err != nil || len(bodies[0].Blocks) != blocks+1 {
		t.Fatalf("blocks were lost: %v", err)
	}
	if last := bodies[0].Blocks[blocks].TypeRange; last.Start.Line != 5*blocks+1 || last.Start.Column != 1 || report.Text(last) != "last" {
		t.Errorf("the last block is at %v", last)
	}
}

func TestReadPassesOverDroppings(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"b.hcl", "a.hcl", ".a.hcl", ".#a.hcl", "#a.hcl#", "a.hcl~", "a.hcl.swp", "a.hcl.dpkg-old", "notes"} {
		if err := os.WriteFile(filepath.Join(dir, name), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := os.Mkdir(filepath.Join(dir, "folder.hcl"), 0o700); err != nil {
		t.Fatal(err)
	}
	sources, folder, err := Read(dir)
	if err != nil || folder != dir || len(sources) != 2 || filepath.Base(sources[0].Name) != "a.hcl" {
		t.Errorf("got %v in %s, %v", sources, folder, err)
	}
}

func TestReadRefuses(t *testing.T) {
	dir := t.TempDir()
	fifo, large := filepath.Join(dir, "fifo.hcl"), filepath.Join(dir, "large")
	if err := errors.Join(unix.Mkfifo(fifo, 0o600), os.WriteFile(large, nil, 0o600), os.Truncate(large, MaxSize+1)); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		fifo: "not a regular file", dir: "fifo.hcl", os.DevNull: "not a regular file", large: "16 MiB", dir + "/none": "no such file",
	} {
		_, _, err := Read(path)
		expectError(t, path, err, want)
	}
}

func TestBlockTypes(t *testing.T) {
	text := "# service\nprobe \"flows\" { events = 1 }\nformula \"f\" {"
	if got := slices.Collect(BlockTypes(Source{Content: []byte(text)})); !slices.Equal(got, []string{"probe", "formula"}) {
		t.Errorf("got %q", got)
	}
}
