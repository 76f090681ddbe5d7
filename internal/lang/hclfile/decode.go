package hclfile

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/holdfast/holdfast/internal/base/text"
)

// decode returns content as UTF-8 with LF line ends and a final newline. After
// an error it returns the text that came before the fault.
func decode(content []byte) ([]byte, error) {
	if len(content) > MaxSize {
		return nil, TooLarge()
	}
	clean, err := text.UTF8(content)
	if err != nil {
		err = fmt.Errorf("%w: save it as UTF-8", err)
	}
	clean = bytes.ReplaceAll(clean, []byte("\r\n"), []byte("\n"))
	clean = bytes.ReplaceAll(clean, []byte("\r"), []byte("\n"))
	if at := bytes.IndexByte(clean, 0); at >= 0 {
		return clean[:at], errors.New("it has a NUL byte, so it is not text: save it as UTF-8")
	}
	if err == nil && len(clean) > 0 && clean[len(clean)-1] != '\n' {
		clean = append(clean, '\n')
	}
	return clean, err
}
