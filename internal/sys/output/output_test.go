package output

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func read(t *testing.T, path string, lines int) string {
	var got strings.Builder
	if err := Copy(t.Context(), &got, path, lines, false); err != nil {
		t.Fatal(err)
	}
	return got.String()
}

func TestLastLines(t *testing.T) {
	long := strings.Repeat("x", 100_000) + "\n"
	for _, test := range []struct {
		text  string
		lines int
		want  string
	}{
		{"", 1, ""}, {"a\nb\n", 0, ""}, {"a\nb\n", 1, "b\n"}, {"a\nb", 1, "b"}, {"a\nb\n", 9, "a\nb\n"},
		{"a\n\n\n", 2, "\n\n"}, {"a\nb\n", AllLines, "a\nb\n"}, {"a\n" + long + "b\n", 2, long + "b\n"},
	} {
		if got := read(t, write(t, test.text), test.lines); got != test.want {
			t.Errorf("the last %d lines of %.20q are %.20q, want %.20q", test.lines, test.text, got, test.want)
		}
	}
}

func TestTrimmingLeavesWholeNewestLines(t *testing.T) {
	const line, limit = "seven.\n", 64 << 10
	path := write(t, strings.Repeat(line, 100_000)+"last\n")
	if err := Trim(path, limit); err != nil {
		t.Fatal(err)
	}
	got := read(t, path, AllLines)
	if len(got) > limit || len(got) < limit/2 || strings.ReplaceAll(got, line, "") != "last\n" {
		t.Errorf("%d bytes are left, beginning %.20q", len(got), got)
	}
	if more := read(t, path, 1_000_000); more != got {
		t.Errorf("asking for more lines than are kept gives %d bytes", len(more))
	}
}

func TestTailOfAFileThatTheChildTruncated(t *testing.T) {
	if got := Tail(write(t, "why\n"), 100); !slices.Equal(got, []string{"why"}) {
		t.Errorf("got %q", got)
	}
}

func TestTailIsOfOneGeneration(t *testing.T) {
	if got := Tail(write(t, "old\nnew\r\nbad \xff"), 4); !slices.Equal(got, []string{"new", "bad \ufffd"}) {
		t.Errorf("got %q", got)
	}
}
