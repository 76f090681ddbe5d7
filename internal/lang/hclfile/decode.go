package hclfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// decode returns content as UTF-8 with LF line ends and a final newline. After
// an error it returns the text that came before the fault.
func decode(content []byte) ([]byte, error) {
	if len(content) > MaxSize {
		return nil, tooLarge()
	}
	text, err := toUTF8(content)
	text = bytes.TrimLeft(text, "\ufeff")
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	if at := bytes.IndexByte(text, 0); at >= 0 {
		return text[:at], errors.New("it has a NUL byte, so it is not text: save it as UTF-8")
	}
	if err == nil && len(text) > 0 && text[len(text)-1] != '\n' {
		text = append(text, '\n')
	}
	return text, err
}

// toUTF8 tells the encoding from the first bytes. Without a byte-order mark
// it relies on a file's first character being ASCII.
func toUTF8(content []byte) ([]byte, error) {
	head := [4]byte{1, 1, 1, 1}
	copy(head[:], content)
	switch {
	case head[0] == 0 && head[1] == 0, head[2] == 0 && head[3] == 0:
		return nil, errors.New("it is UTF-32, or not text: save it as UTF-8")
	case head[0] == 0xff && head[1] == 0xfe, head[1] == 0:
		return fromUTF16(content, binary.LittleEndian)
	case head[0] == 0xfe && head[1] == 0xff, head[0] == 0:
		return fromUTF16(content, binary.BigEndian)
	}
	for at := 0; at < len(content); {
		r, size := utf8.DecodeRune(content[at:])
		if r == utf8.RuneError && size == 1 {
			return content[:at], fmt.Errorf("the byte 0x%02X is not UTF-8, and a code page cannot be guessed: save it as UTF-8", content[at])
		}
		at += size
	}
	return content, nil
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
		return text, errors.New("its UTF-16 is damaged or cut short: save it again as UTF-8")
	}
	return text, nil
}
