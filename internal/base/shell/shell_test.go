package shell

import (
	"os/exec"
	"testing"
)

func TestQuotedWordsComeThroughAShellUnchanged(t *testing.T) {
	for _, word := range []string{"", "plain", "it's", `$(x) "y" \ *`, "~", "a=b", "é;", "#", "new\nline"} {
		got, err := exec.Command("sh", "-c", "printf '<%s>' "+Quote(word)).Output()
		if string(got) != "<"+word+">" {
			t.Errorf("%q came through as %q, %v", word, got, err)
		}
	}
}

func TestPrintable(t *testing.T) {
	if got, want := Printable("a\x1b[2J\r\u009b\u202eé\t"), `a\x1b[2J\r\u009b\u202eé`+"\t"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAnIDThatLooksLikeAFlagComesLast(t *testing.T) {
	if got, want := Holdfast("resolve", "-x", "--kill"), "holdfast resolve --kill -- -x"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
