// Package mask hides known secrets in text that is about to be shown.
package mask

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Mark stands where a secret was.
const Mark = "***"

// stub is the least of a secret that is hidden when the rest has been cut off.
const stub = 6

// Mask hides some secrets. The zero Mask hides nothing.
type Mask struct{ forms []string }

// New returns a Mask that knows each secret as it is, line by line, and as
// JSON, Go, a URL and base64 would write it.
func New(secrets []string) Mask {
	var forms []string
	for _, secret := range secrets {
		escaped, _ := json.Marshal(secret)
		for _, quoted := range []string{string(escaped), strconv.Quote(secret), strconv.QuoteToASCII(secret)} {
			forms = append(forms, quoted[1:len(quoted)-1])
		}
		forms = append(forms, secret, strings.TrimSpace(secret), url.QueryEscape(secret), url.PathEscape(secret))
		if len(secret) >= stub {
			// The last character depends on what follows.
			forms = append(forms, base64.RawStdEncoding.EncodeToString([]byte(secret))[:len(secret)*4/3])
		}
		for line := range strings.Lines(secret) {
			if line = strings.TrimSpace(line); len(line) >= stub {
				forms = append(forms, line)
			}
		}
	}
	slices.Sort(forms)
	return Mask{slices.DeleteFunc(slices.Compact(forms), func(form string) bool { return form == "" })}
}

// Text hides the secrets in text, even those that overlap or that a message has cut short.
func (m Mask) Text(text string) string {
	var hidden []bool
	for _, form := range m.forms {
		head := form[:min(len(form), stub)]
		for at := 0; ; at++ {
			next := strings.Index(text[at:], head)
			if next < 0 {
				break
			}
			at += next
			end := at + len(head)
			for end < len(text) && end-at < len(form) && text[end] == form[end-at] {
				end++
			}
			if rest := text[end:]; end-at == len(form) || rest == "" || rest[0] == '"' || strings.HasPrefix(rest, "...") {
				if hidden == nil {
					hidden = make([]bool, len(text))
				}
				for i := at; i < end; i++ {
					hidden[i] = true
				}
			}
		}
	}
	if hidden == nil {
		return text
	}
	var out strings.Builder
	for i := range len(text) {
		if !hidden[i] {
			out.WriteByte(text[i])
		} else if i == 0 || !hidden[i-1] {
			out.WriteString(Mark)
		}
	}
	return out.String()
}

// Lines is Text for each of lines.
func (m Mask) Lines(lines []string) (masked []string) {
	for _, line := range lines {
		masked = append(masked, m.Text(line))
	}
	return masked
}

// JSON hides the secrets in the strings and numbers of valid JSON, and keeps it valid.
func (m Mask) JSON(value json.RawMessage) json.RawMessage {
	if len(m.forms) == 0 {
		return value
	}
	var out json.RawMessage
	decoder, copied := json.NewDecoder(bytes.NewReader(value)), 0
	decoder.UseNumber()
	for {
		from := int(decoder.InputOffset())
		token, err := decoder.Token()
		if err != nil {
			return append(out, value[copied:]...)
		}
		text, _ := token.(string)
		if number, ok := token.(json.Number); ok {
			text = number.String()
		}
		if masked := m.Text(text); masked != text {
			quoted, _ := json.Marshal(masked)
			start := len(value) - len(bytes.TrimLeft(value[from:], ",: \t\r\n"))
			out, copied = append(append(out, value[copied:start]...), quoted...), int(decoder.InputOffset())
		}
	}
}
