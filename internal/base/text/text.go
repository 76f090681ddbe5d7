// Package text reads text and JSON as programs and people really write them,
// and names what it cannot read instead of replacing it.
package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// UTF8 returns content, which is UTF-8 or UTF-16, as UTF-8 with no byte-order
// mark. After an error it returns the text that came before the fault.
func UTF8(content []byte) ([]byte, error) {
	text, err := decode(content)
	return bytes.TrimLeft(text, "\ufeff"), err
}

// decode tells the encoding from the first bytes. Without a byte-order mark
// it relies on a file's first character being ASCII.
func decode(content []byte) ([]byte, error) {
	head := [4]byte{1, 1, 1, 1}
	copy(head[:], content)
	switch {
	case head[0] == 0 && head[1] == 0, head[2] == 0 && head[3] == 0:
		return nil, errors.New("it is UTF-32, or not text")
	case head[0] == 0xff && head[1] == 0xfe, head[1] == 0:
		return fromUTF16(content, binary.LittleEndian)
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0:
		return fromUTF16(content, binary.BigEndian)
	}
	return content[:validPrefix(content)], Check(content)
}

// Check names the first byte of content that is not UTF-8, if there is one.
func Check(content []byte) error {
	if at := validPrefix(content); at < len(content) {
		return fmt.Errorf("the byte 0x%02X is not UTF-8, and a code page cannot be guessed", content[at])
	}
	return nil
}

func validPrefix(content []byte) int {
	if utf8.Valid(content) {
		return len(content)
	}
	for at := 0; ; {
		r, size := utf8.DecodeRune(content[at:])
		if r == utf8.RuneError && size == 1 {
			return at
		}
		at += size
	}
}

// fromUTF16 refuses what the decoders of x/text would replace in silence.
func fromUTF16(content []byte, order binary.ByteOrder) ([]byte, error) {
	text := make([]byte, 0, len(content)/2)
	for len(content) >= 2 {
		r, size := rune(order.Uint16(content)), 2
		if utf16.IsSurrogate(r) {
			if len(content) < 4 {
				break
			}
			if r, size = utf16.DecodeRune(r, rune(order.Uint16(content[2:]))), 4; r == utf8.RuneError {
				break
			}
		}
		text, content = utf8.AppendRune(text, r), content[size:]
	}
	if len(content) > 0 {
		return text, errors.New("its UTF-16 is damaged or cut short")
	}
	return text, nil
}
