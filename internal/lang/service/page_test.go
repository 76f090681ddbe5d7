package service

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/hclfile"
)

func TestWaitingPage(t *testing.T) {
	dir := t.TempDir()
	for name, content := range map[string]string{
		"wide.html": "\xff\xfeh\x00i\x00", "latin.html": "caf\xe9", "empty.html": "\n", "huge.html": string(make([]byte, maxTemplate+1)),
	} {
		check.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	for value, want := range map[string]string{
		`true`:         `true ""`,
		`false`:        `false ""`,
		`"wide.html"`:  `true "hi"`,
		`"latin.html"`: "the byte 0xE9 is not UTF-8",
		`"empty.html"`: "it is empty",
		`"huge.html"`:  "over the limit of 1 MiB",
		`"none.html"`:  `cannot use waiting_page "none.html": no such file`,
		`"."`:          "not a regular file",
		`"./~a.html"`:  "no such file",
		`1`:            "must be a bool or a path, not a number",
		`null`:         "must be a bool or a path, not null",
	} {
		text := fmt.Sprintf(`service "a" { command = ["a"] }
			gateway {
				listen = ":80"
				route "a" {
					host         = "a"
					waiting_page = %s
				}
			}`, value)
		config, err := Compile([]hclfile.Source{{Name: "a.hcl", Content: []byte(text)}}, dir)
		if err != nil {
			check.Mentions(t, err.Error(), want, "hint: write true")
			continue
		}
		route := config.Gateway.Routes[0]
		check.Same(t, value, fmt.Sprintf("%t %q", route.WaitingPage, route.Template), want)
	}
}
