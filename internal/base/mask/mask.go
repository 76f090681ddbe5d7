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

// Mask hides some secrets. Even the zero Mask hides those of NewToken.
type Mask struct {
	forms []string
	// encoded has the forms in base64, which tools wrap at any column.
	encoded      []string
	isPlainToken func(word string) bool
}

// With returns a Mask that knows more secrets.
func (m Mask) With(secrets []string) Mask {
	more := New(secrets)
	m.forms = slices.Concat(m.forms, more.forms)
	m.encoded = slices.Concat(m.encoded, more.encoded)
	return m
}

// WithPlainTokens returns a Mask that also hides each word of 64 hex digits that is says so of.
func (m Mask) WithPlainTokens(is func(word string) bool) Mask {
	m.isPlainToken = is
	return m
}

// New returns a Mask that knows each secret as it is, line by line, and as
// JSON, Go, a URL and base64 would write it.
func New(secrets []string) Mask {
	var forms, encoded []string
	for _, secret := range secrets {
		escaped, _ := json.Marshal(secret)
		for _, quoted := range []string{string(escaped), strconv.Quote(secret), strconv.QuoteToASCII(secret)} {
			forms = append(forms, quoted[1:len(quoted)-1])
		}
		forms = append(forms, secret, strings.TrimSpace(secret), url.QueryEscape(secret), url.PathEscape(secret))
		if len(secret) >= stub {
			encoded = append(encoded, inBase64(secret)...)
		}
		for line := range strings.Lines(secret) {
			if line = strings.TrimSpace(line); len(line) >= stub {
				forms = append(forms, line)
			}
		}
	}
	return Mask{forms: distinct(forms), encoded: distinct(encoded)}
}

// inBase64 has a form for each place in a group of three bytes that the secret
// can begin at, as it does after the user's name in an Authorization header. The
// characters that it shares with its neighbours are left out.
func inBase64(secret string) (forms []string) {
	for lead := range 3 {
		padded := append(make([]byte, lead), secret...)
		for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
			forms = append(forms, encoding.EncodeToString(padded)[(lead*4+2)/3:len(padded)*4/3])
		}
	}
	return forms
}

func distinct(forms []string) []string {
	slices.Sort(forms)
	return slices.DeleteFunc(slices.Compact(forms), func(form string) bool { return form == "" })
}

// Text hides the secrets in text, even those that overlap or that a message has cut short.
func (m Mask) Text(text string) string { return blot(text, m.find(text), "") }

// Lines is Text for the last lines of some output, where a line may have lost its beginning.
func (m Mask) Lines(lines []string) []string {
	if len(lines) == 0 {
		return lines
	}
	text := strings.Join(lines, "\n")
	hidden, at := m.find(text), 0
	for _, line := range lines {
		for _, form := range slices.Concat(m.forms, m.encoded) {
			if length := overlap(form, line); length > 0 {
				hidden = hide(hidden, len(text), at, at+length)
			}
		}
		at += len(line) + 1
	}
	return strings.Split(blot(text, hidden, "\n"), "\n")
}

// overlap is the length of the longest end of form that line begins with, if that is a stub or more.
func overlap(form, line string) int {
	for length := min(len(form), len(line)); length >= stub; length-- {
		if strings.HasSuffix(form, line[:length]) {
			return length
		}
	}
	return 0
}

// find marks the bytes of text that belong to a secret. It returns nil if none does.
func (m Mask) find(text string) (hidden []bool) {
	found := func(start, end int) { hidden = hide(hidden, len(text), start, end) }
	search(text, m.forms, found)
	m.findTokens(text, found)
	if len(m.encoded) == 0 {
		return hidden
	}
	var joined []bool
	unwrapped := strings.ReplaceAll(strings.ReplaceAll(text, "\n", ""), "\r", "")
	search(unwrapped, m.encoded, func(start, end int) { joined = hide(joined, len(unwrapped), start, end) })
	for i := 0; len(joined) > 0; i++ {
		if text[i] == '\n' || text[i] == '\r' {
			continue
		}
		if joined[0] {
			hidden = hide(hidden, len(text), i, i+1)
		}
		joined = joined[1:]
	}
	return hidden
}

// search reports where text has one of forms, whole or cut short.
func search(text string, forms []string, found func(start, end int)) {
	for _, form := range forms {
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
				found(at, end)
			}
		}
	}
}

// hide marks a range of a text of the given size.
func hide(hidden []bool, size, start, end int) []bool {
	if hidden == nil {
		hidden = make([]bool, size)
	}
	for i := start; i < end; i++ {
		hidden[i] = true
	}
	return hidden
}

// blot writes one Mark for each run of hidden bytes. Those in spared stay, and part the runs.
func blot(text string, hidden []bool, spared string) string {
	if hidden == nil {
		return text
	}
	var out strings.Builder
	for i := range len(text) {
		if hidden[i] = hidden[i] && strings.IndexByte(spared, text[i]) < 0; !hidden[i] {
			out.WriteByte(text[i])
		} else if i == 0 || !hidden[i-1] {
			out.WriteString(Mark)
		}
	}
	return out.String()
}

// JSON hides the secrets in the strings and numbers of valid JSON, and keeps it valid.
func (m Mask) JSON(value json.RawMessage) json.RawMessage {
	if len(m.forms) == 0 && m.find(string(value)) == nil {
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
