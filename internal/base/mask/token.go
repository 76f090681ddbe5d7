package mask

import (
	"crypto/rand"
	"encoding/hex"
	"io"
	"strings"
)

// A token is hex digits with a fixed badge in the middle. So it is known wherever it
// turns up, though nobody has kept it, and a piece that lacks the badge lacks half the secret.
const (
	badge = "401dfa57"
	// half is the number of random digits on each side of the badge.
	half        = 28
	tokenLength = 2*half + len(badge)

	hexDigits    = "0123456789abcdef"
	base64Digits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/-_"
)

// NewToken returns a secret of 224 random bits that every Mask hides.
func NewToken() string {
	random := make([]byte, half)
	_, _ = rand.Read(random) // It never fails.
	digits := hex.EncodeToString(random)
	return digits[:half] + badge + digits[half:]
}

// findTokens reports where text has a token, whole or cut short, as it is or in base64.
func (m Mask) findTokens(text string, found func(start, end int)) {
	findAround(text, badge, hexDigits, half, found)
	// These are the badge at each place in a group of three bytes, as inBase64 gives it.
	for _, form := range [...]string{"NDAxZGZhNT", "QwMWRmYTU3", "0MDFkZmE1N"} {
		findAround(text, form, base64Digits, half*4/3+2, found)
	}
	if m.isPlainToken == nil {
		return
	}
	for start := 0; start < len(text); {
		end := len(text) - len(strings.TrimLeft(text[start:], hexDigits))
		// A few letters or an escape such as %20 may stand before it.
		if word := max(start, end-tokenLength); end-word == tokenLength && m.isPlainToken(text[word:end]) {
			found(word, end)
		}
		start = end + 1
	}
}

// findAround reports each core with up to reach digits on either side, if it has a stub of those.
func findAround(text, core, digits string, reach int, found func(start, end int)) {
	for at := 0; ; at += len(core) {
		next := strings.Index(text[at:], core)
		if next < 0 {
			return
		}
		at += next
		before, after := text[max(at-reach, 0):at], text[at+len(core):min(at+len(core)+reach, len(text))]
		lead, tail := len(before)-len(strings.TrimRight(before, digits)), len(after)-len(strings.TrimLeft(after, digits))
		if lead+tail >= stub {
			found(at-lead, at+len(core)+tail)
		}
	}
}

// TokenWriter hides the tokens in a stream. One that is split between two writes
// loses at least the half that its badge came with, unless the badge itself is split.
type TokenWriter struct{ To io.Writer }

func (w TokenWriter) Write(data []byte) (int, error) {
	if _, err := io.WriteString(w.To, Mask{}.Text(string(data))); err != nil {
		return 0, err
	}
	return len(data), nil
}
