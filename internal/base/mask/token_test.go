package mask

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestEveryMaskHidesAToken(t *testing.T) {
	token := NewToken()
	check.Same(t, "its length", len(token), 64)
	for text, want := range map[string]string{
		"+ echo " + token + "\n":    "+ echo ***\n",
		"Bearer%20" + token + "abc": "Bearer%20***abc",
		token + token:               "***",
		token[:40] + "...":          "***...",
		token[20:]:                  "***",
		"commit " + badge + " and " + strings.Repeat("0a", 32): "",
	} {
		if want == "" {
			want = text
		}
		check.Same(t, "the masked text", Mask{}.Text(text), want)
	}
	check.Same(t, "the masked JSON", string(Mask{}.JSON([]byte(`{"t": "`+token+`"}`))), `{"t": "***"}`)
	check.Same(t, "the masked line", Mask{}.Lines([]string{token})[0], Mark)
	for _, user := range []string{"a:", "ab:", "abc:"} {
		masked := Mask{}.Text(base64.RawStdEncoding.EncodeToString([]byte(user + token)))
		if !strings.HasSuffix(masked, Mark) || len(masked) > 10 {
			t.Errorf("after %q, base64 leaves %q", user, masked)
		}
	}
}

func TestAPlainTokenIsHiddenIfItIsKnown(t *testing.T) {
	known, other := strings.Repeat("1b", 32), strings.Repeat("2c", 32)
	m := New(nil).WithPlainTokens(func(word string) bool { return word == known })
	check.Same(t, "the masked text", m.Text(known+" "+other+" %20"+known), "*** "+other+" %20***")
}
