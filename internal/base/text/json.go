package text

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON returns data as one JSON value in UTF-8 with no byte-order mark, or says
// why it is not one. It refuses whatever encoding/json would turn into U+FFFD.
func JSON(data []byte) (json.RawMessage, error) {
	clean, err := UTF8(data)
	if err != nil {
		return nil, err
	}
	if len(bytes.TrimSpace(clean)) == 0 {
		return nil, ErrEmpty
	}
	if !json.Valid(clean) {
		err := json.Unmarshal(clean, new(json.RawMessage))
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("%w, on line %d", err, 1+bytes.Count(clean[:max(syntax.Offset-1, 0)], []byte("\n")))
		}
		return nil, err
	}
	return clean, checkEscapes(clean)
}

// ErrEmpty is the error of JSON for nothing but white space.
var ErrEmpty = errors.New("it is empty")

// checkEscapes finds half a surrogate pair in valid JSON, which is how Python
// writes a byte that is not UTF-8.
func checkEscapes(data []byte) error {
	const length = len(`\u0000`)
	unit := func(at int) rune {
		if !bytes.HasPrefix(data[at:], []byte(`\u`)) {
			return 0
		}
		code, _ := strconv.ParseUint(string(data[at+2:at+length]), 16, 16)
		return rune(code)
	}
	for at := 0; ; {
		next := bytes.IndexByte(data[at:], '\\')
		if next < 0 {
			return nil
		}
		switch at += next; {
		case !utf16.IsSurrogate(unit(at)):
			at += 2
		case utf16.DecodeRune(unit(at), unit(at+length)) == utf8.RuneError:
			return fmt.Errorf("the escape %s is no character, so it has no form in UTF-8", data[at:at+length])
		default:
			at += 2 * length
		}
	}
}
